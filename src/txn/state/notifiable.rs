//! How the engine tells mailboxes what became of a transaction.

use super::{Deferred, Subject, Throttled, Txn};
use crate::util::sync::Arc;

/// Something that holds cells: a mailbox, a reply or a barrier.
pub(crate) trait Notifiable: Send + Sync {
    /// Tells the holder what became of the cell numbered `seq`, which may be gone already. May return
    /// the cell's reference to its sender or receiver, for reuse.
    fn notify(&self, seq: u64, event: Event, deferred: &mut Deferred) -> Option<Arc<Txn>>;

    /// `Some` for a mailbox, which a loser may put behind a throttle.
    fn as_throttled(&self) -> Option<&dyn Throttled> {
        None
    }

    /// Names the mailbox if the cell is a pending one-way message to a server, which will not handle
    /// the message before its sender commits.
    fn withheld(&self, _seq: u64) -> Option<Subject> {
        None
    }
}

/// What became of the transaction that sent or received a cell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Event {
    /// The sender committed.
    Stable,
    /// The sender was rolled back.
    Annihilated,
    /// The receiver committed.
    Consumed,
    /// The receiver was rolled back; `failed` if by its own error or panic.
    PutBack { failed: bool },
    /// The receiver ended, so the copy of a reply that it keeps for a put-back cannot answer.
    KeptIdle,
    /// The receiver that was `KeptIdle` has committed or been aborted.
    KeptLive,
}
