//! Why an attempt did not commit.

use std::fmt;
use std::time::Duration;

use super::{RerunState, Subject};
use crate::Error;
use crate::txn::coverage::Way;
use crate::util::sync::Arc;

/// Why a block ran again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RerunCause {
    /// Another block overwrote what it had read, or had the better claim to a variable.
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

    /// `None` for a rerun that the block has asked for.
    pub(in crate::txn) fn way(self) -> Option<Way> {
        Some(match self {
            Self::Conflict => Way::RerunForConflict,
            Self::Cycle => Way::RerunForCycle,
            Self::Patience => Way::RerunForPatience,
            Self::Idle => Way::RerunForIdle,
            Self::Dependency => Way::RerunForDependency,
            Self::Order => Way::RerunForOrder,
            Self::Bystander => Way::RerunForBystander,
            Self::Interrupted => Way::RerunForInterruption,
            Self::Retry | Self::Restart => return None,
        })
    }

    /// Whether the cause is a lost conflict.
    fn is_defeat(self) -> bool {
        use RerunCause::{Bystander, Conflict, Cycle, Order, Patience};
        matches!(self, Conflict | Cycle | Patience | Order | Bystander)
    }

    pub(super) fn name(self) -> &'static str {
        match self {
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
        }
    }
}

impl fmt::Display for RerunCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// Why a transaction is being aborted.
#[derive(Clone)]
pub(crate) struct AbortCause {
    pub(in crate::txn) kind: RerunCause,
    /// What the conflict was over.
    pub(in crate::txn) subject: Subject,
    /// The block lost a conflict, or is aborted with a block that did. That counts towards priority
    /// and the stall limit.
    pub(in crate::txn) defeat: bool,
    /// The conflict was among linked blocks, which should use the group lock from now on.
    pub(in crate::txn) among_linked: bool,
    /// An `apply` closure panicked, so the next attempt uses `update` instead.
    pub(in crate::txn) replay_panicked: bool,
    /// The victim takes a new age, since it cannot get ahead of a younger block.
    pub(crate) demotes: bool,
    /// Ends the block instead of running it again.
    pub(in crate::txn) ending: Option<Ending>,
}

/// How an abort ends a block for good.
#[derive(Clone)]
pub(in crate::txn) enum Ending {
    Failed(Error),
    /// Holds the advice. The block's own task makes the error, since that logs a warning.
    Stalled(Arc<str>),
}

impl Ending {
    pub(in crate::txn) fn into_error(self, rerun_state: &RerunState) -> Error {
        match self {
            Self::Failed(error) => error,
            Self::Stalled(advice) => rerun_state.stalled(&advice),
        }
    }
}

impl AbortCause {
    pub(crate) fn new(kind: RerunCause, subject: Subject) -> Self {
        Self {
            kind,
            subject,
            defeat: kind.is_defeat(),
            among_linked: kind == RerunCause::Order,
            replay_panicked: false,
            demotes: false,
            ending: None,
        }
    }

    /// Ends the block with `error`.
    pub(crate) fn fatal(error: Error) -> Self {
        Self { ending: Some(Ending::Failed(error)), ..Self::withdrawn() }
    }

    pub(in crate::txn) fn stalled(advice: String) -> Self {
        Self { ending: Some(Ending::Stalled(advice.into())), ..Self::withdrawn() }
    }

    /// Whether the block is aborted for holding others up while it is parked.
    pub(crate) fn is_overstay(&self) -> bool {
        matches!(self.kind, RerunCause::Patience | RerunCause::Idle)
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

    /// The cause for the dependents that are aborted with this transaction.
    pub(in crate::txn) fn passed_on(&self) -> Self {
        let (kind, subject) = (RerunCause::Dependency, self.subject.clone());
        Self { kind, subject, replay_panicked: false, demotes: false, ending: None, ..*self }
    }
}

/// What an aborted attempt leaves for the next one.
pub(crate) struct Loss {
    pub(in crate::txn) cause: AbortCause,
    pub(crate) rerun_state: RerunState,
    pub(in crate::txn) last: LastAttempt,
    /// The pause before the next attempt. `plan_rerun` sets it.
    pub(crate) backoff: Option<Duration>,
}

/// How the attempt stood when it was aborted.
#[derive(Default)]
pub(in crate::txn) struct LastAttempt {
    /// The attempt was parked in `receive`, and had sent nothing.
    pub(in crate::txn) was_idle: bool,
    pub(in crate::txn) was_retrying: bool,
    pub(in crate::txn) may_have_had_partners: bool,
    /// The rollback has put messages back, which wakes the block as new mail would.
    pub(in crate::txn) had_received: bool,
    /// The attempt had kept another block waiting past the patience.
    pub(in crate::txn) overstayed: bool,
    /// How long the block must leave what it has read to writers.
    pub(in crate::txn) owed_to_writers: Duration,
}
