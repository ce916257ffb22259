//! What a store can do with the clusters that it has been given.
//!
//! A store must commit a cluster only after the earlier ones on which the cluster may depend.

use super::cascade::Aborted;
use super::cluster::{complete, pass_commit_point};
use super::steps::transition_all;
use crate::Error;
use crate::txn::state::{
    AbortCause, Deferred, Member, Phase, Prepared, RerunCause, StoreUse, Subject, Suspension, Txn,
    VersionId,
};
use crate::util::metric;

impl Prepared {
    /// False once the cluster has been aborted, as with an earlier one that it depends on.
    pub(crate) fn is_live(&self) -> bool {
        self.members.iter().all(|member| member.txn.is_prepared())
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = &Txn> {
        self.members.iter().map(|member| &*member.txn)
    }

    /// Whether a member has used a variable that has since been invalidated. Needs the graph's lock.
    pub(crate) fn is_outdated(&self) -> bool {
        self.members.iter().any(|member| {
            member.txn.parking.lock().log.as_ref().is_some_and(|log| {
                let (read, written) = (log.reads.iter(), log.writes.iter());
                let mut used = read.map(|read| &read.var).chain(written.map(|write| &write.var));
                used.any(|var| var.committed_version() == VersionId::INVALIDATED)
            })
        })
    }

    /// Commits the cluster in memory, now that it is durable. Does nothing if it has been aborted.
    pub(crate) fn commit(&self, deferred: &mut Deferred) {
        deferred.graph();
        if self.is_live() {
            let logs: Vec<_> = self.members.iter().filter_map(|m| m.txn.borrow_log()).collect();
            debug_assert_eq!(logs.len(), self.members.len());
            transition_all(&logs, Phase::Prepared, Phase::Clustered);
            pass_commit_point(&logs);
            complete(logs, self.time, deferred);
        }
    }

    /// Has the blocks of `clusters` run again, since they have used stale rows.
    pub(crate) fn rerun<'a>(clusters: impl IntoIterator<Item = &'a Self>, deferred: &mut Deferred) {
        Self::abort(
            clusters,
            |_| AbortCause::new(RerunCause::Conflict, Subject::StaleRow(None)),
            deferred,
        );
    }

    /// Has the blocks run again. Those that have changed the store first await a `suspension` each.
    pub(crate) fn postpone(&self, suspension: impl Fn() -> Suspension, deferred: &mut Deferred) {
        deferred.graph();
        let writers = self.members.iter().filter(|member| member.store_use == StoreUse::Changes);
        for Member { txn, .. } in writers.filter(|member| member.txn.is_prepared()) {
            if let Some(log) = &mut txn.parking.lock().log {
                log.set_suspension(suspension());
            }
        }
        Self::abort([self], |_| AbortCause::withdrawn(), deferred);
    }

    /// Ends with `error` the blocks of `clusters` that have needed the store. The others run again.
    pub(crate) fn fail<'a>(
        clusters: impl IntoIterator<Item = &'a Self>,
        error: &Error,
        deferred: &mut Deferred,
    ) {
        let cause = |member: &Member| match (member.store_use, error) {
            (StoreUse::None, _) => AbortCause::withdrawn(),
            (StoreUse::Reads, Error::InDoubt(why)) => AbortCause::fatal(Error::Store(why.clone())),
            _ => AbortCause::fatal(error.clone()),
        };
        let mut failed = 0;
        let clusters = clusters.into_iter().inspect(|next| failed += u64::from(next.is_live()));
        Self::abort(clusters, cause, deferred);
        let error = error.clone();
        deferred.later(move || metric::count_store_errors(&error, failed));
    }

    /// Aborts every member with its own cause, before any abort can spread to it from another.
    fn abort<'a>(
        clusters: impl IntoIterator<Item = &'a Self>,
        cause: impl Fn(&Member) -> AbortCause,
        deferred: &mut Deferred,
    ) {
        let ((graph, rollbacks), mut aborted) = (deferred.graph_and_rollbacks(), Aborted::new());
        for member in clusters.into_iter().flat_map(|cluster| &cluster.members) {
            if member.txn.try_transition(Phase::Prepared, Phase::Ended) {
                graph.abort_one(&member.txn, &cause(member), &mut aborted, rollbacks);
            }
        }
        graph.spread(aborted, rollbacks);
    }
}

impl Deferred {
    /// Lets a prepared block be aborted if it has only read, and no block depends on it. The store's
    /// decision on such a block changes nothing.
    pub(in crate::txn) fn unprepare_reader(&mut self, txn: &Txn) {
        let graph = self.graph();
        let is_followed =
            graph.node_of(txn).is_some_and(|at| !graph.nodes[at].dependents.is_empty());
        let mut parking = txn.parking.lock();
        let only_reads = parking.log.as_ref().is_some_and(|log| {
            !log.flags.has_changed_store && log.writes.is_empty() && log.mail.is_empty()
        });
        if only_reads && !is_followed && txn.try_transition(Phase::Prepared, Phase::Ended) {
            parking.was_prepared = false;
        }
    }
}
