//! A supervised transactor: the mailbox and factory that outlive its runs, and how a run reports to
//! the supervisor.

use std::panic::{self, AssertUnwindSafe};
use std::pin::pin;
use std::task::Waker;
use std::time::Duration;

use futures::future::{Either, select};
use tokio::runtime::Handle;
use tokio::sync::mpsc::UnboundedSender;

use super::restart::{Policy, Restart};
use super::run::{self, Interruptible};
use crate::txn::{Subject, context};
use crate::util::sync::Arc;
use crate::util::timer::sleep_for;
use crate::{Addr, Error, Exit, Mailbox, Transactor};

/// Children are numbered in the order in which they were adopted.
pub(super) type ChildId = u64;

/// What a supervisor is told about its children.
pub(super) enum Event {
    /// A new child has been spawned.
    Adopt(Box<dyn Child>),
    /// The child's start hook has returned.
    Started(ChildId),
    /// The child's run is over.
    Exited(ChildId, Exit),
    /// The child may have been killed while it was queued.
    Killed(ChildId),
}

/// Reports on one run of a child. The drop reports the exit, so that no run can fail to.
pub(super) struct Reporter {
    events: UnboundedSender<Event>,
    id: ChildId,
    /// `Killed` until `exited` says otherwise.
    exit: Exit,
}

impl Reporter {
    pub(super) fn new(events: UnboundedSender<Event>, id: ChildId) -> Self {
        Self { events, id, exit: Exit::Killed }
    }

    pub(super) fn started(&self) {
        // A supervisor that is gone needs no news.
        let _ = self.events.send(Event::Started(self.id));
    }

    pub(super) fn exited(mut self, exit: Exit) {
        self.exit = exit;
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        let _ = self.events.send(Event::Exited(self.id, self.exit.clone()));
    }
}

/// A supervised transactor with its type erased. Dropping one ends it as killed.
pub(super) trait Child: Send {
    fn policy(&self) -> &Policy;

    fn subject(&self) -> Subject;

    /// Begins a run after `pause`. The previous run must be over.
    fn launch(&self, pause: Duration, reporter: Reporter);

    /// Cuts the current run short, and keeps the mail.
    fn interrupt(&self);

    fn stop(&self);

    fn kill(&self);

    fn is_killed(&self) -> bool;

    /// Wakes `waker` if the child has been killed, or is killed before its next run. The child must
    /// not be running.
    fn wake_on_kill(&self, waker: Waker);

    /// Whether a run that ended with `exit` should be followed by another.
    fn restarts_after(&self, exit: &Exit) -> bool;

    /// Ends the child for good. The child must not be running.
    fn end(self: Box<Self>, exit: Exit);
}

/// The [`Child`] for a transactor of type `T`.
pub(super) struct Supervised<T: Transactor> {
    /// Declared before the mailbox, so that what it holds is dropped before the end is announced.
    factory: Arc<dyn Fn() -> T + Send + Sync>,
    mailbox: Arc<Mailbox<T::Message>>,
    /// Keeps the mailbox open when nobody else has an address.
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

    fn restarts_after(&self, exit: &Exit) -> bool {
        if self.is_killed() || self.policy.restart == Restart::Never {
            return false;
        }
        match exit {
            Exit::Normal => self.policy.restart == Restart::Always && self.addr.is_open(),
            // Even after `stop`, the child is restarted to finish its queued mail.
            Exit::Failed(_) => !self.mailbox.is_drained(),
            // Not killed for good, so the supervisor interrupted the run.
            Exit::Killed => true,
        }
    }

    fn end(self: Box<Self>, exit: Exit) {
        let Self { factory, mailbox, .. } = *self;
        context::log_panics(|| drop(factory));
        mailbox.end(exit);
    }
}

/// One run: the backoff, a new value from the factory, its hooks and `act`. The stop hook may take
/// as long as `grace`.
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
    let exit = run::start_and_act(&mut transactor, mailbox, || reporter.started()).await;
    let exit = match select(
        pin!(run::run_stop_hook(&mut transactor, exit.clone())),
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
    context::log_panics(|| drop(transactor));
    exit
}
