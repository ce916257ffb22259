//! The conflict graph that judges the steps of manual transactions.
//!
//! Only manual transactions have nodes. Real-time edges, and edges to and from blocks, are kept as
//! times: each node has a *floor*, the latest moment known to precede it, and a *ceiling*, the
//! earliest moment known to follow it. One node precedes another if its ceiling is at or below the
//! other's floor. A block counts as happening at the moment of its commit, so it needs no node,
//! and a million of them cost the graph nothing.

use std::collections::{BTreeMap, HashMap};
use std::sync::Weak;

use crate::txn::{AbortCause, Deferred, Txn, VarId, Variable, logical_clock};
use crate::util::sync::{AcqRel, Acquire, Arc, AtomicU64, Mutex, MutexGuard, Relaxed, global};

/// A manual reader is aborted once this many transactions have had to be ordered after it.
const MOST_FOLLOWERS: usize = 4096;

global! {
    static CONFLICTS: Mutex<ConflictGraph> = Mutex::new(ConflictGraph::new());
}

/// Locks the conflict graph, and first the dependency graph, which precedes it in the lock order.
pub(super) fn lock(deferred: &mut Deferred) -> MutexGuard<'static, ConflictGraph> {
    deferred.graph();
    CONFLICTS.lock()
}

/// The part of an open manual transaction that the variables it has read hold.
pub(super) struct ManualReader {
    pub(super) txn: Arc<Txn>,
    /// When a block first overwrote something that the transaction has read.
    ceiling: AtomicU64,
    /// How often blocks have done so.
    overwrites: AtomicU64,
}

impl ManualReader {
    /// Notes that a block overwrites a read at `time`. Returns whether the reader must now be
    /// aborted.
    pub(super) fn overtake(&self, time: u64) -> bool {
        self.ceiling.fetch_min(time, AcqRel);
        self.overwrites.fetch_add(1, Relaxed) == MOST_FOLLOWERS as u64
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct NodeKey(u64);

/// The kind of a step, which indexes the arrays in `Node`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    Read,
    Write,
}

/// Whether a node's transaction is still open.
enum NodeState {
    Open(Arc<ManualReader>),
    Ended { ceiling: u64, committed: bool },
}

/// One manual transaction. An ended one stays for as long as a cycle could come to include it.
struct Node {
    state: NodeState,
    /// The floor set by each kind of step. An abort takes back the floor of the writes.
    floors: [u64; 2],
    /// The variables touched by each kind of step. The `Weak` keeps their addresses from reuse.
    touched: [HashMap<VarId, Weak<dyn Variable>>; 2],
    /// The nodes that come after this one, each with the kind of its step that conflicted.
    successors: Vec<(NodeKey, Step)>,
    /// The last search that reached the node.
    reached_in: u64,
}

impl Node {
    fn floor(&self) -> u64 {
        self.floors[0].max(self.floors[1])
    }

    fn ceiling(&self) -> u64 {
        match &self.state {
            NodeState::Open(reader) => reader.ceiling.load(Acquire),
            NodeState::Ended { ceiling, .. } => *ceiling,
        }
    }

    fn reader(&self) -> Option<&Arc<ManualReader>> {
        match &self.state {
            NodeState::Open(reader) => Some(reader),
            NodeState::Ended { .. } => None,
        }
    }

    /// Whether another transaction's `step` on `var` must come after this node.
    fn conflicts_with(&self, step: Step, var: VarId) -> bool {
        let committed = matches!(self.state, NodeState::Ended { committed: true, .. });
        committed && self.touched[Step::Write as usize].contains_key(&var)
            || step == Step::Write && self.touched[Step::Read as usize].contains_key(&var)
    }
}

/// The order among manual transactions. The process has one.
pub(super) struct ConflictGraph {
    nodes: BTreeMap<NodeKey, Node>,
    next_key: u64,
    /// The number of the latest search.
    searches: u64,
    /// How many nodes are open.
    open: usize,
    /// How many nodes the last pruning left.
    kept: usize,
}

impl ConflictGraph {
    const fn new() -> Self {
        Self { nodes: BTreeMap::new(), next_key: 0, searches: 0, open: 0, kept: 0 }
    }

    pub(super) fn begin(&mut self, txn: &Arc<Txn>) -> (NodeKey, Arc<ManualReader>) {
        let reader = Arc::new(ManualReader {
            txn: txn.clone(),
            ceiling: AtomicU64::new(u64::MAX),
            overwrites: AtomicU64::new(0),
        });
        let node = Node {
            state: NodeState::Open(reader.clone()),
            floors: [logical_clock::open_manual(), 0],
            touched: Default::default(),
            successors: Vec::new(),
            reached_in: 0,
        };
        self.next_key += 1;
        self.open += 1;
        self.nodes.insert(NodeKey(self.next_key), node);
        (NodeKey(self.next_key), reader)
    }

