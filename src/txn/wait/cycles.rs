//! Finding waiting cycles.
//!
//! There is no standing wait-for graph. The last transaction of a cycle to park asks each thing
//! that it waits for who is in the way, then asks what those wait for, and so on.

use smallvec::SmallVec;

use super::standoff::{WaitForEdge, break_cycle};
use crate::txn::state::{Blocker, Deferred, Graph, Step, Trail, Txn, Until};
use crate::util::in_place::PushInPlace;
use crate::util::sync::{Arc, Relaxed};

const KEPT_STEPS: usize = 256;

/// Breaks every cycle of waits through `txn`, which others wait for `until` it gets that far.
pub(crate) fn break_cycles(txn: &Arc<Txn>, until: Until, deferred: &mut Deferred) {
    let mut trail = deferred.graph().search.trail.take().unwrap_or_default();
    loop {
        trail.steps.push(Step { blocker: Blocker::new(txn, until), previous: 0, wait: None });
        let again = trail.search(deferred.graph()) && trail.break_cycle(deferred);
        trail.steps.clear();
        while let Some(wait) = trail.waits.pop() {
            deferred.drop_later(wait.on);
        }
        if !again {
            break;
        }
    }
    if trail.steps.capacity().max(trail.waits.capacity()) <= KEPT_STEPS {
        deferred.graph().search.trail = Some(trail);
    }
}

/// Marks it, and says whether this search sees it for the first time.
fn visit(blocker: &Blocker, search: u64) -> bool {
    let mark = blocker.txn.mark.load(Relaxed);
    let seen = if mark >> 2 == search { mark & 0b11 } else { 0 };
    let bit = 1 << blocker.until as u64;
    blocker.txn.mark.store(search << 2 | seen | bit, Relaxed);
    seen & bit == 0
}

impl Trail {
    /// Extends the steps breadth first, until the last one is back at the first.
    fn search(&mut self, graph: &mut Graph) -> bool {
        let search = graph.search.next_id();
        visit(&self.steps[0].blocker, search);
        let mut next = 0;
        while let Some(Step { blocker: Blocker { txn, until, .. }, .. }) = self.steps.get(next) {
            let first_wait = self.waits.len();
            if *until == Until::Ended {
                txn.add_blockable_waits(&mut self.waits);
            } else {
                self.blockers.push(Blocker::new(txn, Until::Ended));
                self.blockers.extend(graph.depended_on(txn).map(|txn| Blocker::new(txn, *until)));
                if self.follow(next, None, search) {
                    return true;
                }
            }
            for at in first_wait..self.waits.len() {
                let (wait, waiter) = (&self.waits[at], &self.steps[next].blocker.txn);
                wait.on.blockers(wait.need, waiter, graph, &mut self.blockers);
                if self.follow(next, Some(at), search) {
                    return true;
                }
            }
            next += 1;
        }
        false
    }

    /// Makes steps of the blockers just found. Returns whether one of them is the start.
    fn follow(&mut self, previous: usize, wait: Option<usize>, search: u64) -> bool {
        let (start, goal) = (self.steps[0].blocker.txn.id(), self.steps[0].blocker.until);
        // A cycle of dependencies alone is a cluster, not a deadlock.
        let waits = goal == Until::Ended || wait.is_some();
        self.blockers.drain(..).any(|blocker| {
            let back = waits && blocker.txn.id() == start && blocker.until == goal;
            let is_step = blocker.txn.phase().can_be_aborted() && (back || visit(&blocker, search));
            if is_step {
                self.steps.push_in_place(Step { blocker, previous, wait });
            }
            is_step && back
        })
    }

    /// Breaks the cycle that ends at the last step. Returns whether it is worth looking for another.
    fn break_cycle(&self, deferred: &mut Deferred) -> bool {
        let steps = &self.steps;
        let earlier = |step: &&Step| (step.previous != 0).then(|| &steps[step.previous]);
        let standoffs: SmallVec<[_; 8]> = std::iter::successors(steps.last(), earlier)
            .filter_map(|step| {
                Some(WaitForEdge {
                    waiter: &steps[step.previous].blocker.txn,
                    wait: &self.waits[step.wait?],
                    blocker: &step.blocker,
                })
            })
            .collect();
        let members = std::iter::successors(steps.last(), earlier).map(|step| &step.blocker.txn);
        break_cycle(&standoffs, members, deferred)
    }
}

impl Graph {
    fn depended_on(&self, txn: &Txn) -> impl Iterator<Item = &Arc<Txn>> {
        let edges = self.node_of(txn).into_iter().flat_map(|n| self.dependencies(n));
        edges.map(|edge| &self.nodes[edge.to].txn)
    }
}
