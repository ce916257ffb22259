//! How an abort spreads through the dependency graph.

use smallvec::SmallVec;

use crate::txn::state::{
    Abort, AbortCause, Deferred, Dependency, EdgeId, Graph, NodeId, Phase, RerunCause, Rollbacks,
    Route, Txn,
};
use crate::util::sync::Arc;

/// Aborted blocks whose dependents are still to be aborted, each with the cause for those.
pub(super) type Aborted = SmallVec<[(NodeId, AbortCause); 2]>;

impl Graph {
    /// Aborts `txn` and all that depend on it, unless it is too late.
    pub(in crate::txn) fn abort(
        &mut self,
        txn: &Arc<Txn>,
        cause: &AbortCause,
        rollbacks: &mut Rollbacks,
    ) -> bool {
        let mut aborted = Aborted::new();
        let is_aborted = self.abort_one(txn, cause, &mut aborted, rollbacks);
        self.spread(aborted, rollbacks);
        is_aborted
    }

    /// Aborts `txn` alone. The caller must `spread` the abort before it unlocks the graph.
    pub(super) fn abort_one(
        &self,
        txn: &Arc<Txn>,
        cause: &AbortCause,
        aborted: &mut Aborted,
        rollbacks: &mut Rollbacks,
    ) -> bool {
        let Abort::Done(log) = txn.try_abort(cause, true) else {
            return false;
        };
        rollbacks.to_roll_back.extend(log);
        aborted.extend(self.node_of(txn).map(|node| (node, cause.passed_on())));
        true
    }

    /// Aborts all that depend on the `aborted` blocks, directly or not, and removes their nodes.
    pub(super) fn spread(&mut self, mut aborted: Aborted, rollbacks: &mut Rollbacks) {
        while let Some((node, cause)) = aborted.pop() {
            while let Some(&edge) = self.nodes[node].dependents.last() {
                let Some((dependent, cause)) = self.break_edge(edge, &cause) else {
                    continue;
                };
                if dependent.is_prepared() {
                    // A prepared block depends only on prepared ones, so this abort is the store's.
                    dependent.try_transition(Phase::Prepared, Phase::Ended);
                }
                self.abort_one(&dependent, &cause, &mut aborted, rollbacks);
            }
            self.remove(node);
        }
    }

    /// Cuts an edge whose message or value is undone. Returns the dependent if it must be aborted.
    fn break_edge(&mut self, id: EdgeId, cause: &AbortCause) -> Option<(Arc<Txn>, AbortCause)> {
        let edge = self.cut(id);
        let cause = match edge.on {
            Dependency::Order(_) if self.nodes[edge.from].preparation.is_none() => {
                self.search.forget_blockers();
                self.mark_ready(edge.from);
                return None;
            }
            Dependency::Value(var, version_id, _) if edge.soft => {
                self.forgotten.push((var, version_id));
                return None;
            }
            Dependency::Value(_, _, variable) if !cause.defeat => AbortCause::value_gone(variable),
            _ => cause.clone(),
        };
        Some((self.nodes[edge.from].txn.clone(), cause))
    }
}

impl Deferred {
    /// Breaks those dependencies on `txn` that `undone` accepts, though `txn` itself lives on.
    pub(crate) fn withdraw(&mut self, txn: &Txn, undone: impl Fn(&Dependency) -> bool) {
        self.withdraw_with(txn, &AbortCause::withdrawn(), undone);
    }

    /// Like `withdraw`, with the cause for the dependents that are aborted.
    pub(in crate::txn) fn withdraw_with(
        &mut self,
        txn: &Txn,
        cause: &AbortCause,
        undone: impl Fn(&Dependency) -> bool,
    ) {
        let (graph, rollbacks) = self.graph_and_rollbacks();
        let Some(node) = graph.node_of(txn) else {
            return;
        };
        let mut edges = graph.nodes[node].dependents.clone();
        edges.retain(|edge| undone(&graph.edge(*edge).on));
        let txn = graph.nodes[node].txn.clone();
        // All the edges are cut before any abort, which could remove the remaining ones.
        let broken = edges.into_iter().map(|edge| graph.break_edge(edge, cause));
        for (dependent, cause) in broken.flatten().collect::<Vec<_>>() {
            // A block that would fall with a stranger stands on a chain between that one and its
            // partner. It must not come back to the same place.
            if !graph.are_linked(&txn, &dependent)
                && graph.reaches(&txn, &dependent, Route::Any) == Some(true)
            {
                let cause = AbortCause::new(RerunCause::Bystander, cause.subject.clone());
                graph.abort(&txn, &cause, rollbacks);
            }
            graph.abort(&dependent, &cause, rollbacks);
        }
    }
}
