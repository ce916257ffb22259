//! The working memory of the searches for clusters and for waiting cycles, which the graph keeps.

use super::{Blocker, NodeId, Txn, Wait};
use crate::util::sync::Arc;

/// What searches leave on a node.
#[derive(Default)]
pub(in crate::txn) struct Marks {
    pub(in crate::txn) visited_in: u64,
    /// Its place on Tarjan's stack, and the lowest place that it reaches.
    pub(in crate::txn) index: usize,
    pub(in crate::txn) low: usize,
    /// The dependency at which the last search stopped. The next one starts there, so a hub
    /// whose partners end one by one is not scanned from the top each time.
    pub(in crate::txn) cursor: usize,
    /// The running transaction at which the last search through here stopped, and in which epoch.
    /// Without it, each member of a ring would walk the whole ring.
    pub(in crate::txn) blocker: Option<(Arc<Txn>, u64)>,
}

pub(in crate::txn) struct Search {
    pub(in crate::txn) searches: u64,
    pub(in crate::txn) epoch: u64,
    pub(in crate::txn) stack: Vec<NodeId>,
    /// The nodes being explored, each with how many of its dependencies are left.
    pub(in crate::txn) path: Vec<(NodeId, usize)>,
    pub(in crate::txn) trail: Option<Box<Trail>>,
}

impl Search {
    pub(in crate::txn) const fn new() -> Self {
        Self { searches: 0, epoch: 0, stack: Vec::new(), path: Vec::new(), trail: None }
    }

    /// A number that no earlier search of any kind has had.
    pub(in crate::txn) fn next_id(&mut self) -> u64 {
        self.searches += 1;
        self.searches
    }

    /// An ended transaction has lost a dependency and lives on, so it may be blocked no longer.
    pub(in crate::txn) fn forget_blockers(&mut self) {
        self.epoch += 1;
    }

    pub(in crate::txn) fn shrink(&mut self) {
        (self.stack, self.path) = (Vec::new(), Vec::new());
    }
}

/// A transaction that has to get somewhere, and why the search came to it.
pub(in crate::txn) struct Step {
    pub(in crate::txn) blocker: Blocker,
    pub(in crate::txn) previous: usize,
    /// Which of the waits the previous one is in. `None` if it depends on this one, or is this one.
    pub(in crate::txn) wait: Option<usize>,
}

/// The work of one search. It is kept for the next, which then allocates nothing.
#[derive(Default)]
pub(in crate::txn) struct Trail {
    pub(in crate::txn) steps: Vec<Step>,
    pub(in crate::txn) waits: Vec<Wait>,
    pub(in crate::txn) blockers: Vec<Blocker>,
}
