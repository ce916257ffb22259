//! Messages that are sent later: after a delay, at an interval, or when a transactor ends.

use std::future::{Pending, pending};
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::time::Duration;
use std::{fmt, mem};

use futures::FutureExt;
use futures::future::{AbortHandle, AbortRegistration, Abortable, Either, select};
use tokio::runtime::Handle;

use crate::mailbox::{Message, dead_letter};
use crate::util::background::{self, BackgroundTask};
use crate::util::timer::{Stopwatch, sleep_for};
use crate::{Addr, Ended, Error, Exit, Result, TVar, WeakAddr, atomic, on_commit};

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
    /// Sending and cancelling are both blocks on this variable, so exactly one of them comes first.
    is_armed: TVar<bool>,
    /// Stops the background task early.
    abort: AbortHandle,
}

impl Scheduled {
    /// Makes sure that it sends nothing more, and returns whether that prevented anything: `false`
    /// means that it had already sent its only message, or had ended.
    ///
    /// Inside a block, it is part of the block. If the future is dropped, it has done nothing.
    pub async fn cancel(&self) -> bool {
        let was_armed = self.is_armed.update(std::mem::take).await;
        if was_armed {
            let abort = self.abort.clone();
            on_commit(move || abort.abort());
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
        let (abort, cancellation) = AbortHandle::new_pair();
        let task = ScheduledTask::new(plan, self, is_armed.clone(), cancellation);
        on_commit(move || {
            // The commit may be on a thread that has neither this runtime nor its clock.
            let _entered = runtime.enter();
            background::spawn(task.started());
        });
        Scheduled { is_armed, abort }
    }
}

/// What a timer or monitor has yet to send, and when.
enum Plan<M> {
    /// Send once, after a delay.
    After(Duration, M),
    /// Send each `period`. `due` is the next tick on the stopwatch.
    Every { period: Duration, due: Duration, message: M },
    /// Make a message when a transactor ends.
    AtEnd(Ended, Box<dyn FnOnce(Exit) -> M + Send>),
    /// Send the message that `AtEnd` has made.
    Notice(M),
    /// The message has been moved out.
    Nothing,
}

/// The background task behind a [`Scheduled`].
struct ScheduledTask<M> {
    plan: Plan<M>,
    recipient: Recipient<M>,
    stopwatch: Stopwatch,
    /// Finishes when the [`Scheduled`] is cancelled.
    cancelled: Abortable<Pending<()>>,
}

impl<M: Message> ScheduledTask<M> {
    fn new(
        plan: Plan<M>,
        addr: &Addr<M>,
        is_armed: TVar<bool>,
        cancellation: AbortRegistration,
    ) -> Self {
        Self {
            plan,
            recipient: Recipient { addr: addr.downgrade(), end: addr.ended(), is_armed },
            stopwatch: Stopwatch::default(),
            cancelled: Abortable::new(pending(), cancellation),
        }
    }

    /// Starts the stopwatch, so that delays count from now.
    fn started(mut self) -> Self {
        self.stopwatch.start();
        self
    }
}

impl<M: Message> BackgroundTask for ScheduledTask<M> {
    async fn run(&mut self) {
        let Self { plan, recipient, stopwatch, cancelled } = self;
        stopwatch.start();
        let work = async {
            let outcome = AssertUnwindSafe(plan.execute(recipient, stopwatch)).catch_unwind().await;
            let Err(cause) = outcome.unwrap_or_else(|panic| Err(Error::panicked(&*panic))) else {
                return;
            };
            if let Error::Panicked(_) = cause {
                let mailbox = recipient.addr.subject();
                tracing::error!(%mailbox, error = %cause, "a timer or monitor failed");
            }
            if recipient.disarm().await
                && let Plan::After(_, message) = mem::replace(plan, Plan::Nothing)
            {
                dead_letter::report(message, &recipient.addr.subject(), cause);
            }
        };
        select(cancelled, pin!(work)).await;
    }

    fn before_migration(&mut self) {
        self.stopwatch.stop();
    }
}

impl<M: Message> Plan<M> {
    /// Waits and sends until the plan is finished. Progress is kept in `self`, so the future may be
    /// dropped and made again.
    async fn execute(&mut self, recipient: &Recipient<M>, stopwatch: &Stopwatch) -> Result<()> {
        loop {
            match self {
                Self::After(delay, message) => {
                    recipient.wait(sleep_for(delay.saturating_sub(stopwatch.elapsed()))).await?;
                    return recipient.deliver(message.clone(), false).await;
                }
                Self::Every { period, due, message } => {
                    recipient.wait(sleep_for(due.saturating_sub(stopwatch.elapsed()))).await?;
                    // Before the send too, so that a tick which is cut short is not sent twice.
                    *due = stopwatch.next_multiple_of(*period);
                    recipient.deliver(message.clone(), true).await?;
                    *due = stopwatch.next_multiple_of(*period);
                }
                Self::AtEnd(end, _) => {
                    let exit = recipient.wait(end).await?;
                    if let Self::AtEnd(_, notice) = mem::replace(self, Self::Nothing) {
                        *self = Self::Notice(notice(exit));
                    }
                }
                Self::Notice(message) => return recipient.deliver(message.clone(), false).await,
                Self::Nothing => return Err(Error::Closed),
            }
        }
    }
}

/// The mailbox that a timer or monitor sends to.
struct Recipient<M> {
    addr: WeakAddr<M>,
    /// The end of that mailbox, which ends the task too.
    end: Ended,
    /// Shared with the [`Scheduled`]. False once that is cancelled or has finished.
    is_armed: TVar<bool>,
}

impl<M: Message> Recipient<M> {
    /// Awaits `event`. Gives `Closed` if the recipient ends first.
    async fn wait<T>(&self, event: impl Future<Output = T>) -> Result<T> {
        match select(pin!(event), self.end.clone()).await {
            Either::Left((value, _)) => Ok(value),
            Either::Right(_) => Err(Error::Closed),
        }
    }

    /// Sends `message` in a block, unless the send has been cancelled.
    async fn deliver(&self, message: M, stays_armed: bool) -> Result<()> {
        // The mutex lets the block, which must be `Sync`, clone a message that need not be.
        let message = parking_lot::Mutex::new(message);
        let send = || async {
            if self.is_armed.get().await {
                let message = message.lock().clone();
                self.addr.upgrade().ok_or(Error::Closed)?.send(message).await?;
                self.is_armed.set(stays_armed).await;
            }
            Ok(())
        };
        loop {
            match atomic(send).await {
                // A slow block that is cancelling the send has yet to finish.
                Err(Error::Stalled(_)) => {}
                result => return result,
            }
        }
    }

    /// Marks the task as finished. Returns whether it had not been cancelled.
    async fn disarm(&self) -> bool {
        self.is_armed.update(std::mem::take).await
    }
}
