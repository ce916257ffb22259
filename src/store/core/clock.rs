//! A store's time: the system's, unless it is in memory and its runtime's clock is paused.
//!
//! A paused clock leaps ahead whenever its runtime is idle, as that is while a database works.

use std::future::poll_fn;
#[cfg(feature = "__faults")]
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::runtime::Handle;
use tokio::time::Instant;

#[cfg(feature = "__faults")]
use crate::backend::faults::Faults;
use crate::table::Value;
use crate::util::timer::{self, Timer, calendar};

/// Sleeps follow a clock that does not step, nor run during a suspend. So a sleeper looks at the
/// system's this often.
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// Microseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::store) struct Time(pub(in crate::store) i64);

impl Time {
    pub(in crate::store) const EARLIEST: Self = Self(i64::MIN);

    /// Rounded up, so that nothing comes early.
    pub(in crate::store) fn plus(self, span: Duration) -> Self {
        Self(self.0.saturating_add(micros(span)))
    }

    pub(in crate::store) fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }
}

pub(in crate::store) fn micros(span: Duration) -> i64 {
    span.as_nanos().div_ceil(1000).try_into().unwrap_or(i64::MAX)
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self(0).plus(time.duration_since(UNIX_EPOCH).unwrap_or_default())
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        UNIX_EPOCH.checked_add(time.since(Time(0))).unwrap_or(UNIX_EPOCH)
    }
}

impl From<Time> for Value {
    fn from(time: Time) -> Self {
        Self::Integer(time.0)
    }
}

pub(in crate::store) struct Clock {
    /// The runtime whose paused clock it would follow, and the store's opening on both clocks.
    follows: Option<(Handle, Time, Instant)>,
    is_seen: AtomicBool,
    #[cfg(feature = "__faults")]
    faults: Option<Arc<dyn Faults>>,
}

impl Clock {
    pub(in crate::store) fn new(follows_runtime: bool) -> Self {
        let runtime = Handle::try_current().ok().filter(|_| follows_runtime);
        Self {
            follows: runtime.map(|runtime| (runtime, SystemTime::now().into(), timer::now())),
            is_seen: AtomicBool::new(false),
            #[cfg(feature = "__faults")]
            faults: None,
        }
    }

    #[cfg(feature = "__faults")]
    pub(in crate::store) fn with_faults(self, faults: Arc<dyn Faults>) -> Self {
        Self { faults: Some(faults), ..self }
    }

    /// The same on every thread.
    pub(in crate::store) fn now(&self) -> Time {
        let now =
            self.paused().map_or_else(|| SystemTime::now().into(), |(at, gone)| at.plus(gone));
        #[cfg(feature = "__faults")]
        let now = self.faults.as_ref().map_or(now, |faults| now.plus(faults.clock_step()));
        now
    }

    /// Under a paused clock: when the store was opened, and how far that clock has moved since.
    fn paused(&self) -> Option<(Time, Duration)> {
        let (runtime, time, instant) = self.follows.as_ref()?;
        let _entered = runtime.enter();
        Some((*time, timer::paused_now()? - *instant))
    }

    /// Call it before giving a program a time of this clock.
    pub(in crate::store) fn note_seen(&self) {
        self.is_seen.store(true, Relaxed);
    }

    /// The time on this clock that a caller means by `time`.
    ///
    /// Only a paused clock makes that a question. A program that has not seen it has counted from the
    /// system's: from the present if that gives a delay which the paused clock has already run through.
    pub(in crate::store) fn interpret(&self, time: SystemTime) -> Time {
        match (self.paused(), time.duration_since(SystemTime::now())) {
            (Some(_), _) if self.is_seen.load(Relaxed) => {
                calendar::interpret_on_paused(time, self.now().into()).into()
            }
            (Some((_, gone)), Ok(delay)) if delay <= gone => self.now().plus(delay),
            _ => time.into(),
        }
    }

    pub(in crate::store) async fn sleep(&self, span: Duration) {
        let mut timer = if self.follows.is_some() { Timer::after(span) } else { Timer::real(span) };
        poll_fn(|cx| timer.poll(cx)).await;
    }

    /// `timer::wall::reached` cannot serve here. It never ends on a paused runtime, where a store in a
    /// database still follows the system's clock.
    pub(in crate::store) async fn sleep_until(&self, time: Time) {
        while let Some(left) = Some(time.since(self.now())).filter(|left| !left.is_zero()) {
            // A paused clock may be resumed, so even then it looks now and again.
            let longest = if self.paused().is_some() { left / 2 } else { Duration::ZERO };
            self.sleep(left.min(longest.max(LONGEST_SLEEP))).await;
        }
    }
}
