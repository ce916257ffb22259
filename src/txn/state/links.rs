//! Which transactions are linked by pending messages.
//!
//! Links form a union-find forest and are never taken apart. Two blocks may so count as linked
//! after the block between them has gone, which only lets one use a value instead of waiting.

use std::collections::BTreeSet;
use std::sync::OnceLock;

use smallvec::SmallVec;

use super::{Graph, NodeId, Txn};
use crate::util::sync::{Arc, AtomicUsize, Mutex, Relaxed};
use crate::util::wait_queue::WaitQueue;

/// The largest group whose members `few_partners` lists.
const FEW: usize = 8;

/// A node of the union-find forest. A root stands for one set of linked transactions.
pub(crate) struct Group {
    parent: OnceLock<Arc<Group>>,
    /// Merging the smaller into the larger keeps the path to the root logarithmic.
    size: AtomicUsize,
    pub(in crate::txn) lock: Mutex<GroupLock>,
}

/// Lets one block of a group at a time use variables, once they have lost to each other.
#[derive(Default)]
pub(in crate::txn) struct GroupLock {
    pub(in crate::txn) holder: Option<Arc<Txn>>,
    pub(in crate::txn) queue: WaitQueue<GroupWaiter>,
    /// The tickets of operations that may go on. They stay taken until their owners come to leave, or
    /// an owner would remove a later operation of its block that had got the same number.
    pub(in crate::txn) admitted: BTreeSet<u64>,
}

/// A block in the queue of a `GroupLock`.
pub(in crate::txn) struct GroupWaiter {
    pub(in crate::txn) txn: Arc<Txn>,
    /// A block that must end, or wait for a partner, before this one may have the lock.
    pub(in crate::txn) behind: Option<Arc<Txn>>,
}

impl Group {
    /// The group that this one has been merged into.
    pub(in crate::txn) fn parent(&self) -> Option<&Self> {
        self.parent.get().map(|parent| &**parent)
    }

    /// The holder of the lock keeps it, or the block that it has just sent to could get ahead of it.
    fn merge_into(&self, parent: &Arc<Self>) {
        // Under this lock, so that a holder either has released it or will find the parent.
        let lock = self.lock.lock();
        self.parent.get_or_init(|| parent.clone());
        if let Some(holder) = &lock.holder {
            parent.lock.lock().holder.get_or_insert_with(|| holder.clone());
        }
    }
}

fn root(mut group: &Arc<Group>) -> &Arc<Group> {
    while let Some(parent) = group.parent.get() {
        group = parent;
    }
    group
}

impl Graph {
    pub(in crate::txn) fn group_of(&self, txn: &Txn) -> Option<&Arc<Group>> {
        Some(root(self.nodes[self.node_of(txn)?].group.as_ref()?))
    }

    /// Whether a pending message or a barrier has joined `txn` to another transaction.
    pub(crate) fn has_links(&self, txn: &Txn) -> bool {
        self.group_of(txn).is_some()
    }

    pub(crate) fn are_linked(&self, one: &Txn, other: &Txn) -> bool {
        let groups = self.group_of(one).zip(self.group_of(other));
        groups.is_some_and(|(one, other)| Arc::ptr_eq(one, other))
    }

    /// All the transactions that are linked to `txn`, if they are few and edges lead to them all.
    pub(crate) fn few_partners(&self, txn: &Txn) -> Option<impl Iterator<Item = &Txn>> {
        let size = self.group_of(txn).map_or(1, |group| group.size.load(Relaxed));
        let mut found =
            SmallVec::<[NodeId; FEW]>::from_elem(self.node_of(txn).filter(|_| size <= FEW)?, 1);
        let mut next = 0;
        while let Some(node) = found.get(next).map(|&node| &self.nodes[node]) {
            next += 1;
            let edges = node
                .dependencies
                .iter()
                .chain(&node.dependents)
                .take(2 * FEW)
                .map(|&id| self.edge(id));
            for end in
                edges.filter(|edge| !edge.on.is_chain()).flat_map(|edge| [edge.from, edge.to])
            {
                if !found.contains(&end) {
                    found.push(end);
                }
            }
        }
        (found.len() == size).then(|| found.into_iter().skip(1).map(|node| &*self.nodes[node].txn))
    }

    /// Merges the groups of two nodes.
    pub(in crate::txn) fn link(&mut self, one: NodeId, other: NodeId) {
        let group = |node: NodeId| self.nodes[node].group.as_ref().map(root);
        let (joined, added) = match (group(one), group(other)) {
            (Some(one), Some(other)) if Arc::ptr_eq(one, other) => return,
            (Some(one), Some(other)) => {
                let swap = one.size.load(Relaxed) < other.size.load(Relaxed);
                let (large, small) = if swap { (other, one) } else { (one, other) };
                small.merge_into(large);
                (large.clone(), small.size.load(Relaxed))
            }
            (Some(group), None) | (None, Some(group)) => (group.clone(), 1),
            (None, None) => {
                let group = Group {
                    parent: OnceLock::new(),
                    size: AtomicUsize::new(0),
                    lock: Mutex::new(GroupLock::default()),
                };
                (Arc::new(group), 2)
            }
        };
        joined.size.store(joined.size.load(Relaxed) + added, Relaxed);
        self.nodes[one].group.get_or_insert_with(|| joined.clone());
        self.nodes[other].group.get_or_insert(joined);
    }
}
