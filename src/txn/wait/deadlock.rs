//! Finding cycles of waits, and choosing who gives way.
//!
//! There is no standing wait-for graph. The last transaction of a cycle to park asks each thing
//! that it waits for who is in the way, then asks what those wait for, and so on.

use smallvec::SmallVec;

use crate::txn::state::{
    AbortCause, Blocker, CycleSearch, Deferred, Dependency, Graph, RerunCause, Route, Step, Txn,
    Until, Wait, WaitKind,
};
use crate::txn::tuning::tuning;
use crate::util::in_place::PushInPlace;
use crate::util::sync::{Arc, Relaxed};

/// The memory of a search with more steps than this is not kept for the next.
const KEPT_STEPS: usize = 256;

/// Breaks every cycle of waits through `txn`, which others wait for `until` it gets that far.
pub(crate) fn break_cycles(txn: &Arc<Txn>, until: Until, deferred: &mut Deferred) {
    let mut cycles = deferred.graph().search.cycles.take().unwrap_or_default();
    loop {
        cycles.steps.push(Step { blocker: Blocker::new(txn, until), previous: 0, wait: None });
        let again = cycles.search(deferred.graph()) && cycles.break_cycle(deferred);
        cycles.steps.clear();
        while let Some(wait) = cycles.waits.pop() {
            deferred.drop_later(wait.on);
        }
        if !again {
            break;
        }
    }
    if cycles.steps.capacity().max(cycles.waits.capacity()) <= KEPT_STEPS {
        deferred.graph().search.cycles = Some(cycles);
    }
}

/// Marks the blocker, and says whether this search sees it, with its `until`, for the first time.
fn visit(blocker: &Blocker, search: u64) -> bool {
    let mark = blocker.txn.mark.load(Relaxed);
    let seen = if mark >> 2 == search { mark & 0b11 } else { 0 };
    let bit = 1 << blocker.until as u64;
    blocker.txn.mark.store(search << 2 | seen | bit, Relaxed);
    seen & bit == 0
}

impl CycleSearch {
    /// Extends the steps breadth first. Returns true as soon as the last is back at the first.
    fn search(&mut self, graph: &mut Graph) -> bool {
        let search = graph.search.next_id();
        visit(&self.steps[0].blocker, search);
        let mut next = 0;
        while let Some(Step { blocker: Blocker { txn, until, .. }, .. }) = self.steps.get(next) {
            let first_wait = self.waits.len();
            if *until == Until::Ended {
                txn.add_blockable_waits(&mut self.waits);
            } else {
                // To finish, a transaction must end, and all that it depends on must finish.
                self.blockers.push(Blocker::new(txn, Until::Ended));
                self.blockers.extend(graph.depended_on(txn).map(|txn| Blocker::new(txn, *until)));
                if self.follow(next, None, search) {
                    return true;
                }
            }
            for at in first_wait..self.waits.len() {
                let (wait, waiter) = (&self.waits[at], &self.steps[next].blocker.txn);
                wait.on.blockers(wait.reason, waiter, graph, &mut self.blockers);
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
        let whole: SmallVec<[_; 16]> = std::iter::successors(steps.last(), earlier).collect();
        let cycle = innermost_cycle(&whole);
        let edges: SmallVec<[_; 8]> = cycle
            .iter()
            .filter_map(|step| {
                Some(WaitForEdge {
                    waiter: &steps[step.previous].blocker.txn,
                    wait: &self.waits[step.wait?],
                    blocker: &step.blocker,
                })
            })
            .collect();
        break_one_edge(&edges, cycle.iter().map(|step| &step.blocker.txn), deferred)
    }
}

/// The part of a cycle, given last step first, that leads from a block's end to the same block's
/// finish, or else all of it. Such a part is a deadlock by itself, which no other edge can break.
fn innermost_cycle<'c, 's>(cycle: &'c [&'s Step]) -> &'c [&'s Step] {
    let mut finishing = SmallVec::<[_; 8]>::new();
    for (at, Step { blocker, .. }) in cycle.iter().enumerate() {
        if blocker.until == Until::Finished {
            finishing.push((blocker.txn.id(), at));
        } else if let Some(&(_, from)) = finishing.iter().find(|(id, _)| *id == blocker.txn.id()) {
            return &cycle[from..at];
        }
    }
    cycle
}

impl Graph {
    fn depended_on(&self, txn: &Txn) -> impl Iterator<Item = &Arc<Txn>> {
        let edges = self.node_of(txn).into_iter().flat_map(|node| self.dependencies(node));
        edges.map(|edge| &self.nodes[edge.to].txn)
    }

    /// The age of the oldest block that an abort of `txn` would roll back. By their own ages, partners
    /// and a rival whose age lies between theirs could abort each other in turn for ever.
    pub(crate) fn inherited_age(&self, txn: &Txn) -> u64 {
        let mut falling = SmallVec::<[_; 16]>::from_iter(self.node_of(txn));
        let (mut next, mut budget) = (0, tuning().reach_budget);
        while let Some(&node) = falling.get(next) {
            next += 1;
            for edge in self.nodes[node].dependents.iter().take(budget).map(|&id| self.edge(id)) {
                budget -= 1;
                if !matches!(edge.on, Dependency::Order(_)) && !falling.contains(&edge.from) {
                    falling.push(edge.from);
                }
            }
        }
        let ages = falling.iter().filter_map(|&node| self.nodes[node].txn.known_age());
        ages.fold(txn.age(), u64::min)
    }
}

