//! The dependency graph: who has taken whose pending messages and tentative values.

use std::collections::VecDeque;

use slab::Slab;
use smallvec::SmallVec;

use super::{CommitSink, Group, Marks, Phase, ScopeId, Search, Subject, Txn, VarId, VersionId};
use crate::txn::tuning::tuning;
use crate::util::sync::{Arc, GlobalGuard, GlobalMutex, Relaxed, global};

global! {
    static GRAPH: GlobalMutex<Graph> = GlobalMutex::new(Graph::new());
}

/// A graph that has all but emptied gives up its memory, if it has room for more than this.
const KEPT_CAPACITY: usize = 4096;

pub(in crate::txn) fn lock() -> GlobalGuard<'static, Graph> {
    GRAPH.lock()
}

pub(in crate::txn) type NodeId = usize;
pub(in crate::txn) type EdgeId = u32;

/// Why one transaction cannot commit before another.
#[derive(Clone)]
pub(crate) enum Dependency {
    /// On a pending message, which the other transaction sent in this scope.
    Message(ScopeId),
    /// On a tentative value.
    Value(VarId, VersionId, Subject),
    /// On the order of commits alone. An undecided dependent survives the other's abort.
    Order(VarId),
    /// On a prepared block that has handled the previous message of the same server.
    Sequence,
}

/// Which edges a path may use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    Any,
    /// Only edges that are not messages.
    Chains,
    Messages,
}

impl Route {
    fn allows(self, dependency: &Dependency) -> bool {
        match self {
            Self::Any => true,
            Self::Chains => dependency.is_chain(),
            Self::Messages => !dependency.is_chain(),
        }
    }
}

/// The transaction at `from` depends on the one at `to`.
pub(in crate::txn) struct Edge {
    pub(in crate::txn) from: NodeId,
    pub(in crate::txn) to: NodeId,
    /// The edge's indexes in the `dependencies` of `from` and the `dependents` of `to`.
    from_index: usize,
    to_index: usize,
    /// The dependent's scope.
    pub(in crate::txn) scope: ScopeId,
    pub(in crate::txn) on: Dependency,
    /// The dependent is rolling `scope` back. If that undoes the value too, the dependent forgets the
    /// read instead of being aborted.
    pub(in crate::txn) soft: bool,
    /// `confirm_source` has found that the dependent's reads fit with the other's values. Taking a
    /// value on a chain checks nothing.
    confirmed: bool,
}

/// A transaction in the graph.
pub(in crate::txn) struct Node {
    pub(in crate::txn) txn: Arc<Txn>,
    pub(in crate::txn) dependencies: SmallVec<[EdgeId; 4]>,
    pub(in crate::txn) dependents: SmallVec<[EdgeId; 4]>,
    /// The transactions that this one is linked to by messages, if any.
    pub(in crate::txn) group: Option<Arc<Group>>,
    pub(in crate::txn) search: Marks,
    /// Whether the transaction may have no serial order with its sources. `None` until another block
    /// reads its values.
    pub(in crate::txn) may_be_unordered: Option<bool>,
    /// The group for whose lock the transaction has last queued.
    pub(in crate::txn) queued_in: Option<Arc<Group>>,
    pub(in crate::txn) preparation: Option<Preparation>,
    /// The node is in `Graph::ready`.
    queued: bool,
}

/// What the members of a prepared cluster have in common.
#[derive(Clone)]
pub(in crate::txn) struct Preparation {
    pub(in crate::txn) sink: Arc<dyn CommitSink>,
    /// The logical time that the cluster's commit will have.
    pub(in crate::txn) time: u64,
    /// `load` could miss a write of this cluster, or of an earlier one. So no block that overwrites
    /// the cluster's reads may commit first.
    pub(in crate::txn) guards_reads: bool,
}

/// The dependency graph. The process has one, behind the global lock that `Deferred::graph` takes.
pub(crate) struct Graph {
    pub(in crate::txn) nodes: Slab<Node>,
    pub(in crate::txn) edges: Slab<Edge>,
    /// Ended transactions that may now be able to commit.
    ready: VecDeque<NodeId>,
    /// The reads whose soft edges have been cut.
    pub(in crate::txn) forgotten: Vec<(VarId, VersionId)>,
    pub(in crate::txn) search: Search,
}

impl Graph {
    const fn new() -> Self {
        Self {
            nodes: Slab::new(),
            edges: Slab::new(),
            ready: VecDeque::new(),
            forgotten: Vec::new(),
            search: Search::new(),
        }
    }

    #[inline]
    pub(in crate::txn) fn node_of(&self, txn: &Txn) -> Option<NodeId> {
        let id = txn.node.load(Relaxed) as usize;
        (self.nodes.get(id)?.txn.id() == txn.id()).then_some(id)
    }

