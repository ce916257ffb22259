//! A supervised transactor: the mailbox and factory that outlive its runs.

use std::panic::{self, AssertUnwindSafe};
use std::pin::pin;
use std::task::Waker;
use std::time::Duration;

use futures::future::{Either, select};
use tokio::runtime::Handle;

use super::restart::{Policy, Restart};
use super::roster::Reporter;
use super::run::{self, Interruptible};
use crate::txn::{Subject, context};
use crate::util::sync::Arc;
use crate::util::timer::sleep_for;
use crate::{Addr, Error, Exit, Mailbox, Transactor};

/// A child without its type. Dropping it ends it as killed.
pub(super) trait Child: Send {
    fn policy(&self) -> &Policy;

    fn subject(&self) -> Subject;

    /// Begins a run after `pause`. The last one must be over.
    fn launch(&self, pause: Duration, reporter: Reporter);

    /// Cuts the current run short, and keeps the mail.
    fn interrupt(&self);

    fn stop(&self);

    fn kill(&self);

    fn is_killed(&self) -> bool;

    /// Wakes `waker` if it has been killed, or is before its next run. It must not be running.
    fn wake_on_kill(&self, waker: Waker);

    /// Whether a run that ended like this should be followed by another.
    fn goes_on_after(&self, exit: &Exit) -> bool;

    /// Ends it for good. It must not be running.
    fn retire(self: Box<Self>, exit: Exit);
}

pub(super) struct Supervised<T: Transactor> {
    /// Before the mailbox, so that what it holds is dropped before the end is announced.
    factory: Arc<dyn Fn() -> T + Send + Sync>,
    mailbox: Arc<Mailbox<T::Message>>,
    /// Keeps it alive when nobody else has its address.
    addr: Addr<T::Message>,
    policy: Policy,
}

impl<T: Transactor> Supervised<T> {
    pub(super) fn new(
        mailbox: Arc<Mailbox<T::Message>>,
        policy: Policy,
        factory: impl Fn() -> T + Send + Sync + 'static,
    ) -> Self {
        mailbox.mark_supervised();
        let addr = mailbox.addr();
        Self { factory: Arc::new(factory), mailbox, addr, policy }
    }
}

impl<T: Transactor> Child for Supervised<T> {
    fn policy(&self) -> &Policy {
        &self.policy
    }

    fn subject(&self) -> Subject {
        self.mailbox.shared().subject()
    }

    fn launch(&self, pause: Duration, reporter: Reporter) {
        self.mailbox.reset();
        let (factory, mailbox, policy) = (self.factory.clone(), self.mailbox.clone(), self.policy);
        run::launch::<T>(&Handle::current(), &self.subject(), async move {
            let grace = if policy.is_supervisor { Duration::MAX } else { policy.grace };
            let exit = run_once(factory, &mailbox, pause, grace, &reporter).await;
            if let Exit::Failed(error) = &exit {
                mailbox.record_crash(error, policy.poison_limit);
            }
            reporter.exited(exit);
        });
    }

    fn interrupt(&self) {
        self.mailbox.interrupt();
    }

    fn stop(&self) {
        self.addr.stop();
    }

    fn kill(&self) {
        self.addr.kill();
    }

    fn is_killed(&self) -> bool {
        self.mailbox.is_killed()
    }

    fn wake_on_kill(&self, waker: Waker) {
        self.mailbox.register_task(&waker);
        if self.is_killed() {
            waker.wake();
        }
    }

    fn goes_on_after(&self, exit: &Exit) -> bool {
        if self.is_killed() || self.policy.restart == Restart::Never {
            return false;
        }
        match exit {
            Exit::Normal => self.policy.restart == Restart::Always && self.addr.is_open(),
            // Even after `stop`, it is owed the chance to finish what is queued.
            Exit::Failed(_) => !self.mailbox.is_drained(),
            // Its supervisor interrupted it.
            Exit::Killed => true,
        }
    }

    fn retire(self: Box<Self>, exit: Exit) {
        let Self { factory, mailbox, .. } = *self;
        context::quietly(|| drop(factory));
        mailbox.end(exit);
    }
}

async fn run_once<T: Transactor>(
    factory: Arc<dyn Fn() -> T + Send + Sync>,
    mailbox: &Mailbox<T::Message>,
    pause: Duration,
    grace: Duration,
    reporter: &Reporter,
) -> Exit {
    run::register_task(mailbox).await;
    let backoff = Interruptible::new(mailbox, async {
        if !pause.is_zero() {
            sleep_for(pause).await;
        }
        Ok(())
    });
    if let Exit::Killed = backoff.await {
        return Exit::Killed;
    }
    let mut transactor = match panic::catch_unwind(AssertUnwindSafe(|| factory())) {
        Ok(transactor) => transactor,
        Err(panic) => return Exit::Failed(Error::panicked(&*panic)),
    };
    let exit = run::work(&mut transactor, mailbox, || reporter.started()).await;
    let exit = match select(
        pin!(run::wind_up(&mut transactor, exit.clone())),
        pin!(sleep_for(grace)),
    )
    .await
    {
        Either::Left((exit, _)) => exit,
        Either::Right(_) => {
            tracing::warn!(mailbox = %mailbox.shared().subject(), "a stop hook outran its {grace:?} of grace");
            exit
        }
    };
    context::quietly(|| drop(transactor));
    exit
}
