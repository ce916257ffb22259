//! A store's time: the system's, unless it is in memory and its runtime's clock is paused.
//!
//! A paused clock leaps ahead whenever its runtime is idle, as that is while a database works.

use std::future::poll_fn;
use std::time::{Duration, SystemTime};

use tokio::runtime::Handle;
use tokio::time::Instant;

use crate::change::Time;
use crate::timer::{self, Timer};

/// With the runtime that it follows, if it does, and when it was made on both clocks.
pub(super) struct Clock(Option<(Handle, Time, Instant)>);

impl Clock {
    pub(super) fn new(follows_runtime: bool) -> Self {
        let runtime = Handle::try_current().ok().filter(|_| follows_runtime);
        Self(runtime.map(|runtime| (runtime, SystemTime::now().into(), timer::now())))
    }

    /// The same on every thread.
    pub(super) fn now(&self) -> Time {
        let paused = self.0.as_ref().and_then(|(runtime, time, instant)| {
            let _entered = runtime.enter();
            Some(time.plus(timer::paused_now()? - *instant))
        });
        paused.unwrap_or_else(|| SystemTime::now().into())
    }

    pub(super) async fn sleep(&self, span: Duration) {
        let mut timer = if self.0.is_some() { Timer::after(span) } else { Timer::real(span) };
        poll_fn(|cx| timer.poll(cx)).await;
    }

    /// It looks up now and then, in case the system's clock has jumped.
    pub(super) async fn sleep_until(&self, time: Time) {
        while let Some(left) = Some(time.since(self.now())).filter(|left| !left.is_zero()) {
            self.sleep(left.min(Duration::from_secs(10).max(left / 8))).await;
        }
    }
}
