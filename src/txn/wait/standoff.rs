//! Who gives way in a waiting cycle.

use crate::txn::state::{
    AbortCause, Blocker, Deferred, Graph, RerunCause, Route, Txn, Use, Wait, WaitKind, WaitReason,
};
use crate::util::sync::Arc;

/// One waiting edge of a cycle.
pub(super) struct WaitForEdge<'a> {
    pub(super) waiter: &'a Arc<Txn>,
    pub(super) wait: &'a Wait,
    pub(super) blocker: &'a Blocker,
}

impl WaitForEdge<'_> {
    fn is_over_variable(&self) -> bool {
        self.wait.need.kind() == WaitKind::Variable
    }

    fn holds_up_reader(&self) -> bool {
        self.blocker.is_advisory
            && matches!(
                self.wait.need,
                WaitReason::Variable(Use::Read) | WaitReason::Reserved(Use::Read)
            )
    }

    fn cause(&self, why: RerunCause) -> AbortCause {
        AbortCause::new(why, self.wait.on.subject())
    }
}

/// Returns whether the cycle is broken, so that it is worth looking for another.
pub(super) fn break_cycle<'a>(
    standoffs: &[WaitForEdge<'a>],
    members: impl Iterator<Item = &'a Arc<Txn>>,
    deferred: &mut Deferred,
) -> bool {
    let Some(loser) = choose_loser(standoffs, deferred.graph()) else {
        return false;
    };
    // A full mailbox keeps its bound if settling a conflict frees its reader.
    let mut lenient = standoffs.iter().filter(|s| s.blocker.can_yield || !loser.is_over_variable());
    if lenient.any(|s| s.wait.on.relent(s.wait.need, s.waiter, &mut deferred.wakers)) {
        standoffs.iter().for_each(|s| s.wait.on.hasten(s.wait.need));
        return true;
    }
    let (graph, holder) = (&*deferred.graph(), &loser.blocker.txn);
    if let Some((follower, why)) = tied_by_chain(loser, members, graph) {
        return deferred.abort(follower, &loser.cause(why));
    }
    let mut cause = loser.cause(RerunCause::Cycle);
    cause.among_linked =
        graph.are_linked(loser.waiter, holder) && !graph.depends_one_way(holder, loser.waiter);
    // A message that an ask may not overtake was sent first, so its handling is the older.
    // Any loser that stayed older than what cannot yield would win again, and close the same cycle.
    let mut unyielding = standoffs.iter().filter(|s| !s.blocker.can_yield);
    cause.demotes =
        unyielding.any(|s| s.waiter.id() == holder.id() || holder.age() < s.blocker.txn.age());
    loser.wait.on.make_way(loser.wait.need, loser.waiter, holder, &cause, deferred)
}

/// Of two blocks in conflict the dependent one gives way, and otherwise the younger.
fn choose_loser<'s, 'a>(
    standoffs: &'s [WaitForEdge<'a>],
    graph: &Graph,
) -> Option<&'s WaitForEdge<'a>> {
    let loser = standoffs.iter().max_by_key(|standoff| {
        let (waiter, blocker) = (standoff.waiter, &standoff.blocker.txn);
        let dependent = graph.depends_one_way(blocker, waiter);
        let depended_on = graph.depends_one_way(waiter, blocker);
        (standoff.blocker.can_yield, dependent, !depended_on, blocker.age())
    })?;
    // Two readers are in no conflict, so nobody is aborted for a reservation between them.
    let reader = standoffs.iter().find(|s| s.holds_up_reader() && !loser.blocker.is_advisory);
    reader.or(Some(loser))
}

/// A block that is better aborted than the loser, because a chain is what has closed the cycle.
fn tied_by_chain<'a>(
    loser: &WaitForEdge<'a>,
    mut members: impl Iterator<Item = &'a Arc<Txn>>,
    graph: &Graph,
) -> Option<(&'a Arc<Txn>, RerunCause)> {
    let (waiter, holder) = (loser.waiter, &loser.blocker.txn);
    if !loser.blocker.can_yield {
        // It may be in the cycle only for having followed a writer. Once it waits for that writer
        // instead, the writer can be the one to give way.
        if holder.joins_chains() {
            return Some((holder, RerunCause::Bystander));
        }
        let is_source =
            |member: &&Arc<Txn>| graph.reaches(holder, member, Route::Chains) == Some(true);
        if let Some(source) = members.find(|member| member.id() != holder.id() && is_source(member))
        {
            return Some((source, RerunCause::Cycle));
        }
    }
    // It would fall with the holder, and follow it again.
    let follows = graph.depends_one_way(waiter, holder) && !graph.are_linked(waiter, holder);
    (follows && waiter.joins_chains()).then_some((waiter, RerunCause::Bystander))
}
