//! The cluster search: Tarjan's algorithm over ended transactions, without recursion.
//!
//! A search stops at the first running transaction that it meets, or at the first component that
//! it completes. That component depends on nothing else but prepared blocks, so it is a cluster.
//! Deciding a cluster queues its dependents, so components commit in the order of Tarjan's algorithm.

use super::cluster::commit_cluster;
use crate::txn::state::{Deferred, Graph, Marks, NodeId, Phase, Txn};
use crate::util::sync::Arc;

/// The result of one search.
enum Found {
    /// A complete component. Its members are on the stack, from this index up.
    Cluster(usize),
    /// A running transaction that must end first.
    Blocker(Arc<Txn>),
}

/// Commits a cluster that `node` belongs to or depends on, if one is complete.
pub(in crate::txn) fn try_commit(node: NodeId, deferred: &mut Deferred) {
    let graph = deferred.graph();
    match graph.search_from(node) {
        Found::Cluster(start) => {
            let stack = std::mem::take(&mut graph.search.stack);
            commit_cluster(&stack[start..], deferred);
            deferred.graph().search.stack = stack;
        }
        // An ended block now waits for `txn`, which may have closed a cycle of waits.
        Found::Blocker(txn) => txn.break_cycles_if_blocked(deferred),
    }
}

impl Graph {
    fn search_from(&mut self, start: NodeId) -> Found {
        let id = self.search.next_id();
        self.search.stack.clear();
        self.search.path.clear();
        self.descend(start, id);
        while let Some(&mut (node, ref mut left)) = self.search.path.last_mut() {
            let entry = &mut self.nodes[node];
            let Some(fewer) = left.checked_sub(1) else {
                let Marks { index, low, .. } = entry.search;
                if low == index {
                    return Found::Cluster(index);
                }
                self.search.path.pop();
                self.step_past(low);
                continue;
            };
            *left = fewer;
            if entry.search.cursor >= entry.dependencies.len() {
                entry.search.cursor = 0;
            }
            let edge = entry.dependencies[entry.search.cursor];
            let next = self.edge(edge).to;
            if self.nodes[next].search.visited_in == id {
                self.step_past(self.nodes[next].search.index);
            } else if self.nodes[next].preparation.is_some() {
                self.step_past(usize::MAX);
            } else if let Some(blocker) = self.blocker_at(next).cloned() {
                // The innermost node need not remember a blocker that it depends on directly.
                let is_direct = blocker.id() == self.nodes[next].txn.id();
                for &(waiting, _) in
                    &self.search.path[..self.search.path.len() - usize::from(is_direct)]
                {
                    self.nodes[waiting].search.blocker = Some((blocker.clone(), self.search.epoch));
                }
                return Found::Blocker(blocker);
            } else {
                self.descend(next, id);
            }
        }
        unreachable!("the starting node completes a component")
    }

    /// Pushes `node` on Tarjan's stack, and on the path of nodes being explored.
    fn descend(&mut self, node: NodeId, search: u64) {
        let entry = &mut self.nodes[node];
        entry.search.visited_in = search;
        entry.search.index = self.search.stack.len();
        entry.search.low = entry.search.index;
        self.search.stack.push(node);
        self.search.path.push((node, entry.dependencies.len()));
    }

    /// Moves the innermost node on to its next dependency. `low` is the low-link of the last one.
    fn step_past(&mut self, low: usize) {
        if let Some(&(node, _)) = self.search.path.last() {
            let marks = &mut self.nodes[node].search;
            marks.low = marks.low.min(low);
            marks.cursor += 1;
        }
    }

    /// The running transaction that `node` is, or is known to wait for.
    fn blocker_at(&self, node: NodeId) -> Option<&Arc<Txn>> {
        let entry = &self.nodes[node];
        if entry.txn.phase() != Phase::Ended {
            return Some(&entry.txn);
        }
        let (blocker, epoch) = entry.search.blocker.as_ref()?;
        (*epoch == self.search.epoch && blocker.phase() == Phase::Running).then_some(blocker)
    }
}
