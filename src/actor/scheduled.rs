//! Messages that are sent later: after a delay, at an interval, or when a transactor ends.

use std::fmt;
use std::time::Duration;

use futures::future::AbortHandle;
use tokio::runtime::Handle;

use super::errand::{Errand, Plan};
use crate::util::background;
use crate::{Addr, Exit, TVar, on_commit};

/// A timer or a monitor. Dropping it does not cancel it.
///
/// It does not keep its recipient alive, survives the recipient's restarts, and ends with it. It
/// waits for room in a bounded mailbox. One that is set inside a block starts when the block
/// commits, and never if it does not.
///
/// It is a task of the runtime on which it was set. If that runtime shuts down, it carries on, in
/// real time, on a thread of the library's.
///
/// ```
/// use std::time::Duration;
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> transactors::Result<()> {
/// let (addr, mailbox) = transactors::mailbox();
/// let reminder = addr.send_after(Duration::from_secs(60), "pay up");
/// addr.send_after(Duration::from_secs(90), "thank you");
/// assert!(reminder.cancel().await);
/// assert_eq!(mailbox.receive().await?, "thank you");
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Scheduled {
    /// A send and a cancellation are both blocks on this, so one of them comes first.
    is_armed: TVar<bool>,
    task: AbortHandle,
}

impl Scheduled {
    /// Makes sure that it sends nothing more, and returns whether that prevented anything: `false`
    /// means that it had already sent its only message, or had ended.
    ///
    /// Inside a block, it is part of the block. If the future is dropped, it has done nothing.
    pub async fn cancel(&self) -> bool {
        let was_armed = self.is_armed.update(std::mem::take).await;
        if was_armed {
            let task = self.task.clone();
            on_commit(move || task.abort());
        }
        was_armed
    }
}

impl fmt::Debug for Scheduled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scheduled").field("is_armed", &self.is_armed.load()).finish()
    }
}

impl<M: Clone + Send + 'static> Addr<M> {
    /// Sends `message` after `delay`, on tokio's clock. See [`Scheduled`].
    ///
    /// If the mailbox closes first, the message becomes a [dead letter](crate::DeadLetters).
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    #[track_caller]
    pub fn send_after(&self, delay: Duration, message: M) -> Scheduled {
        self.schedule(Plan::After(delay, message))
    }

    /// Sends `message` each time another `period` has passed, on tokio's clock. See [`Scheduled`].
    ///
    /// Ticks that are missed, for want of room or of time, are skipped rather than sent in a burst.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime, or if `period` is zero.
    #[track_caller]
    pub fn send_every(&self, period: Duration, message: M) -> Scheduled {
        assert!(!period.is_zero(), "an interval needs a period longer than zero");
        self.schedule(Plan::Every { period, due: period, message })
    }

    /// Sends this address the message that `notice` makes when `other` has
    /// [ended](Self::ended), at once if it already has. It keeps neither of them alive.
    /// See [`Scheduled`].
    ///
    /// ```
    /// use transactors::{Exit, mailbox};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
    /// let (watcher, notices) = mailbox::<(&str, Exit)>();
    /// let (worker, jobs) = mailbox::<u32>();
    /// watcher.monitor(&worker, |exit| ("worker", exit));
    /// drop(jobs);
    /// assert!(matches!(notices.receive().await?, ("worker", Exit::Normal)));
    /// # Ok(()) }
    /// ```
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    #[track_caller]
    pub fn monitor<N: Clone + Send + 'static>(
        &self,
        other: &Addr<N>,
        notice: impl FnOnce(Exit) -> M + Send + 'static,
    ) -> Scheduled {
        self.schedule(Plan::AtEnd(other.ended(), Box::new(notice)))
    }

    /// Starts on `plan` when the current block commits.
    #[track_caller]
    fn schedule(&self, plan: Plan<M>) -> Scheduled {
        let runtime = Handle::current();
        let is_armed = TVar::new(true).named("a timer or monitor");
        let (task, cancellation) = AbortHandle::new_pair();
        let errand = Errand::new(plan, self, is_armed.clone(), cancellation);
        on_commit(move || {
            // The commit may be on a thread that has neither this runtime nor its clock.
            let _entered = runtime.enter();
            background::spawn(errand.started());
        });
        Scheduled { is_armed, task }
    }
}