/// One wait on a cycle.
struct WaitForEdge<'a> {
    waiter: &'a Arc<Txn>,
    wait: &'a Wait,
    blocker: &'a Blocker,
}

impl WaitForEdge<'_> {
    fn cause(&self, kind: RerunCause) -> AbortCause {
        AbortCause::new(kind, self.wait.on.subject())
    }
}

/// Lets a waiter through at no cost if it can, and otherwise has the victim give way. Returns
/// whether the cycle is broken.
fn break_one_edge<'a>(
    edges: &[WaitForEdge<'a>],
    members: impl Iterator<Item = &'a Arc<Txn>> + Clone,
    deferred: &mut Deferred,
) -> bool {
    let Some(chosen) = choose_victim(edges, deferred.graph()) else {
        return false;
    };
    // A full mailbox keeps its bound if aborting a variable's holder frees the mailbox's reader.
    let is_over_variable = chosen.wait.reason.kind() == WaitKind::Variable;
    let mut waivable = edges.iter().filter(|edge| edge.blocker.can_yield() || !is_over_variable);
    let wakers = &mut deferred.wakers;
    if waivable.any(|edge| edge.wait.on.admit_anyway(edge.wait.reason, edge.waiter, wakers)) {
        return true;
    }
    let (graph, victim) = (&*deferred.graph(), &chosen.blocker.txn);
    if let Some((follower, kind)) = victim_on_chain(chosen, edges, members, graph) {
        return deferred.abort(follower, &chosen.cause(kind));
    }
    let mut cause = chosen.cause(RerunCause::Cycle);
    cause.among_linked =
        graph.are_linked(chosen.waiter, victim) && !graph.depends_one_way(victim, chosen.waiter);
    // A victim that stayed older than a block that cannot yield would win again, and close the same
    // cycle. So it takes a new age.
    let mut unyielding = edges.iter().filter(|edge| !edge.blocker.can_yield());
    cause.demotes = unyielding
        .any(|edge| edge.waiter.id() == victim.id() || victim.age() < edge.blocker.txn.age());
    chosen.wait.on.make_way(chosen.wait.reason, chosen.waiter, victim, &cause, deferred)
}

/// The edge whose blocker is the victim. Among blockers whose abort helps most, that is one that depends
/// on its waiter, or else one that its waiter does not depend on, and of equals the youngest.
fn choose_victim<'e, 'a>(
    edges: &'e [WaitForEdge<'a>],
    graph: &Graph,
) -> Option<&'e WaitForEdge<'a>> {
    // The edges are in reverse order, so the one before each is what its blocker waits for.
    let onward = edges.last().into_iter().chain(edges);
    let chosen = edges.iter().zip(onward).max_by_key(|(edge, onward)| {
        let (waiter, blocker) = (edge.waiter, &edge.blocker.txn);
        let is_dependent = graph.depends_one_way(blocker, waiter);
        let is_depended_on = graph.depends_one_way(waiter, blocker);
        // A block can only go after one that cannot yield to it, so it counts as no older.
        let behind = if onward.blocker.can_yield() { 0 } else { onward.blocker.txn.age() };
        let age = (graph.inherited_age(blocker).max(behind), blocker.age());
        (edge.blocker.abort_effect, is_dependent, !is_depended_on, age)
    });
    chosen.map(|(edge, _)| edge)
}

/// A better victim than the chosen blocker, where following a chain is what has closed the cycle.
/// A block that is aborted as a `Bystander` follows no stranger from then on.
fn victim_on_chain<'a>(
    chosen: &WaitForEdge<'a>,
    edges: &[WaitForEdge<'a>],
    members: impl Iterator<Item = &'a Arc<Txn>> + Clone,
    graph: &Graph,
) -> Option<(&'a Arc<Txn>, RerunCause)> {
    let (waiter, holder) = (chosen.waiter, &chosen.blocker.txn);
    if !chosen.blocker.can_yield() {
        // Then no holder can. One of them may be on the cycle only for having followed a writer. Once
        // it waits for that writer instead, the writer can be the victim.
        if holder.joins_chains() {
            return Some((holder, RerunCause::Bystander));
        }
        for holder in std::iter::once(chosen).chain(edges).map(|edge| &edge.blocker.txn) {
            let is_source = |member: &&Arc<Txn>| {
                member.id() != holder.id()
                    && graph.reaches(holder, member, Route::Chains) == Some(true)
            };
            match members.clone().find(is_source) {
                Some(_) if holder.joins_chains() => return Some((holder, RerunCause::Bystander)),
                Some(source) => return Some((source, RerunCause::Cycle)),
                None => {}
            }
        }
    }
    // The waiter depends on the holder's write, so aborting the holder would abort both and rebuild
    // the cycle.
    let follows = graph.depends_one_way(waiter, holder) && !graph.are_linked(waiter, holder);
    (follows && waiter.joins_chains()).then_some((waiter, RerunCause::Bystander))
}
