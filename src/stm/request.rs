//! What an access asks of a variable, and the answers that it can get.

use crate::txn::{AccessMode, RerunCause, Txn, VersionId, WaitReason};
use crate::util::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Request {
    Read,
    /// A write that does not look at the value.
    Set,
    Update,
    /// An update if the committed value meets this need, and otherwise a read.
    UpdateIf(usize),
    /// A replayable write, which needs only a place in the chain.
    Apply,
}

impl Request {
    pub(super) fn mode(self) -> AccessMode {
        if self == Self::Read { AccessMode::Read } else { AccessMode::Write }
    }
}

/// The value that an access works from.
#[derive(Clone, Copy)]
pub(super) enum Base {
    Committed,
    /// The transaction's own version, at this index.
    Own(usize),
    /// The last version, which is another transaction's.
    Follow,
}

#[must_use]
pub(super) enum Answer {
    Go(Base),
    Conflict(Conflict),
    /// Replay the versions up to this one, and ask again.
    Replay(VersionId),
    /// Another thread is running a closure on the value. Ask again when that is stored.
    AwaitValue,
}

/// Another transaction is in the way. These are the only answers that scheduling can give.
#[must_use]
pub(super) enum Conflict {
    Wait(Arc<Txn>, WaitReason),
    /// Abort the other transaction, and ask again.
    Abort(Arc<Txn>, RerunCause),
}
