//! Sleeping on a paused clock, which advances only to deadlines that its own runtime knows.
//!
//! tokio's `Sleep` panics once its runtime has shut down. So a task of that runtime does the
//! sleeping, and is dropped with it.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, sleep_until};

/// The current runtime, if its clock is paused: if it still shows `earlier` after the system's
/// clock has moved.
pub(super) fn runtime(earlier: Instant) -> Option<Handle> {
    if Instant::now() != earlier {
        return None;
    }
    let before = std::time::Instant::now();
    while std::time::Instant::now() == before {
        std::hint::spin_loop();
    }
    (Instant::now() == earlier).then(Handle::try_current)?.ok()
}

/// The runtime shut down during a sleep. Holds the sleep's whole delay, to be slept again in real
/// time.
pub(super) struct RuntimeGone(pub(super) Duration);

/// A sleep on a paused clock.
pub(super) struct Sleep {
    /// The task that sleeps. Absent once it has ended.
    task: Option<JoinHandle<()>>,
    /// Absent if the delay is too long to represent.
    deadline: Option<Instant>,
    delay: Duration,
}

impl Sleep {
    pub(super) fn new(runtime: &Handle, now: Instant, delay: Duration) -> Self {
        let deadline = now.checked_add(delay);
        let task = runtime.spawn(async move {
            match deadline {
                Some(deadline) => sleep_until(deadline).await,
                None => std::future::pending().await,
            }
        });
        Self { task: Some(task), deadline, delay }
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), RuntimeGone>> {
        // The clock may have been advanced by hand, and the task not have run since.
        let is_due = self.deadline.is_some_and(|deadline| super::now() >= deadline);
        let Some(task) = self.task.as_mut().filter(|_| !is_due) else {
            return Poll::Ready(Ok(()));
        };
        let ended = std::task::ready!(Pin::new(&mut unconstrained(task)).poll(cx));
        self.task = None;
        Poll::Ready(ended.map_err(|_| RuntimeGone(self.delay)))
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        self.task.iter().for_each(JoinHandle::abort);
    }
}