    /// Adds a step, unless it would close a cycle. `floor` is when a block last conflicted with it.
    pub(super) fn try_step(
        &mut self,
        key: NodeKey,
        step: Step,
        var: &Arc<dyn Variable>,
        floor: u64,
    ) -> bool {
        self.close_aborted();
        let id = VarId::of(&**var);
        let others = self.nodes.iter().filter(|(other, _)| **other != key);
        let conflicting = others.filter(|(_, node)| node.conflicts_with(step, id));
        let predecessors: Vec<NodeKey> = conflicting.map(|(other, _)| *other).collect();
        if !self.stays_acyclic(key, &predecessors, floor) {
            return false;
        }
        let Some(node) = self.nodes.get_mut(&key) else {
            return false;
        };
        node.floors[step as usize] = node.floors[step as usize].max(floor);
        node.touched[step as usize].insert(id, Arc::downgrade(var));
        let lasting_floor = node.floors[Step::Read as usize];
        for predecessor in predecessors {
            if let Some(node) = self.nodes.get_mut(&predecessor)
                && node.ceiling() > lasting_floor
                && !node.successors.contains(&(key, step))
            {
                node.successors.push((key, step));
            }
        }
        true
    }

    /// Whether the transaction can commit, given that blocks read what it overwrites as late as
    /// `floor`.
    pub(super) fn certify(&mut self, key: NodeKey, floor: u64) -> bool {
        self.close_aborted();
        if let Some(node) = self.nodes.get_mut(&key) {
            node.floors[Step::Write as usize] = node.floors[Step::Write as usize].max(floor);
        }
        self.stays_acyclic(key, &[], 0)
    }

    /// Whether the node would be on no cycle if it came after `predecessors` and after `floor`.
    fn stays_acyclic(&mut self, key: NodeKey, predecessors: &[NodeKey], floor: u64) -> bool {
        let ceiling = self.mark_successors(&[key]);
        let reached = |key| self.nodes.get(key).is_some_and(|n| n.reached_in == self.searches);
        self.nodes.contains_key(&key)
            && floor < ceiling
            && !reached(&key)
            && !predecessors.iter().any(reached)
    }

    /// Marks every node that comes after one of `starts`. Returns the lowest ceiling among them all.
    fn mark_successors(&mut self, starts: &[NodeKey]) -> u64 {
        self.searches += 1;
        let mut to_expand = starts.to_vec();
        let (mut ceiling, mut swept) = (u64::MAX, u64::MAX);
        while !to_expand.is_empty() {
            while let Some(key) = to_expand.pop() {
                let Some(node) = self.nodes.get(&key) else {
                    continue;
                };
                ceiling = ceiling.min(node.ceiling());
                for (successor, _) in node.successors.clone() {
                    let node = self.nodes.get_mut(&successor);
                    if node.is_some_and(|n| {
                        std::mem::replace(&mut n.reached_in, self.searches) != self.searches
                    }) {
                        to_expand.push(successor);
                    }
                }
            }
            if ceiling < std::mem::replace(&mut swept, ceiling) {
                for (key, node) in &mut self.nodes {
                    if node.floor() >= ceiling && node.reached_in != self.searches {
                        node.reached_in = self.searches;
                        to_expand.push(*key);
                    }
                }
            }
        }
        ceiling
    }

    /// Ends a transaction, at `commit_time` or by abort, and prunes the graph.
    pub(super) fn end(&mut self, key: NodeKey, commit_time: Option<u64>, deferred: &mut Deferred) {
        self.close(key, commit_time);
        if self.open == 0 {
            self.nodes.clear();
            self.kept = 0;
        } else if self.nodes.len() > self.kept + self.kept / 4 + 16 {
            self.prune(deferred);
        }
    }

    /// Marks an open node as committed at `commit_time`, or as aborted.
    fn close(&mut self, key: NodeKey, commit_time: Option<u64>) {
        let Some(node) = self.nodes.get_mut(&key).filter(|n| n.reader().is_some()) else {
            return;
        };
        node.state = NodeState::Ended {
            ceiling: node.ceiling().min(commit_time.unwrap_or_else(logical_clock::advance)),
            committed: commit_time.is_some(),
        };
        self.open -= 1;
        logical_clock::close_manual();
        if commit_time.is_none() {
            // The reads stay: even an aborted transaction must have seen a consistent state.
            node.floors[Step::Write as usize] = 0;
            for node in self.nodes.values_mut() {
                node.successors.retain(|edge| *edge != (key, Step::Write));
            }
        }
    }

    fn open_nodes(&self) -> impl Iterator<Item = (NodeKey, &Node, &Arc<ManualReader>)> {
        self.nodes.iter().filter_map(|(key, node)| Some((*key, node, node.reader()?)))
    }

    /// Closes the nodes of transactions that blocks have aborted, and whose owners have yet to
    /// notice.
    fn close_aborted(&mut self) {
        let aborted = self.open_nodes().filter(|(_, _, reader)| reader.txn.is_aborted());
        for key in aborted.map(|(key, ..)| key).collect::<Vec<_>>() {
            self.close(key, None);
        }
    }

    /// Removes the ended nodes that no open one precedes, since no cycle can come to include them. If
    /// too many remain, aborts the oldest transaction that keeps them.
    fn prune(&mut self, deferred: &mut Deferred) {
        loop {
            self.close_aborted();
            let open: Vec<NodeKey> = self.open_nodes().map(|(key, ..)| key).collect();
            self.mark_successors(&open);
            self.nodes.retain(|_, n| n.reader().is_some() || n.reached_in == self.searches);
            self.kept = self.nodes.len();
            let pins = |node: &Node| !node.successors.is_empty() || node.ceiling() < u64::MAX;
            let oldest = self.open_nodes().find(|(_, node, _)| pins(node));
            match oldest.filter(|_| self.kept - self.open > MOST_FOLLOWERS) {
                Some((_, _, reader)) if deferred.abort(&reader.txn, &AbortCause::withdrawn()) => {}
                _ => return,
            }
        }
    }
}
