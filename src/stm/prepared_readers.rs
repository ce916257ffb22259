//! The blocks that have read a variable and wait for a store.
//!
//! They are in the serial order already, but `load` does not show their writes yet. A later writer
//! of the variable must not show before them, so it commits after them, through the same store.
//! Readers are here only if there is such a write, their own or that of a block before them.

use super::admission::Admission;
use super::state::State;
use super::value::Data;
use super::var::Var;
use crate::txn::{Deferred, Txn, TxnKind, TxnLog, Use, VarId, VersionId, WaitReason};
use crate::util::sync::Arc;

impl<T: Data> Var<T> {
    /// Needs the graph's lock. A writer finds the reader here, or is found and brought under that lock.
    pub(super) fn add_prepared_reader(
        &self,
        txn: &Arc<Txn>,
        seen: VersionId,
        deferred: &mut Deferred,
    ) {
        let mut state = self.lock();
        let readers = &mut state.contention().prepared_readers;
        if readers.get(txn.age()).is_none() {
            readers.insert(txn.age(), txn.clone());
        }
        if let Some(next) = state.live_after(seen).next() {
            deferred.graph().enrol_aloof(&next.owner);
        }
    }

    pub(super) fn remove_prepared_reader(&self, txn: &Txn, deferred: &mut Deferred) {
        let mut state = self.edit();
        state.contention().prepared_readers.remove(txn.age());
        if !state.has_prepared_readers() {
            self.wake_next(&mut state, &mut deferred.wakers);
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

    /// For a first write. A call outside any block cannot wait once it has written, so it waits now.
    pub(super) fn meet_prepared_readers(
        &self,
        log: &TxnLog,
        deferred: &mut Deferred,
    ) -> Option<Admission> {
        let reader = self.prepared_readers().next()?;
        match log.kind {
            TxnKind::Block => _ = deferred.graph().enrol_aloof(&log.txn),
            TxnKind::Standalone => {
                return Some(Admission::Wait(reader.clone(), WaitReason::Variable(Use::Write)));
            }
            // It is refused if they are still there when it commits.
            TxnKind::Manual => {}
        }
        None
    }

    /// Only the first writer needs it, since the later ones follow that.
    pub(super) fn order_after_readers(&self, rank: VersionId, var: VarId, deferred: &mut Deferred) {
        if let Some(first) = self.versions.first().filter(|first| first.rank == rank) {
            deferred.graph().order_after(&first.owner, self.prepared_readers(), var);
        }
    }
}
