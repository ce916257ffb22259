//! How an abort spreads through the dependency graph.

use smallvec::SmallVec;

use crate::sync::Arc;
use crate::txn::state::{Abort, Cause, Dependency, EdgeId, Effects, Fallout, Graph, Txn};

impl Graph {
    /// Aborts `txn` and all that depend on it, unless it is too late.
    pub(in crate::txn) fn abort(
        &mut self,
        txn: &Arc<Txn>,
        cause: &Cause,
        fallout: &mut Fallout,
    ) -> bool {
        let Abort::Done(log) = txn.try_abort(cause, true) else {
            return false;
        };
        fallout.doomed.extend(log);
        let mut fallen = SmallVec::<[_; 2]>::new();
        fallen.extend(self.node_of(txn).map(|node| (node, cause.passed_on())));
        while let Some((node, cause)) = fallen.pop() {
            while let Some(&edge) = self.nodes[node].dependents.last() {
                let Some((dependent, cause)) = self.break_edge(edge, &cause) else {
                    continue;
                };
                if let Abort::Done(log) = dependent.try_abort(&cause, true) {
                    fallout.doomed.extend(log);
                    fallen.extend(self.node_of(&dependent).map(|node| (node, cause)));
                }
            }
            self.remove(node);
        }
        true
    }

    /// Cuts an edge whose far end is undone. Returns the dependent if that must abort it.
    fn break_edge(&mut self, id: EdgeId, cause: &Cause) -> Option<(Arc<Txn>, Cause)> {
        let edge = self.cut(id);
        let cause = match edge.on {
            Dependency::Order(_) => {
                self.search.forget_blockers();
                self.mark_ready(edge.from);
                return None;
            }
            Dependency::Value(var, rank, _) if edge.soft => {
                self.forgotten.push((var, rank));
                return None;
            }
            Dependency::Value(_, _, variable) if !cause.defeat => Cause::value_gone(variable),
            Dependency::Value(..) | Dependency::Message(_) => cause.clone(),
        };
        Some((self.nodes[edge.from].txn.clone(), cause))
    }
}

impl Effects {
    /// Breaks those dependencies on `txn` that `undone` accepts, though `txn` itself lives on.
    pub(crate) fn withdraw(&mut self, txn: &Txn, undone: impl Fn(&Dependency) -> bool) {
        self.withdraw_with(txn, &Cause::withdrawn(), undone);
    }

    pub(in crate::txn) fn withdraw_with(
        &mut self,
        txn: &Txn,
        cause: &Cause,
        undone: impl Fn(&Dependency) -> bool,
    ) {
        let (graph, fallout) = self.graph_and_fallout();
        let Some(node) = graph.node_of(txn) else {
            return;
        };
        let mut edges = graph.nodes[node].dependents.clone();
        edges.retain(|edge| undone(&graph.edge(*edge).on));
        // All are cut before any abort, which could take the others away.
        let broken = edges.into_iter().map(|edge| graph.break_edge(edge, cause));
        for (dependent, cause) in broken.flatten().collect::<Vec<_>>() {
            graph.abort(&dependent, &cause, fallout);
        }
    }
}
