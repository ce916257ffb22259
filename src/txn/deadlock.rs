//! Finding waiting cycles and breaking them.
//!
//! There is no standing wait-for graph. The last transaction of a cycle to park asks each thing
//! that it waits for who is in the way, then asks what those wait for, and so on.

use smallvec::SmallVec;

use super::wait::{Blocker, Until, Wait};
use super::{Cause, Effects, Graph, RerunCause, Txn};
use crate::in_place::PushInPlace;
use crate::sync::{Arc, Relaxed};

const KEPT_STEPS: usize = 256;

/// A transaction that has to get somewhere, and why the search came to it.
struct Step {
    blocker: Blocker,
    previous: usize,
    /// Which of the waits the previous one is in. `None` if it depends on this one, or is this one.
    wait: Option<usize>,
}

/// The work of one search. It is kept for the next, which then allocates nothing.
#[derive(Default)]
pub(super) struct Trail {
    steps: Vec<Step>,
    waits: Vec<Wait>,
    blockers: Vec<Blocker>,
}

/// One waiting edge of a cycle.
struct Standoff<'a> {
    waiter: &'a Arc<Txn>,
    wait: &'a Wait,
    blocker: &'a Blocker,
}

/// Breaks every cycle of waits through `txn`, which others wait for `until` it gets that far.
pub(crate) fn break_cycles(txn: &Arc<Txn>, until: Until, fx: &mut Effects) {
    let mut trail = fx.graph().search.trail.take().unwrap_or_default();
    loop {
        trail.steps.push(Step { blocker: Blocker::new(txn, until), previous: 0, wait: None });
        let again = trail.search(fx.graph()) && trail.break_cycle(fx);
        trail.steps.clear();
        while let Some(wait) = trail.waits.pop() {
            fx.drop_later(wait.on);
        }
        if !again {
            break;
        }
    }
    if trail.steps.capacity().max(trail.waits.capacity()) <= KEPT_STEPS {
        fx.graph().search.trail = Some(trail);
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
            let is_step = blocker.txn.phase().is_open() && (back || visit(&blocker, search));
            if is_step {
                self.steps.push_in_place(Step { blocker, previous, wait });
            }
            is_step && back
        })
    }

    /// Breaks the cycle that ends at the last step. Returns whether it is worth looking for another.
    fn break_cycle(&self, fx: &mut Effects) -> bool {
        let steps = &self.steps;
        let earlier = |step: &&Step| (step.previous != 0).then(|| &steps[step.previous]);
        let standoffs: SmallVec<[_; 8]> = std::iter::successors(steps.last(), earlier)
            .filter_map(|step| {
                Some(Standoff {
                    waiter: &steps[step.previous].blocker.txn,
                    wait: &self.waits[step.wait?],
                    blocker: &step.blocker,
                })
            })
            .collect();
        let mut relents =
            |s: &Standoff<'_>| s.wait.on.relent(s.wait.need, s.waiter, &mut fx.wakers);
        if standoffs.iter().any(&mut relents) {
            return true;
        }

        // A message that an ask may not overtake was sent first, so its handling is the older.
        for standoff in standoffs.iter().filter(|standoff| !standoff.blocker.can_yield) {
            standoff.blocker.txn.outrank(standoff.waiter);
        }

        // Of two blocks in conflict the dependent one gives way, and otherwise the younger.
        let graph = &*fx.graph();
        let loser = standoffs.iter().max_by_key(|standoff| {
            let (waiter, blocker) = (standoff.waiter, &standoff.blocker.txn);
            let dependent = graph.depends_one_way(blocker, waiter);
            let depended_on = graph.depends_one_way(waiter, blocker);
            (standoff.blocker.can_yield, dependent, !depended_on, blocker.age())
        });
        let Some(loser) = loser else {
            return false;
        };
        if !loser.blocker.can_yield && loser.blocker.txn.joins_chains() {
            // It may be in the cycle only for having followed a writer. Once it waits for that writer
            // instead, the writer can be the one to give way.
            let cause = Cause::new(RerunCause::Bystander, loser.wait.on.subject());
            return fx.abort(&loser.blocker.txn, &cause);
        }
        if loser.waiter.joins_chains()
            && graph.depends_one_way(loser.waiter, &loser.blocker.txn)
            && !graph.are_linked(loser.waiter, &loser.blocker.txn)
        {
            // It would fall with the blocker, and follow it again.
            let cause = Cause::new(RerunCause::Bystander, loser.wait.on.subject());
            return fx.abort(loser.waiter, &cause);
        }
        let mut cause = Cause::new(RerunCause::Cycle, loser.wait.on.subject());
        cause.among_linked = graph.are_linked(loser.waiter, &loser.blocker.txn)
            && !graph.depends_one_way(&loser.blocker.txn, loser.waiter);
        loser.wait.on.favour(loser.wait.need);
        fx.abort(&loser.blocker.txn, &cause)
    }
}

impl Graph {
    fn depended_on(&self, txn: &Txn) -> impl Iterator<Item = &Arc<Txn>> {
        let edges = self.node_of(txn).into_iter().flat_map(|n| self.dependencies(n));
        edges.map(|edge| &self.nodes[edge.to].txn)
    }
}