    pub(in crate::txn) fn edge(&self, id: EdgeId) -> &Edge {
        &self.edges[id as usize]
    }

    pub(in crate::txn) fn dependencies(&self, node: NodeId) -> impl Iterator<Item = &Edge> {
        self.nodes[node].dependencies.iter().map(|&id| self.edge(id))
    }

    /// Gives `txn` a node, unless it has finished.
    #[inline]
    pub(in crate::txn) fn enrol(&mut self, txn: &Arc<Txn>) -> Option<NodeId> {
        txn.mark_may_have_partners();
        self.node_of(txn).or_else(|| self.add_node(txn, false))
    }

    /// Like `enrol`, for a transaction that has to do only with a store, or with prepared blocks.
    pub(crate) fn enrol_for_store(&mut self, txn: &Arc<Txn>) -> Option<NodeId> {
        self.node_of(txn).or_else(|| self.add_node(txn, true))
    }

    fn add_node(&mut self, txn: &Arc<Txn>, is_store_only: bool) -> Option<NodeId> {
        if txn.enter_graph(is_store_only).is_finished() {
            return None;
        }
        let node = self.nodes.insert(Node {
            txn: txn.clone(),
            dependencies: SmallVec::new(),
            dependents: SmallVec::new(),
            group: None,
            search: Marks::default(),
            may_be_unordered: None,
            queued_in: None,
            preparation: None,
            queued: false,
        });
        txn.node.store(node as u32, Relaxed);
        Some(node)
    }

    /// Enrols `txn`, and returns its phase. If that phase can be followed, it stays so until the
    /// graph is unlocked.
    pub(crate) fn pin(&mut self, txn: &Arc<Txn>) -> Phase {
        self.enrol(txn);
        txn.phase()
    }

    /// Makes `txn`, in `scope`, depend on `other`. Does nothing if either has finished, so the
    /// caller pins `other` first.
    pub(crate) fn depend(
        &mut self,
        txn: &Arc<Txn>,
        scope: ScopeId,
        other: &Arc<Txn>,
        on: Dependency,
    ) {
        let is_store_only = other.is_prepared() && on.is_chain();
        let from = if is_store_only { self.enrol_for_store(txn) } else { self.enrol(txn) };
        let (Some(from), Some(to)) = (from, self.enrol(other)) else {
            return;
        };
        let mut recent = self.nodes[from].dependencies.iter().rev().take(4);
        let repeats = |edge: &Edge| edge.to == to && edge.scope == scope && edge.on.is_same(&on);
        if from == to || recent.any(|&id| repeats(self.edge(id))) {
            return;
        }
        if matches!(on, Dependency::Message(_)) {
            self.link(from, to);
        }
        let id = self.edges.insert(Edge {
            from,
            to,
            from_index: self.nodes[from].dependencies.len(),
            to_index: self.nodes[to].dependents.len(),
            scope,
            on,
            soft: false,
            confirmed: false,
        }) as EdgeId;
        self.nodes[from].dependencies.push(id);
        self.nodes[to].dependents.push(id);
    }

    /// Removes an edge, in constant time.
    #[inline]
    pub(in crate::txn) fn cut(&mut self, id: EdgeId) -> Edge {
        let edge = self.edges.remove(id as usize);
        let dependencies = &mut self.nodes[edge.from].dependencies;
        dependencies.swap_remove(edge.from_index);
        if let Some(&moved) = dependencies.get(edge.from_index) {
            self.edges[moved as usize].from_index = edge.from_index;
        }
        let dependents = &mut self.nodes[edge.to].dependents;
        dependents.swap_remove(edge.to_index);
        if let Some(&moved) = dependents.get(edge.to_index) {
            self.edges[moved as usize].to_index = edge.to_index;
        }
        edge
    }

    /// Queues `node` for the cluster search, if its transaction has ended.
    pub(in crate::txn) fn mark_ready(&mut self, node: NodeId) {
        let entry = &mut self.nodes[node];
        if entry.txn.phase() == Phase::Ended && !std::mem::replace(&mut entry.queued, true) {
            self.ready.push_back(node);
        }
    }

    /// The next node for the cluster search. When there is none, gives back spare memory.
    #[inline]
    pub(in crate::txn) fn next_ready(&mut self) -> Option<NodeId> {
        while let Some(node) = self.ready.pop_front() {
            // Since it was queued, the node may have been removed and its number reused. Or it may have been
            // prepared, in a cluster that was found from another node.
            let is_due = |n: &mut Node| std::mem::take(&mut n.queued) && n.preparation.is_none();
            if self.nodes.get_mut(node).is_some_and(is_due) {
                return Some(node);
            }
        }
        let capacity = self.nodes.capacity().max(self.edges.capacity());
        if capacity > KEPT_CAPACITY + 8 * self.nodes.len().max(self.edges.len()) {
            self.shrink();
        }
        None
    }

