//! Spawning a transactor, and the options for it.

use std::time::Duration;

use tokio::runtime::Handle;

use super::restart::{Policy, Restart};
use super::run;
use crate::mailbox::{self, Message};
use crate::txn::Name;
use crate::{Addr, Mailbox, Transactor, on_commit};

/// Starts `transactor` as a task on the current tokio runtime, and returns its address.
///
/// When `act` returns, the mailbox closes; a failure is logged. Inside a block, the transactor
/// starts only if the block commits. [`Options`] gives it a name or a bounded mailbox, and a
/// [`Supervisor`](crate::Supervisor) restarts it.
///
/// # Panics
///
/// Outside a tokio runtime.
#[track_caller]
pub fn spawn<T: Transactor>(transactor: T) -> Addr<T::Message> {
    Options::new().spawn(transactor)
}

/// How to spawn a transactor, by [`Options::spawn`] or under a [`Supervisor`](crate::Supervisor).
///
/// Only `name` and `bounded` apply without a supervisor.
///
/// ```
/// # use transactors::*;
/// # struct Printer;
/// # impl Transactor for Printer {
/// #     type Message = &'static str;
/// #     async fn act(&mut self, mailbox: &Mailbox<&'static str>) -> Result<()> {
/// #         loop { println!("{}", mailbox.receive().await?) }
/// #     }
/// # }
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let printer = Options::new().name("printer").bounded(1).spawn(Printer);
/// assert!(printer.try_send("fits").is_ok());
/// assert!(printer.try_send("does not").is_err());
/// # }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "options do nothing until a transactor is spawned with them"]
pub struct Options {
    name: Option<Name>,
    capacity: Option<usize>,
    pub(super) policy: Policy,
}

impl Options {
    /// No name, an unbounded mailbox, and the defaults that the other methods state.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the transactor in errors, traces, snapshots and dead letters.
    ///
    /// Several may share a name. To find one by name, use the [`registry`](crate::registry).
    pub fn name(mut self, name: impl AsRef<str>) -> Self {
        self.name = Some(Name::Shared(name.as_ref().into()));
        self
    }

    /// Gives it a [`bounded`](crate::bounded) mailbox.
    ///
    /// # Panics
    ///
    /// If `capacity` is zero.
    #[track_caller]
    pub fn bounded(mut self, capacity: usize) -> Self {
        assert!(capacity > 0, "a bounded mailbox needs a capacity of at least 1");
        self.capacity = Some(capacity);
        self
    }

    /// When its supervisor restarts it. The default is [`Restart::OnFailure`].
    pub fn restart(mut self, restart: Restart) -> Self {
        self.policy.restart = restart;
        self
    }

    /// The supervisor gives up, and fails in turn, rather than restart the transactor more than
    /// `restarts` times within `window`. The default is 10 times within 30 seconds.
    pub fn restart_limit(mut self, restarts: u32, window: Duration) -> Self {
        (self.policy.restart_limit, self.policy.window) = (restarts, window);
        self
    }

    /// The pause before a restart: `first`, doubled for each earlier restart within the limit's
    /// window, up to `longest`. The defaults are 10 milliseconds and 1 second.
    ///
    /// # Panics
    ///
    /// If `first` is longer than `longest`.
    #[track_caller]
    pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        assert!(first <= longest, "a backoff's first pause cannot be longer than its longest");
        (self.policy.first_pause, self.policy.longest_pause) = (first, longest);
        self
    }

    /// A message that crashes it this many times becomes a [dead letter](crate::DeadLetters), or
    /// its asker gets the error. The default is 3.
    ///
    /// A crash counts against every message that the failing block had received.
    ///
    /// # Panics
    ///
    /// If `crashes` is zero.
    #[track_caller]
    pub fn poison_limit(mut self, crashes: u32) -> Self {
        assert!(crashes > 0, "a poison limit must allow at least 1 crash");
        self.policy.poison_limit = crashes;
        self
    }

    /// How long a stopping supervisor lets it work off its mail before killing it, and how long
    /// its stop hook may take. The default is 5 seconds for each.
    ///
    /// A nested supervisor takes as long as its children do, and has this long only to start.
    pub fn grace(mut self, grace: Duration) -> Self {
        self.policy.grace = grace;
        self
    }

    /// [`spawn`] with these options.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    #[track_caller]
    pub fn spawn<T: Transactor>(&self, transactor: T) -> Addr<T::Message> {
        let runtime = Handle::current();
        let (addr, mailbox) = self.open();
        on_commit(move || {
            let subject = mailbox.shared().subject();
            run::launch::<T>(&runtime, &subject, run::run_unsupervised(transactor, mailbox));
        });
        addr
    }

    /// The mailbox of a transactor that starts when the current block commits.
    pub(super) fn open<M: Message>(&self) -> (Addr<M>, Mailbox<M>) {
        let (addr, mailbox) = mailbox::open(self.name.clone(), self.capacity);
        mailbox.mark_owned();
        mailbox.note_spawning_attempt();
        (addr, mailbox)
    }
}
