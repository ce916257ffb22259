//! Timers that work on any thread, whatever becomes of the runtime around them.
//!
//! One thread of the library's serves them all. Only a paused clock, which tests use, is left to
//! tokio.

pub(crate) mod calendar;
mod cron;
mod paused;
mod real;
mod reminder;
mod stopwatch;
pub(crate) mod wall;

use std::cell::Cell;
use std::future::poll_fn;
use std::sync::LazyLock;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::Instant;

use crate::util::sync::LOOM;
pub(crate) use cron::Cron;
pub(crate) use reminder::Reminder;
pub(crate) use stopwatch::Stopwatch;

thread_local! {
    /// Set while this thread blocks. A paused clock cannot advance then, so timers must not use it.
    static BLOCKING: Cell<bool> = const { Cell::new(false) };
}

/// The zero of `millis`, and the constant time under loom.
static EPOCH: LazyLock<Instant> = LazyLock::new(system_time);

fn system_time() -> Instant {
    std::time::Instant::now().into()
}

/// Whether to read tokio's clock, which is unavailable in a thread-local's destructor and useless
/// to a blocked thread.
fn follows_tokio() -> bool {
    !BLOCKING.get() && (tokio::task::try_id().is_some() || Handle::try_current().is_ok())
}

/// The time on the clock that a timer set on this thread would follow.
pub(crate) fn now() -> Instant {
    match LOOM {
        true => *EPOCH,
        false if follows_tokio() => Instant::now(),
        false => system_time(),
    }
}

/// What the clock of the current runtime shows, if it is paused.
pub(crate) fn paused_now() -> Option<Instant> {
    let now = Handle::try_current().ok().map(|_| Instant::now())?;
    paused::runtime(now).map(|_| now)
}

/// The time in milliseconds, wrapping around, for where an `Instant` is too large.
pub(crate) fn millis() -> u32 {
    let (epoch, now) = (*EPOCH, now());
    match now.checked_duration_since(epoch) {
        Some(since) => since.as_millis() as u32,
        // A clock that was paused before the epoch was first read.
        None => ((epoch - now).as_nanos().div_ceil(1_000_000) as u32).wrapping_neg(),
    }
}

/// A one-shot timer. It ignores the task's budget, so a busy block cannot outrun it.
pub(crate) struct Timer(Clock);

/// The clock that a timer sleeps on.
enum Clock {
    Never,
    Real(real::Sleep),
    Paused(paused::Sleep),
}

impl Timer {
    pub(crate) fn after(delay: Duration) -> Self {
        Self::new(now(), delay)
    }

    /// Like `after`, for a caller that has just read [`now`].
    pub(crate) fn new(now: Instant, delay: Duration) -> Self {
        if LOOM {
            return Self(Clock::Never);
        }
        match follows_tokio().then(|| paused::runtime(now)).flatten() {
            Some(runtime) => Self(Clock::Paused(paused::Sleep::new(&runtime, now, delay))),
            None => Self::real(delay),
        }
    }

    /// A timer on the system's clock, even if tokio's is paused.
    pub(crate) fn real(delay: Duration) -> Self {
        let now = std::time::Instant::now();
        let deadline = now.checked_add(delay);
        Self(deadline.map_or(Clock::Never, |deadline| Clock::Real(real::Sleep::new(now, deadline))))
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.0 {
            Clock::Never => Poll::Pending,
            Clock::Real(sleep) => sleep.poll(cx),
            Clock::Paused(sleep) => match std::task::ready!(sleep.poll(cx)) {
                Ok(()) => Poll::Ready(()),
                Err(paused::RuntimeGone(delay)) => {
                    *self = Self::real(delay);
                    self.poll(cx)
                }
            },
        }
    }
}

/// Gives `None` if `work` has not finished within `limit` on the system's clock.
pub(crate) async fn within<F: Future>(limit: Duration, work: F) -> Option<F::Output> {
    let (mut work, mut timer) = (std::pin::pin!(work), None);
    poll_fn(|cx| match work.as_mut().poll(cx) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending => timer.get_or_insert_with(|| Timer::real(limit)).poll(cx).map(|()| None),
    })
    .await
}

/// Sleeps on a [`Timer`].
pub(crate) async fn sleep_for(delay: Duration) {
    let mut timer = Timer::after(delay);
    poll_fn(|cx| timer.poll(cx)).await;
}

/// Runs `work`, which blocks this thread. Timers that it sets follow the system's clock.
pub(crate) fn while_blocking<R>(work: impl FnOnce() -> R) -> R {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            BLOCKING.set(self.0);
        }
    }
    let _restore = Restore(BLOCKING.replace(true));
    work()
}
