//! Messages that are sent later: after a delay, at an interval, or when a transactor ends.

use std::fmt;
use std::pin::pin;
use std::time::Duration;

use futures::future::{AbortHandle, Abortable, Either, select};
use tokio::runtime::Handle;
use tokio::time::Instant;

use crate::mailbox::{Message, dead_letter};
use crate::timer::sleep_for;
use crate::{Addr, Ended, Error, Exit, Result, TVar, WeakAddr, atomic, on_commit};

/// A timer or a monitor. Dropping it does not cancel it.
///
/// It does not keep its recipient alive, survives the recipient's restarts, and ends with it. It
/// waits for room in a bounded mailbox. One that is set inside a block starts when the block
/// commits, and never if it does not.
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
        self.schedule(move |courier, start| async move {
            let is_due =
                courier.wait(sleep_for(delay.saturating_sub(start.elapsed()))).await.is_some();
            let is_settled = is_due && courier.deliver(message.clone(), false).await.is_ok();
            if !is_settled && courier.disarm().await {
                dead_letter::report(message, &courier.recipient.subject(), Error::Closed);
            }
        })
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
        self.schedule(move |courier, start| async move {
            let mut delay = period.saturating_sub(start.elapsed());
            while courier.wait(sleep_for(delay)).await.is_some()
                && courier.deliver(message.clone(), true).await.is_ok()
            {
                delay = period
                    - Duration::from_nanos_u128(start.elapsed().as_nanos() % period.as_nanos());
            }
            courier.disarm().await;
        })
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
        let ended = other.ended();
        self.schedule(move |courier, _| async move {
            if let Some(exit) = courier.wait(ended).await
                && courier.deliver(notice(exit), false).await.is_ok()
            {
                return;
            }
            courier.disarm().await;
        })
    }

    /// Runs `errand` as a task, and tells it when the current block committed.
    #[track_caller]
    fn schedule<F: Future<Output = ()> + Send + 'static>(
        &self,
        errand: impl FnOnce(Courier<M>, Instant) -> F + Send + 'static,
    ) -> Scheduled {
        let runtime = Handle::current();
        let is_armed = TVar::new(true).named("a timer or monitor");
        let courier =
            Courier { recipient: self.downgrade(), end: self.ended(), is_armed: is_armed.clone() };
        let (task, registration) = AbortHandle::new_pair();
        on_commit(move || {
            // The commit may be on a thread that does not have this runtime's clock.
            let _clock = runtime.enter();
            runtime.spawn(Abortable::new(errand(courier, Instant::now()), registration));
        });
        Scheduled { is_armed, task }
    }
}

/// What the task of a timer or monitor holds.
struct Courier<M> {
    recipient: WeakAddr<M>,
    end: Ended,
    is_armed: TVar<bool>,
}

impl<M: Message> Courier<M> {
    /// `None` if the recipient ends first.
    async fn wait<T>(&self, event: impl Future<Output = T>) -> Option<T> {
        match select(pin!(event), self.end.clone()).await {
            Either::Left((value, _)) => Some(value),
            Either::Right(_) => None,
        }
    }

    /// Sends `message`, unless that has been cancelled.
    async fn deliver(&self, message: M, stays_armed: bool) -> Result<()> {
        // Lets the block, which must be `Sync`, copy a message that need not be.
        let message = parking_lot::Mutex::new(message);
        let send = || async {
            if self.is_armed.get().await {
                let message = message.lock().clone();
                self.recipient.upgrade().ok_or(Error::Closed)?.send(message).await?;
                self.is_armed.set(stays_armed).await;
            }
            Ok(())
        };
        loop {
            match atomic(send).await {
                // A slow block that means to cancel it has yet to finish.
                Err(Error::Stalled(_)) => {}
                result => return result,
            }
        }
    }

    /// Returns whether it was still armed.
    async fn disarm(&self) -> bool {
        self.is_armed.update(std::mem::take).await
    }
}
