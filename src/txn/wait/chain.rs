//! An ended block's wait for the strangers ahead of it in a chain.

use crate::txn::state::{
    Awaited, Deferred, Edge, Graph, NodeId, Obstacle, Phase, Subject, TxnLog, WaitReason, Waiting,
};
use crate::util::sync::Arc;

struct Chain;

impl Graph {
    fn strangers_ahead(&self, node: NodeId) -> impl Iterator<Item = &Edge> {
        let is_linked =
            move |to: NodeId| self.are_linked(&self.nodes[node].txn, &self.nodes[to].txn);
        let chains = self.dependencies(node).filter(|edge| edge.on.is_chain());
        chains.filter(move |edge| self.nodes[edge.to].preparation.is_none() && !is_linked(edge.to))
    }

    /// One that has ended behind another stranger is only a follower, with a clock of its own.
    fn owns_chain(&self, node: NodeId) -> bool {
        self.nodes[node].txn.phase() != Phase::Ended || self.strangers_ahead(node).next().is_none()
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
        let edge = ahead.find(|edge| graph.owns_chain(edge.to))?;
        let txn = graph.nodes[edge.to].txn.clone();
        let over = waiter.variable_of(&edge.on).unwrap_or_default();
        Some(Obstacle::Block { patience: txn.patience(), txn, commits: 0, over })
    }
}

impl TxnLog {
    /// Whether an ended block may be in a chain.
    pub(in crate::txn) fn may_follow(&self) -> bool {
        self.flags.follows || !self.reads.is_empty()
    }

    /// Has the clock watch the strangers that an ended block follows, for as long as there are any.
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
                waiting.blame(self, &txn, patience);
            }
            waiting.keep();
        }
    }
}
