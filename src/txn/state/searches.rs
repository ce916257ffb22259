//! The working memory of the searches for clusters and for waiting cycles, which the graph keeps.

use super::{Blocker, NodeId, Txn, Wait};
use crate::util::sync::Arc;

/// What the cluster search leaves on a node.
#[derive(Default)]
pub(in crate::txn) struct Marks {
    /// The last search that reached the node.
    pub(in crate::txn) visited_in: u64,
    /// The node's index on Tarjan's stack.
    pub(in crate::txn) index: usize,
    /// The lowest index that the node reaches: its low-link.
    pub(in crate::txn) low: usize,
    /// The dependency at which the last search stopped. The next one starts there, so a hub
    /// whose partners end one by one is not scanned from the top each time.
    pub(in crate::txn) cursor: usize,
    /// The running transaction at which the last search through here stopped, and in which epoch.
    /// Without it, each member of a ring would walk the whole ring.
    pub(in crate::txn) blocker: Option<(Arc<Txn>, u64)>,
}

/// The state that searches share, kept so that they seldom allocate.
pub(in crate::txn) struct Search {
    pub(in crate::txn) searches: u64,
    /// A node's remembered blocker counts only in the epoch in which it was found.
    pub(in crate::txn) epoch: u64,
    /// Tarjan's stack.
    pub(in crate::txn) stack: Vec<NodeId>,
    /// The nodes being explored, each with how many of its dependencies are left.
    pub(in crate::txn) path: Vec<(NodeId, usize)>,
    /// Absent while a search for deadlocks is using it.
    pub(in crate::txn) cycles: Option<Box<CycleSearch>>,
}

impl Search {
    pub(in crate::txn) const fn new() -> Self {
        Self { searches: 0, epoch: 0, stack: Vec::new(), path: Vec::new(), cycles: None }
    }

    /// A number that no earlier search of any kind has had.
    pub(in crate::txn) fn next_id(&mut self) -> u64 {
        self.searches += 1;
        self.searches
    }

    /// Voids all remembered blockers, since an ended transaction has lost a dependency and lives on.
    pub(in crate::txn) fn forget_blockers(&mut self) {
        self.epoch += 1;
    }

    pub(in crate::txn) fn shrink(&mut self) {
        (self.stack, self.path) = (Vec::new(), Vec::new());
    }
}

/// A transaction that the search for deadlocks has reached, and by which edge.
pub(in crate::txn) struct Step {
    pub(in crate::txn) blocker: Blocker,
    /// The index of the step that waits for this one.
    pub(in crate::txn) previous: usize,
    /// The index of that step's wait. `None` if that step depends on this transaction, or is this
    /// transaction.
    pub(in crate::txn) wait: Option<usize>,
}

/// The working memory of one search for deadlocks.
#[derive(Default)]
pub(in crate::txn) struct CycleSearch {
    /// The breadth-first queue. Each step points back, so the last leads round a cycle that is found.
    pub(in crate::txn) steps: Vec<Step>,
    pub(in crate::txn) waits: Vec<Wait>,
    /// The blockers just found, before they become steps.
    pub(in crate::txn) blockers: Vec<Blocker>,
}
