//! The rules for who may touch a variable now, who waits, and who gives way.

use super::crowd::{Crowd, Line};
use super::state::State;
use super::value::Data;
use super::var::Var;
use crate::sync::Arc;
use crate::txn::notifiable::{Rank, Variable};
use crate::txn::wait::{Awaited, Blocker, Need, Until};
use crate::txn::{
    Cause, Effects, Graph, Kind, Log, Phase, Posture, RerunCause, Route, Subject, Txn,
};

/// The value that an admitted transaction works from.
#[derive(Clone, Copy)]
pub(super) enum Base {
    Committed,
    /// Its own version, at this index.
    Own(usize),
    /// The last version, which is another transaction's.
    Follow,
}

#[must_use]
pub(super) enum Admission {
    Go(Base),
    /// Abort this transaction, and ask again.
    Evict(Arc<Txn>, RerunCause),
    /// Refresh the versions up to this rank, and ask again.
    Replay(Rank),
    /// Another thread is running a closure on the value.
    LookOn,
    Wait(Arc<Txn>, Line),
}

#[derive(Clone, Copy)]
pub(super) struct Request {
    pub(super) writes: bool,
    /// It does not need the value, only a place in the chain.
    pub(super) replayable: bool,
    /// It has just evicted a holder, and does not queue behind others for the spoils.
    pub(super) evicted: bool,
}

impl<T: Data> State<T> {
    /// The base for an access that concerns no other transaction, and so needs no global lock.
    #[inline]
    pub(super) fn uncontested(&self, log: &Log, writes: bool) -> Option<Base> {
        let txn = &*log.txn;
        match self.versions.last() {
            None => {
                let is_reserved = |crowd: &Crowd| crowd.reserved_against(txn).is_some();
                let is_barred = writes && self.crowd.as_deref().is_some_and(is_reserved)
                    || (writes || log.career.defers()) && self.is_claimed_against(txn);
                (!is_barred).then_some(Base::Committed)
            }
            Some(last) => {
                let plain = !last.followed && last.replay.is_none() && last.is_settled();
                (plain && last.owner.id() == txn.id()).then(|| Base::Own(self.versions.len() - 1))
            }
        }
    }
}

impl<T: Data> Var<T> {
    /// Decides any access. Needs the graph's lock.
    pub(super) fn admit(
        self: &Arc<Self>,
        state: &mut State<T>,
        log: &Log,
        request: Request,
        fx: &mut Effects,
    ) -> Admission {
        state.purge_beneath(state.versions.len(), self.id(), fx);
        if let Some(at) = state.own_version(log, self.id()) {
            let start = state.span(state.versions[at].rank).start;
            let at = at - state.purge_beneath(start, self.id(), fx);
            return state.when_settled(at, Base::Own(at));
        }
        let graph = fx.graph();
        let last = state.versions.last().map(|version| &version.owner);
        let linked = last.is_some_and(|last| graph.are_linked(&log.txn, last));
        if let Some(last) = last
            && let Some(obstacle) = self.meet_writer(state, last, log, linked, graph)
        {
            return obstacle;
        }
        if request.writes || log.career.defers() {
            // A claimant that waits for a partner may be waiting for this very reader.
            let binds = |txn: &&Arc<Txn>| request.writes || txn.contest() < Posture::Listening;
            let mut claimants = self.claimants(state, &log.txn, graph).filter(binds);
            // One whose claim lapses just now would never wake a waiter.
            let disputed = claimants.find_map(|txn| Some((txn, txn.dispute(self.clone())?)));
            if let Some((claimant, posture)) = disputed {
                return give_way_or_wait(claimant, posture, &log.txn, Line::Claim, graph);
            }
        }
        if let Some(crowd) = state.crowd.as_deref().filter(|_| request.writes)
            && let Some(first) = crowd.reserved_against(&log.txn)
        {
            // A block that waits for a partner is not kept from it, unless that starves the line.
            let listens = |last: &Arc<Txn>| last.contest() >= Posture::Listening;
            let awaited = linked || last.is_some_and(listens) && !crowd.is_overdue();
            let has_spoils = request.evicted && last.is_none();
            if !(awaited || has_spoils || log.kind == Kind::Manual) {
                // While the first in line waits for a chain to drain, it is not what is in the way.
                let owner = state.versions.first().map(|version| &version.owner);
                return Admission::Wait(owner.unwrap_or(first).clone(), Line::Writer);
            }
        }
        match last {
            None => Admission::Go(Base::Committed),
            Some(last) if !graph.pin(last).is_open() => match last.is_aborted() {
                true => self.admit(state, log, request, fx),
                false => Admission::Wait(last.clone(), Line::Writer),
            },
            Some(_) if request.replayable => Admission::Go(Base::Follow),
            Some(_) => state.when_settled(state.versions.len() - 1, Base::Follow),
        }
    }

