//! The work behind a timer or monitor: waiting for its moment, and sending unless it is cancelled.

use std::future::{Pending, pending};
use std::mem;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{AbortRegistration, Abortable, Either, select};

use super::Stopwatch;
use crate::mailbox::{Message, dead_letter};
use crate::util::background::BackgroundTask;
use crate::util::timer::sleep_for;
use crate::{Addr, Ended, Error, Exit, Result, TVar, WeakAddr, atomic};

/// What is left to do.
pub(super) enum Plan<M> {
    After(Duration, M),
    Every {
        period: Duration,
        due: Duration,
        message: M,
    },
    AtEnd(Ended, Box<dyn FnOnce(Exit) -> M + Send>),
    /// What `AtEnd` has made.
    Notice(M),
    Nothing,
}

pub(super) struct Errand<M> {
    plan: Plan<M>,
    courier: Courier<M>,
    stopwatch: Stopwatch,
    cancelled: Abortable<Pending<()>>,
}

impl<M: Message> Errand<M> {
    pub(super) fn new(
        plan: Plan<M>,
        recipient: &Addr<M>,
        is_armed: TVar<bool>,
        cancellation: AbortRegistration,
    ) -> Self {
        Self {
            plan,
            courier: Courier { recipient: recipient.downgrade(), end: recipient.ended(), is_armed },
            stopwatch: Stopwatch::default(),
            cancelled: Abortable::new(pending(), cancellation),
        }
    }

    /// Its delays count from now.
    pub(super) fn started(mut self) -> Self {
        self.stopwatch.start();
        self
    }
}

impl<M: Message> BackgroundTask for Errand<M> {
    async fn run(&mut self) {
        let Self { plan, courier, stopwatch, cancelled } = self;
        stopwatch.start();
        let work = async {
            let outcome = AssertUnwindSafe(plan.follow(courier, stopwatch)).catch_unwind().await;
            let Err(cause) = outcome.unwrap_or_else(|panic| Err(Error::panicked(&*panic))) else {
                return;
            };
            if let Error::Panicked(_) = cause {
                let mailbox = courier.recipient.subject();
                tracing::error!(%mailbox, error = %cause, "a timer or monitor failed");
            }
            if courier.disarm().await
                && let Plan::After(_, message) = mem::replace(plan, Plan::Nothing)
            {
                dead_letter::report(message, &courier.recipient.subject(), cause);
            }
        };
        select(cancelled, pin!(work)).await;
    }

    fn before_migration(&mut self) {
        self.stopwatch.stop();
    }
}

impl<M: Message> Plan<M> {
    async fn follow(&mut self, courier: &Courier<M>, stopwatch: &Stopwatch) -> Result<()> {
        loop {
            match self {
                Self::After(delay, message) => {
                    courier.wait(sleep_for(delay.saturating_sub(stopwatch.elapsed()))).await?;
                    return courier.deliver(message.clone(), false).await;
                }
                Self::Every { period, due, message } => {
                    courier.wait(sleep_for(due.saturating_sub(stopwatch.elapsed()))).await?;
                    // Before the send too, so that a tick which is cut short is not sent twice.
                    *due = stopwatch.next_multiple_of(*period);
                    courier.deliver(message.clone(), true).await?;
                    *due = stopwatch.next_multiple_of(*period);
                }
                Self::AtEnd(end, _) => {
                    let exit = courier.wait(end).await?;
                    if let Self::AtEnd(_, notice) = mem::replace(self, Self::Nothing) {
                        *self = Self::Notice(notice(exit));
                    }
                }
                Self::Notice(message) => return courier.deliver(message.clone(), false).await,
                Self::Nothing => return Err(Error::Closed),
            }
        }
    }
}

/// The way to the recipient.
struct Courier<M> {
    recipient: WeakAddr<M>,
    end: Ended,
    is_armed: TVar<bool>,
}

impl<M: Message> Courier<M> {
    /// `Closed` if the recipient ends first.
    async fn wait<T>(&self, event: impl Future<Output = T>) -> Result<T> {
        match select(pin!(event), self.end.clone()).await {
            Either::Left((value, _)) => Ok(value),
            Either::Right(_) => Err(Error::Closed),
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
