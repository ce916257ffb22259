//! A variable as the engine sees it when it validates, commits or rolls back.
//!
//! What decides who gets a variable first is apart from this, in [`Contended`].

use std::task::{Context, Poll};

use super::{Contended, Deferred, Handles, ScopeId, Txn, TxnId};
use crate::util::sync::Arc;

/// Numbers the transactions that write one variable, in the order in which they began to. All the
/// writes of one transaction share a number, and the committed value has its writer's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct VersionId(pub(crate) u64);

impl VersionId {
    /// Later than any real version, so every read of a variable that has it is stale.
    pub(crate) const INVALIDATED: Self = Self(1 << 59);
}

/// Tells variables apart for as long as they live.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct VarId(usize);

impl VarId {
    #[inline]
    pub(crate) fn of<V: ?Sized>(var: &V) -> Self {
        Self(std::ptr::from_ref(var).addr())
    }
}

/// For whom a read is validated. A reader's own writes do not make its reads stale.
#[derive(Clone, Copy)]
pub(crate) enum Reader {
    Single(TxnId),
    /// A reader that has written nothing.
    Outsider,
    /// A member of the cluster that is committing. The members' order is checked separately.
    InCluster,
}

/// The uncommitted writers of a variable around one version.
#[derive(Default)]
pub(crate) struct Neighbours {
    pub(crate) before: Option<TxnId>,
    pub(crate) at: Option<TxnId>,
    pub(crate) after: Option<TxnId>,
}

/// Whether a write on top of another's uncommitted write can commit.
#[must_use]
pub(crate) enum Readiness {
    Ready,
    /// Only after this writer, or together with it.
    Behind(Arc<Txn>),
    /// The value beneath the write has changed. Holds the writer beneath, if there is one.
    NeedsReplay(Option<Arc<Txn>>),
}

/// What a variable needs to know of the commit that writes it.
#[derive(Clone, Copy)]
pub(crate) struct Commit {
    pub(crate) time: u64,
    pub(crate) is_manual: bool,
}

/// A `TVar`, without its type.
pub(crate) trait Variable: PreparedReads + ManualReads + Contended {
    fn committed_version(&self) -> VersionId;

    /// Whether no write after `seen` has committed, or announced its commit.
    fn is_current(&self, seen: VersionId, reader: Reader) -> bool;

    fn neighbours(&self, version: VersionId) -> Neighbours;

    /// Whether one of `writers`, which are sorted, has an uncommitted write after `seen`.
    fn is_overwritten_by(&self, seen: VersionId, writers: &[TxnId]) -> bool;

    /// Has `txn` aborted by the first commit of a write after `seen`. Returns a key for `unwatch`.
    fn watch(&self, txn: &Arc<Txn>, seen: VersionId, reserves_on_wake: bool) -> u64;

    /// Returns whether the commit that aborted the watcher has reserved the variable for it.
    fn unwatch(&self, key: u64) -> bool;

    /// The watchers whose reads `version` makes stale.
    fn watchers_before(&self, version: VersionId) -> Vec<TxnId>;

    /// Aborts those watchers.
    fn abort_watchers(&self, version: VersionId, deferred: &mut Deferred);

    /// Clears away the aborted writes beneath `version`, and says whether that can commit. Needs the
    /// graph's lock.
    fn readiness(&self, version: VersionId, deferred: &mut Deferred) -> Readiness;

    /// Runs again the closures that led to the value of `version`. No lock may be held.
    fn poll_replay(&self, version: VersionId, cx: &mut Context<'_>) -> Poll<()>;

    /// Makes `version` the committed value.
    fn publish(
        &self,
        version: VersionId,
        commit: Commit,
        handles: &mut Handles,
        deferred: &mut Deferred,
    );

    /// Takes back those writes of `version` that were made in a scope that `undone` accepts.
    fn undo(&self, version: VersionId, undone: &dyn Fn(ScopeId) -> bool, deferred: &mut Deferred);
}

/// Keeps `TVar::load` from showing a later writer before a reader that waits for a store. Only a
/// commit to a store uses this. The methods that take `deferred` need the graph's lock.
pub(crate) trait PreparedReads {
    /// Whether a user can `load` the variable, or its writer comes after a prepared reader.
    fn concerns_load(&self) -> bool;

    /// Has every write after `seen` commit after `txn`, which is about to be validated.
    fn add_prepared_reader(&self, txn: &Arc<Txn>, seen: VersionId, deferred: &mut Deferred);

    fn remove_prepared_reader(&self, txn: &Txn, deferred: &mut Deferred);

    /// Makes the writer of `version` depend on the prepared readers.
    fn order_after_readers(&self, version: VersionId, deferred: &mut Deferred);
}

/// Orders blocks against manual transactions. A commit uses this only while one of those is open.
pub(crate) trait ManualReads {
    /// Records that a block which commits at `time` has read the variable.
    fn stamp_read(&self, time: u64);

    fn has_manual_readers(&self) -> bool;

    /// Tells manual readers that a block which commits at `time` overwrites what they read.
    fn overtake_manual_readers(&self, time: u64, deferred: &mut Deferred);
}