    /// Renumbers the nodes and edges, so nobody may be holding a number.
    #[cold]
    fn shrink(&mut self) {
        let Self { nodes, edges, .. } = self;
        nodes.compact(|node, _, to| {
            node.txn.node.store(to as u32, Relaxed);
            node.dependencies.iter().for_each(|&id| edges[id as usize].from = to);
            node.dependents.iter().for_each(|&id| edges[id as usize].to = to);
            true
        });
        edges.compact(|edge, _, to| {
            nodes[edge.from].dependencies[edge.from_index] = to as EdgeId;
            nodes[edge.to].dependents[edge.to_index] = to as EdgeId;
            true
        });
        self.ready = VecDeque::new();
        self.search.shrink();
    }

    /// Removes a committed transaction, and queues its dependents for the cluster search.
    pub(in crate::txn) fn resolve(&mut self, txn: &Txn) -> Option<Arc<Txn>> {
        let node = self.node_of(txn)?;
        while let Some(&edge) = self.nodes[node].dependents.last() {
            let dependent = self.cut(edge).from;
            self.mark_ready(dependent);
        }
        Some(self.remove(node))
    }

    /// Removes a node that has no dependents left.
    pub(in crate::txn) fn remove(&mut self, node: NodeId) -> Arc<Txn> {
        while let Some(&edge) = self.nodes[node].dependencies.last() {
            self.cut(edge);
        }
        self.nodes.remove(node).txn
    }

    /// The time that the commit of `txn` will have, if it is prepared.
    pub(crate) fn prepared_at(&self, txn: &Txn) -> Option<u64> {
        Some(self.nodes[self.node_of(txn)?].preparation.as_ref()?.time)
    }

    /// Notes that the value which `txn` has just taken from `other` is checked against its earlier
    /// reads. Returns whether that has been done before, for another value of `other`'s.
    pub(in crate::txn) fn note_confirmed(&mut self, txn: &Txn, other: &Txn) -> bool {
        let (Some(from), Some(to)) = (self.node_of(txn), self.node_of(other)) else {
            return false;
        };
        let is_value = |edge: &Edge| edge.to == to && matches!(edge.on, Dependency::Value(..));
        let edges = self.nodes[from].dependencies.iter().rev().copied();
        let mut values = edges.filter(|&id| is_value(self.edge(id)));
        let latest = values.clone().next();
        let was_confirmed = values.any(|id| self.edge(id).confirmed);
        // Marking the latest edge keeps the next search short.
        latest.into_iter().for_each(|id| self.edges[id as usize].confirmed = true);
        was_confirmed
    }

    /// Whether `txn` depends on `other`, directly or not. `None` if the graph is too big to tell.
    pub(crate) fn reaches(&self, txn: &Txn, other: &Txn, route: Route) -> Option<bool> {
        let (Some(from), Some(to)) = (self.node_of(txn), self.node_of(other)) else {
            return Some(false);
        };
        if self.nodes[to].dependents.is_empty() {
            return Some(false);
        }
        let mut seen = SmallVec::<[NodeId; 16]>::from_elem(from, 1);
        let (mut next, mut budget) = (0, tuning().reach_budget);
        while let Some(&node) = seen.get(next) {
            next += 1;
            for edge in self.dependencies(node) {
                budget = budget.checked_sub(1)?;
                if !route.allows(&edge.on) {
                    continue;
                }
                if edge.to == to {
                    return Some(true);
                }
                // A prepared block depends on no undecided one.
                if !seen.contains(&edge.to) && self.nodes[edge.to].preparation.is_none() {
                    seen.push(edge.to);
                }
            }
        }
        Some(false)
    }

    /// Whether `txn` depends on `other` and not the other way round.
    pub(crate) fn depends_one_way(&self, txn: &Txn, other: &Txn) -> bool {
        self.reaches(txn, other, Route::Any) == Some(true)
            && self.reaches(other, txn, Route::Any) == Some(false)
    }
}

impl Dependency {
    /// Whether the dependency arises without a message, and so does not link the two transactions.
    pub(in crate::txn) fn is_chain(&self) -> bool {
        !matches!(self, Self::Message(_))
    }

    fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Message(a), Self::Message(b)) => a == b,
            (Self::Value(a, ..), Self::Value(b, ..)) | (Self::Order(a), Self::Order(b)) => a == b,
            _ => false,
        }
    }
}
