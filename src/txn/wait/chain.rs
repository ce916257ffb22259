//! An ended block's wait for the *strangers* ahead of it in a chain: writers that it is not linked to.

use crate::txn::state::{
    Awaited, Deferred, Edge, Graph, NodeId, Obstacle, Phase, Route, Subject, Txn, TxnLog,
    WaitReason, Waiting,
};
use crate::util::sync::Arc;

/// What such a block waits for. The graph says who is in the way, so this holds nothing.
struct Chain;

impl Graph {
    /// The edges from `node` to strangers that are not prepared yet.
    fn strangers_ahead(&self, node: NodeId) -> impl Iterator<Item = &Edge> {
        let is_linked =
            move |to: NodeId| self.are_linked(&self.nodes[node].txn, &self.nodes[to].txn);
        let chains = self.dependencies(node).filter(|edge| edge.on.is_chain());
        chains.filter(move |edge| self.nodes[edge.to].preparation.is_none() && !is_linked(edge.to))
    }

    /// Whether `node` is what holds `waiter` up. A block that has ended behind another stranger is not,
    /// and has a timer of its own for that one, unless the chains lead back to `waiter`.
    fn owns_chain(&self, node: NodeId, waiter: &Txn) -> bool {
        let txn = &self.nodes[node].txn;
        txn.phase() != Phase::Ended
            || self.strangers_ahead(node).next().is_none()
            || self.reaches(txn, waiter, Route::Chains) == Some(true)
    }
}

impl Awaited for Chain {
    fn subject(&self) -> Subject {
        Subject::Partner
    }

    fn obstacle(
        &self,
        _: WaitReason,
        waiter: &TxnLog,
        deferred: &mut Deferred,
    ) -> Option<Obstacle> {
        let graph = &*deferred.graph();
        let mut ahead = graph.strangers_ahead(graph.node_of(&waiter.txn)?);
        let edge = ahead.find(|edge| graph.owns_chain(edge.to, &waiter.txn))?;
        let txn = graph.nodes[edge.to].txn.clone();
        let over = waiter.variable_of(&edge.on).unwrap_or_default();
        let patience = txn.patience();
        Some(Obstacle::Block { txn, patience, commits: 0, over, is_behind_others: false })
    }
}

impl TxnLog {
    /// Whether an ended block may be in a chain.
    pub(in crate::txn) fn may_follow(&self) -> bool {
        self.flags.follows || !self.reads.is_empty()
    }

    /// Has the timer watch the strangers that an ended block follows, for as long as there are any.
    pub(in crate::txn) fn await_chain(&mut self, deferred: &mut Deferred) {
        let graph = &*deferred.graph();
        if graph.node_of(&self.txn).is_none_or(|node| graph.strangers_ahead(node).next().is_none())
        {
            return self.end_waits(deferred);
        }
        if self.scheduling.waits.iter().all(|wait| wait.reason != WaitReason::Chain) {
            let mut waiting = Waiting::default();
            waiting.note(self, WaitReason::Chain, || Arc::new(Chain));
            if let Some(Obstacle::Block { txn, patience, .. }) =
                Chain.obstacle(WaitReason::Chain, self, deferred)
            {
                waiting.note_holder(self, &txn, patience);
            }
            waiting.keep();
        }
    }
}
