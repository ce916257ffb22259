//! The blocks that have read a variable and wait for a store.
//!
//! Such readers are in the serial order, but `load` does not show their writes yet. A later writer
//! of the variable must not show before them, so it commits after them, through the same store.
//! A reader is listed only if `load` could miss a write: its own, or that of a block before it.

use super::request::Conflict;
use super::state::State;
use super::value::Data;
use super::var::Var;
use crate::txn::{
    AccessMode, Deferred, PreparedReads, Txn, TxnKind, TxnLog, VersionId, WaitReason,
};
use crate::util::sync::Arc;

impl<T: Data> PreparedReads for Var<T> {
    fn concerns_load(&self) -> bool {
        let state = self.lock();
        !state.is_internal || state.has_prepared_readers()
    }

    /// Only the first writer needs the edges, since the later ones follow it.
    fn order_after_readers(&self, version_id: VersionId, deferred: &mut Deferred) {
        let state = self.lock();
        if let Some(first) = state.versions.first().filter(|first| first.version_id == version_id) {
            deferred.graph().order_after(&first.owner, state.prepared_readers(), self.id());
        }
    }

    /// Needs the graph's lock. A later writer finds the reader here. An earlier one is enrolled in
    /// the graph now, so that it commits under that lock.
    fn add_prepared_reader(&self, txn: &Arc<Txn>, seen: VersionId, deferred: &mut Deferred) {
        let mut state = self.lock();
        let readers = &mut state.contention().prepared_readers;
        if readers.get(txn.age()).is_none() {
            readers.insert(txn.age(), txn.clone());
        }
        if let Some(next) = state.live_after(seen).next() {
            deferred.graph().enrol_for_store(&next.owner);
        }
    }

    fn remove_prepared_reader(&self, txn: &Txn, deferred: &mut Deferred) {
        let mut state = self.edit();
        state.contention().prepared_readers.remove(txn.age());
        if !state.has_prepared_readers() {
            state.wake_next(&mut deferred.wakers);
        }
    }
}

impl<T: Data> State<T> {
    #[inline]
    pub(super) fn has_prepared_readers(&self) -> bool {
        self.contention.as_ref().is_some_and(|contention| !contention.prepared_readers.is_empty())
    }

    fn prepared_readers(&self) -> impl Iterator<Item = &Arc<Txn>> {
        self.contention.iter().flat_map(|contention| contention.prepared_readers.values())
    }

    /// Puts a first write behind the prepared readers. A block waits for them at its commit. A call
    /// outside any block cannot wait once it has written, so it waits now.
    pub(super) fn meet_prepared_readers(
        &self,
        log: &TxnLog,
        deferred: &mut Deferred,
    ) -> Option<Conflict> {
        let reader = self.prepared_readers().next()?;
        match log.kind {
            TxnKind::Block => _ = deferred.graph().enrol_for_store(&log.txn),
            TxnKind::Standalone => {
                return Some(Conflict::Wait(
                    reader.clone(),
                    WaitReason::Variable(AccessMode::Write),
                ));
            }
            // A manual commit is refused if the readers are still there by then.
            TxnKind::Manual => {}
        }
        None
    }
}
