//! Finding waiting cycles and breaking them.
//!
//! There is no standing wait-for graph. The last transaction of a cycle to park asks each thing
//! that it waits for who is in the way, then asks what those wait for, and so on.

use super::wait::{Blocker, Until, Wait};
use super::{Cause, Effects, Graph, RerunCause, Txn};
use crate::sync::{Arc, Relaxed};

/// A transaction that has to get somewhere, and why the search came to it.
struct Step {
    blocker: Blocker,
    previous: usize,
    /// What the previous one waits for. `None` if it depends on this one, or is this one.
    wait: Option<Wait>,
}

/// One waiting edge of a cycle.
struct Standoff<'a> {
    waiter: &'a Arc<Txn>,
    wait: &'a Wait,
    blocker: &'a Blocker,
}

/// Breaks every cycle of waits through `txn`, which others wait for `until` it gets that far.
pub(crate) fn break_cycles(txn: &Arc<Txn>, until: Until, fx: &mut Effects) {
    loop {
        let mut steps = vec![Step { blocker: Blocker::new(txn, until), previous: 0, wait: None }];
        let again = search(&mut steps, fx) && break_cycle(&steps, fx);
        for wait in steps.into_iter().filter_map(|step| step.wait) {
            fx.drop_later(wait.on);
        }
        if !again {
            return;
        }
    }
}

/// Extends `steps` breadth first, until the last one is back at the first.
fn search(steps: &mut Vec<Step>, fx: &mut Effects) -> bool {
    let search = fx.graph().search.next_id();
    let (start, goal) = (steps[0].blocker.txn.id(), steps[0].blocker.until);
    visit(&steps[0].blocker, search);
    let (mut next, mut blockers) = (0, Vec::new());
    while let Some(step) = steps.get(next) {
        let (txn, until) = (step.blocker.txn.clone(), step.blocker.until);
        let mut follow = |blockers: &mut Vec<Blocker>, wait: Option<&Wait>| {
            blockers.drain(..).any(|blocker| {
                // A cycle of dependencies alone is a cluster, not a deadlock.
                let waits = goal == Until::Ended || wait.is_some();
                let back = waits && blocker.txn.id() == start && blocker.until == goal;
                if blocker.txn.phase().is_open() && (back || visit(&blocker, search)) {
                    let (previous, wait) = (next, wait.cloned());
                    steps.push(Step { blocker, previous, wait });
                    return back;
                }
                false
            })
        };
        let mut found = false;
        if until == Until::Finished {
            blockers.push(Blocker::new(&txn, Until::Ended));
            blockers.extend(fx.graph().depended_on(&txn).map(|t| Blocker::new(t, until)));
            found = follow(&mut blockers, None);
        } else {
            for wait in txn.blockable_waits() {
                if !found {
                    wait.on.blockers(wait.need, &txn, fx.graph(), &mut blockers);
                    found = follow(&mut blockers, Some(&wait));
                }
                fx.drop_later(wait.on);
            }
        }
        if found {
            return true;
        }
        next += 1;
    }
    false
}

/// Marks it, and says whether this search sees it for the first time.
fn visit(blocker: &Blocker, search: u64) -> bool {
    let mark = blocker.txn.mark.load(Relaxed);
    let seen = if mark >> 2 == search { mark & 0b11 } else { 0 };
    let bit = 1 << blocker.until as u64;
    blocker.txn.mark.store(search << 2 | seen | bit, Relaxed);
    seen & bit == 0
}

/// Breaks the cycle that ends at the last step. Returns whether it is worth looking for another.
fn break_cycle(steps: &[Step], fx: &mut Effects) -> bool {
    let earlier = |step: &&Step| (step.previous != 0).then(|| &steps[step.previous]);
    let standoffs: Vec<_> = std::iter::successors(steps.last(), earlier)
        .filter_map(|step| {
            Some(Standoff {
                waiter: &steps[step.previous].blocker.txn,
                wait: step.wait.as_ref()?,
                blocker: &step.blocker,
            })
        })
        .collect();
    let mut relents = |s: &Standoff<'_>| s.wait.on.relent(s.wait.need, s.waiter, &mut fx.wakers);
    if standoffs.iter().any(&mut relents) {
        // The waiter looks again when it next parks.
        return false;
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
    let mut cause = Cause::new(RerunCause::Cycle, loser.wait.on.subject());
    cause.among_linked = graph.are_linked(loser.waiter, &loser.blocker.txn)
        && !graph.depends_one_way(&loser.blocker.txn, loser.waiter);
    loser.wait.on.favour(loser.wait.need);
    fx.abort(&loser.blocker.txn, &cause)
}

impl Graph {
    fn depended_on(&self, txn: &Txn) -> impl Iterator<Item = &Arc<Txn>> {
        let edges = self.node_of(txn).into_iter().flat_map(|n| self.dependencies(n));
        edges.map(|edge| &self.nodes[edge.to].txn)
    }
}
