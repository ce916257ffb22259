//! How the engine tells variables and mailboxes what became of a transaction.

use std::task::{Context, Poll};

use super::{Effects, Handles, ScopeId, Subject, Txn, TxnId};
use crate::sync::Arc;

/// Something that holds cells: a mailbox, a reply or a barrier.
pub(crate) trait Notifiable: Send + Sync {
    /// Tells it what became of the cell numbered `seq`. The cell may be gone already.
    /// May return a reference to the sender or receiver that it no longer needs, for reuse.
    fn notify(&self, seq: u64, event: Event, fx: &mut Effects) -> Option<Arc<Txn>>;

    /// Names the mailbox if that cell is a pending one-way message to a server, which will not
    /// handle it before its sender commits.
    fn withheld(&self, _seq: u64) -> Option<Subject> {
        None
    }
}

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
    SpareIdle,
    /// That receiver committed or aborted.
    SpareLive,
}

/// The place of a transaction's writes among all those ever made to one variable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank(pub(crate) u64);

/// Tells variables apart for as long as they live.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct VarId(usize);

impl VarId {
    #[inline]
    pub(crate) fn of<V: ?Sized>(var: &V) -> Self {
        Self(std::ptr::from_ref(var).addr())
    }
}

/// For whom a read is being validated.
#[derive(Clone, Copy)]
pub(crate) enum Reader {
    Alone(TxnId),
    /// One who has written nothing.
    Outsider,
    /// A member of the cluster that is committing, whose writes do not count against it.
    InCluster,
}

/// The uncommitted writers of a variable around one rank.
#[derive(Default)]
pub(crate) struct Neighbours {
    pub(crate) before: Option<TxnId>,
    pub(crate) at: Option<TxnId>,
    pub(crate) after: Option<TxnId>,
}

/// Whether a write in a chain can commit.
#[must_use]
pub(crate) enum Readiness {
    Ready,
    /// Only after, or together with, this writer.
    Behind(Arc<Txn>),
    /// The value before it has changed.
    NeedsReplay(Option<Arc<Txn>>),
}

/// What has become of a transaction that others wait for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Poke {
    /// It has written the variable, and parked for a message, a reply or a barrier.
    WriterListens,
    /// It has written the variable, and will give way to anyone.
    WriterIdles,
    WriterEnded,
    /// It has claimed the variable, and has parked or let go.
    Claimant,
}

/// A `TVar`, without its type.
pub(crate) trait Variable: Send + Sync {
    fn subject(&self) -> Subject;

    fn committed_rank(&self) -> Rank;

    /// Whether no write after `seen` has committed, or begun to.
    fn is_current(&self, seen: Rank, reader: Reader) -> bool;

    fn neighbours(&self, rank: Rank) -> Neighbours;

    /// Whether one of `writers` has an uncommitted write after `seen`.
    fn is_overwritten_by(&self, seen: Rank, writers: &[TxnId]) -> bool;

    /// Has `txn` aborted by the first commit of a write after `seen`. Returns a key for `unwatch`.
    fn watch(&self, txn: &Arc<Txn>, seen: Rank) -> usize;

    fn unwatch(&self, key: usize);

    /// Wakes those who wait for the variable and may get on, now that one in their way has changed.
    fn poke(&self, change: Poke, fx: &mut Effects);

    /// Records, for manual transactions, that a block committing at `time` read the variable.
    fn stamp_read(&self, time: u64);

    fn has_manual_readers(&self) -> bool;

    /// Tells manual readers that a block committing at `time` overwrites what they read.
    fn overtake_manual_readers(&self, time: u64, fx: &mut Effects);

    /// Needs the graph's lock.
    fn prepare(&self, rank: Rank, fx: &mut Effects) -> Readiness;

    /// Runs again the closures that led to the value at `rank`. Needs no lock to be held.
    fn poll_replay(&self, rank: Rank, cx: &mut Context<'_>) -> Poll<()>;

    /// Aborts the watchers whose reads the write at `rank` makes stale.
    fn evict_watchers(&self, rank: Rank, fx: &mut Effects);

    /// Makes the write at `rank` the committed value.
    fn publish(&self, rank: Rank, commit: Commit, handles: &mut Handles, fx: &mut Effects);

    /// Takes back the writes at `rank` that were made in a scope that `undone` accepts.
    fn undo(&self, rank: Rank, undone: &dyn Fn(ScopeId) -> bool, fx: &mut Effects);
}

/// What a variable needs to know of the commit that writes it.
#[derive(Clone, Copy)]
pub(crate) struct Commit {
    pub(crate) time: u64,
    pub(crate) manual: bool,
    /// The writer was parked at some point, so whoever waits has waited long.
    pub(crate) slow: bool,
}
