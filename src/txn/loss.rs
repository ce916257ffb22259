//! Why an attempt did not commit.

use std::fmt;

use super::{Career, Subject};
use crate::Error;

/// Why a block ran again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RerunCause {
    /// Another block overwrote what it had read, or had the older claim to a variable.
    Conflict,
    /// It was part of a waiting cycle, and gave way.
    Cycle,
    /// It kept another block waiting past that block's patience.
    Patience,
    /// It held a variable that another block wanted, while it was idle in `receive`.
    Idle,
    /// A message or tentative value that it had taken was undone or changed.
    Dependency,
    /// The members of its cluster used variables in a way that no serial order explains.
    Order,
    /// It would have committed inside a cluster with which it had exchanged no message.
    Bystander,
    /// It called [`retry`](crate::retry), and something that it had read changed.
    Retry,
    /// It called [`restart`](crate::restart), or its `apply` panicked on a tentative value.
    Restart,
    /// A transactor crashed or was killed while it handled the block's `ask`.
    Interrupted,
}

impl RerunCause {
    /// Every cause, in the order of its discriminant.
    pub(crate) const ALL: [Self; 10] = [
        Self::Conflict,
        Self::Cycle,
        Self::Patience,
        Self::Idle,
        Self::Dependency,
        Self::Order,
        Self::Bystander,
        Self::Retry,
        Self::Restart,
        Self::Interrupted,
    ];

    fn is_defeat(self) -> bool {
        use RerunCause::{Bystander, Conflict, Cycle, Order, Patience};
        matches!(self, Conflict | Cycle | Patience | Order | Bystander)
    }
}

impl fmt::Display for RerunCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Conflict => "conflict",
            Self::Cycle => "cycle",
            Self::Patience => "patience",
            Self::Idle => "idle",
            Self::Dependency => "dependency",
            Self::Order => "order",
            Self::Bystander => "bystander",
            Self::Retry => "retry",
            Self::Restart => "restart",
            Self::Interrupted => "interrupted",
        })
    }
}

/// Why a transaction is being aborted.
#[derive(Clone)]
pub(crate) struct Cause {
    pub(super) rerun: RerunCause,
    pub(super) subject: Subject,
    /// It lost a conflict, or fell with one that did. This counts towards seniority and stalling.
    pub(super) defeat: bool,
    /// The conflict was among linked blocks, which should now take turns.
    pub(super) among_linked: bool,
    pub(super) replay_panicked: bool,
    /// It gave way to a block that another thread is running.
    pub(super) crossed: bool,
    /// Ends the block instead of running it again.
    pub(super) fatal: Option<Error>,
}

impl Cause {
    pub(crate) fn new(rerun: RerunCause, subject: Subject) -> Self {
        Self {
            rerun,
            subject,
            defeat: rerun.is_defeat(),
            among_linked: rerun == RerunCause::Order,
            replay_panicked: false,
            crossed: false,
            fatal: None,
        }
    }

    pub(crate) fn fatal(error: Error) -> Self {
        Self { fatal: Some(error), ..Self::withdrawn() }
    }

    /// A block took its own work back, with no conflict behind it.
    pub(crate) fn withdrawn() -> Self {
        Self::new(RerunCause::Dependency, Subject::Partner)
    }

    /// A tentative value of `variable` was changed or undone.
    pub(crate) fn value_gone(variable: Subject) -> Self {
        Self { defeat: true, ..Self::new(RerunCause::Dependency, variable) }
    }

    /// A replayable write to `variable` panicked, perhaps on a value that never commits.
    pub(crate) fn replay_panicked(variable: Subject) -> Self {
        Self { replay_panicked: true, ..Self::new(RerunCause::Restart, variable) }
    }

    /// It and a block on another thread were spinning for each other's variables.
    pub(crate) fn crossed(variable: Subject) -> Self {
        Self { crossed: true, ..Self::new(RerunCause::Cycle, variable) }
    }

    /// The cause for those who fall with this transaction.
    pub(super) fn passed_on(&self) -> Self {
        Self { rerun: RerunCause::Dependency, replay_panicked: false, fatal: None, ..self.clone() }
    }
}

/// What an aborted attempt leaves for the next one.
pub(crate) struct Loss {
    pub(super) cause: Cause,
    pub(super) career: Career,
    /// It was parked in `receive` and had sent nothing.
    pub(super) idle: bool,
    /// It was waiting in `retry`.
    pub(super) retrying: bool,
    pub(super) was_in_graph: bool,
    /// Its rollback has put messages back, which wakes it as new mail would.
    pub(super) has_put_back: bool,
}