    /// What keeps the transaction of `log` from following `last`, if anything does.
    fn meet_writer(
        &self,
        state: &State<T>,
        last: &Arc<Txn>,
        log: &Log,
        linked: bool,
        graph: &Graph,
    ) -> Option<Admission> {
        let (own, phase) = (&log.txn, last.phase());
        // The one who was there first is the older.
        last.age();
        if !self.is_chained() {
            let follows = linked && phase == Phase::Ended;
            // Linked writers fall with the first of them. A later one would only come back.
            let first = state.versions.first().filter(|_| !linked).map_or(last, |v| &v.owner);
            return (!follows).then(|| {
                match give_way_or_wait(last, last.contest(), own, Line::Writer, graph) {
                    Admission::Wait(_, line) => Admission::Wait(first.clone(), line),
                    eviction => eviction,
                }
            });
        }
        if log.kind != Kind::Block || log.career.solitary && !linked {
            let owner = state.versions.first().map_or(last, |version| &version.owner);
            return Some(give_way_or_wait(owner, owner.contest(), own, Line::Writer, graph));
        }
        if phase.is_open() && graph.reaches(last, own, Route::Chains) == Some(true) {
            return Some(Admission::Evict(last.clone(), RerunCause::Cycle));
        }
        let is_loner = || match phase {
            Phase::Running => last.contest() < Posture::Listening,
            Phase::Ended => !graph.has_links(last),
            _ => false,
        };
        let outranks = log.career.is_senior() && !linked && own.age() < last.age();
        // It would fall with a writer that it depends on, if only through a partner.
        let is_independent = || graph.reaches(own, last, Route::Any) != Some(true);
        (outranks && is_loner() && is_independent())
            .then(|| Admission::Evict(last.clone(), RerunCause::Conflict))
    }

    /// Aborts all that are parked at once, or each would be back before the next had gone.
    pub(super) fn evict_claimants(&self, waiter: &Txn) {
        let mut fx = Effects::new();
        let graph = &*fx.graph();
        let claimants: Vec<_> = self.claimants(&self.lock(), waiter, graph).cloned().collect();
        let cause = Cause::new(RerunCause::Patience, Variable::subject(self));
        for claimant in claimants.iter().filter(|claimant| !claimant.is_out()) {
            fx.abort(claimant, &cause);
        }
    }

    /// The blocks whose claims keep `txn` from writing.
    fn claimants<'a>(
        &'a self,
        state: &'a State<T>,
        txn: &'a Txn,
        graph: &'a Graph,
    ) -> impl Iterator<Item = &'a Arc<Txn>> {
        let binds = move |claimant: &&Arc<Txn>| match claimant.phase() {
            Phase::Committed | Phase::Aborted => false,
            // A dependent gives way whatever its age, for as long as the claimant can go on alone.
            phase if graph.are_linked(claimant, txn) => {
                phase == Phase::Running
                    && graph.depends_one_way(txn, claimant)
                    && claimant.contest() < Posture::Listening
            }
            _ => claimant.age() < txn.age(),
        };
        let may_be_followed =
            |claimant: &Txn| self.is_chained() && claimant.contest() >= Posture::Listening;
        state.claims().filter(binds).filter(move |claimant| !may_be_followed(claimant))
    }
}

fn give_way_or_wait(
    holder: &Arc<Txn>,
    posture: Posture,
    waiter: &Txn,
    line: Line,
    graph: &Graph,
) -> Admission {
    let open = holder.phase().is_open();
    if open && posture == Posture::Idle {
        Admission::Evict(holder.clone(), RerunCause::Idle)
    } else if open && graph.depends_one_way(holder, waiter) {
        Admission::Evict(holder.clone(), RerunCause::Cycle)
    } else {
        Admission::Wait(holder.clone(), line)
    }
}

impl<T: Data> State<T> {
    fn when_settled(&self, at: usize, base: Base) -> Admission {
        match &self.versions[at] {
            version if version.stale => Admission::Replay(version.rank),
            version if version.value.is_none() => Admission::LookOn,
            _ => Admission::Go(base),
        }
    }
}

impl<T: Data> Awaited for Var<T> {
    fn subject(&self) -> Subject {
        Variable::subject(self)
    }

    fn may_be_blocked(&self, _: Need) -> bool {
        true
    }

    fn blockers(&self, need: Need, waiter: &Txn, graph: &Graph, found: &mut Vec<Blocker>) {
        let state = self.lock();
        if need == Need::Claim {
            let claimants = self.claimants(&state, waiter, graph);
            found.extend(claimants.map(|txn| Blocker::new(txn, Until::Finished)));
        } else if let Some(last) = state.versions.iter().rfind(|last| !last.owner.is_aborted())
            && last.owner.id() != waiter.id()
        {
            let linked = graph.are_linked(waiter, &last.owner);
            let until = if linked { Until::Ended } else { Until::Finished };
            found.push(Blocker::new(&last.owner, until));
        }
    }
}
