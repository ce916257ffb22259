//! Variables that stand for something in a store, and so can turn out to be wrong.

use super::TVar;
use crate::txn::{AbortCause, Deferred, Read, RerunCause, Txn, Variable, VersionId, context};
use crate::util::sync::Arc;

impl<T: Clone + Send + Sync + 'static> TVar<T> {
    /// The state of a transactor that has been loaded from a store.
    pub(crate) fn of_stored_transactor(state: T, name: &'static str) -> Self {
        let tvar = Self::remade(state).named(name);
        tvar.var.lock().is_transactor = true;
        tvar
    }

    /// Makes every read of the variable stale, aborts the blocks that have written or watch it, and
    /// tells `lost` of each. The caller aborts the prepared ones, before it unlocks the graph.
    ///
    /// Whoever uses the variable must ask `is_invalidated` after each access.
    pub(crate) fn invalidate(&self, lost: &mut dyn FnMut(&Txn), deferred: &mut Deferred) {
        deferred.graph();
        let state = self.var.edit();
        state.set_committed_version(VersionId::INVALIDATED);
        state.announce();
        let watchers = state.contention.iter().flat_map(|contention| contention.watchers.values());
        let writers = state.versions.iter().map(|version| &version.owner);
        let users: Vec<_> = writers.chain(watchers.map(|watcher| &watcher.txn)).cloned().collect();
        let cause = AbortCause::new(RerunCause::Conflict, state.subject().into_stale());
        drop(state);
        for txn in users {
            if !txn.phase().is_finished() {
                lost(&txn);
                deferred.abort(&txn, &cause);
            }
            deferred.drop_later(txn);
        }
    }

    /// Has `reader` aborted by the first commit of a write. Nobody may have written it yet.
    pub(crate) fn add_watcher(&self, reader: &Arc<Txn>) {
        self.var.watch(reader, self.var.committed_version(), false);
    }

    /// Whether a block has written it, and has yet to commit or roll back.
    pub(crate) fn has_writers(&self) -> bool {
        !self.var.lock().versions.is_empty()
    }

    /// Has the current block woken from `retry` once the variable is invalidated. It is no read, so a
    /// block that does not retry is not aborted for it. Gives false if that has happened already.
    pub(crate) fn wake_on_invalidation(&self) -> bool {
        let read = Read { var: self.var.clone(), seen: self.var.committed_version() };
        let is_valid = read.seen != VersionId::INVALIDATED;
        context::with(|log| log.filter(|_| is_valid).map(|log| log.note_read_for_retry(read)));
        is_valid
    }

    #[inline]
    pub(crate) fn is_invalidated(&self) -> bool {
        self.var.committed_version() == VersionId::INVALIDATED
    }

    /// Whether the variable has another handle, or an unfinished block has touched it.
    pub(crate) fn is_in_use(&self) -> bool {
        Arc::strong_count(&self.var) > 1
    }

    /// The cause with which to abort a block that has found the variable invalidated.
    pub(crate) fn cause_of_invalidation(&self) -> AbortCause {
        AbortCause::new(RerunCause::Conflict, self.var.lock().subject().into_stale())
    }
}
