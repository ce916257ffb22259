//! Sleeping on a paused clock, which moves on only to deadlines that its runtime knows.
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

/// The current runtime, if its clock still shows `earlier` after the system's has moved.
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

/// The sleep, of this length, will not end on its own clock.
pub(super) struct RuntimeGone(pub(super) Duration);

pub(super) struct Sleep {
    /// Absent once the time is up.
    task: Option<JoinHandle<()>>,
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
