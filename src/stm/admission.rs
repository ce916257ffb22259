//! The rules for who may touch a variable now, who waits, and who gives way.

use super::reservations::Mode;
use super::state::State;
use super::value::Data;
use super::var::Var;
use crate::txn::coverage::Way;
use crate::txn::tuning::tuning;
use crate::txn::{
    Deferred, Graph, Phase, RerunCause, Route, Txn, TxnKind, TxnLog, Use, VersionId, WaitReason,
    WaitState,
};
use crate::util::sync::Arc;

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
    Replay(VersionId),
    /// Another thread is running a closure on the value.
    LookOn,
    Wait(Arc<Txn>, WaitReason),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Request {
    Read,
    /// A write that does not look at the value.
    Set,
    Update,
    /// An update if the committed value meets this need, and otherwise a read.
    UpdateIf(usize),
    /// A write that needs only a place in the chain.
    Apply,
    Reserve(Use),
}

impl Request {
    pub(super) fn intent(self) -> Use {
        match self {
            Self::Read => Use::Read,
            Self::Reserve(intent) => intent,
            Self::Set | Self::Update | Self::UpdateIf(_) | Self::Apply => Use::Write,
        }
    }

    /// Whether it makes a version, which a reservation for writing does not.
    fn makes_version(self) -> bool {
        !matches!(self, Self::Read | Self::Reserve(_))
    }
}

impl<T: Data> Var<T> {
    /// Whether the access may make or meet a dependency.
    #[inline]
    pub(super) fn needs_graph(&self, state: &State<T>, txn: &Txn) -> bool {
        match state.versions.last() {
            None => {
                state.contention.is_some() && txn.is_entangled() || state.has_prepared_readers()
            }
            Some(last) if last.owner.id() == txn.id() => {
                last.followed || last.replay.is_some() || !last.is_settled()
            }
            Some(last) => {
                let is_undecided = matches!(last.owner.phase(), Phase::Running | Phase::Committing);
                self.is_chained() || txn.is_entangled() || !is_undecided
            }
        }
    }

    /// What the block of `log` reserves if it is admitted.
    pub(super) fn reservation(
        &self,
        state: &State<T>,
        log: &TxnLog,
        request: Request,
    ) -> Option<Mode> {
        match request {
            Request::Read => state.reservation_for_read(log),
            Request::Reserve(Use::Read) => state.reservation_for_read(log).or(Some(Mode::Shared)),
            Request::Reserve(Use::Write) => Some(Mode::Exclusive),
            // An inner block may undo the write, which leaves the read.
            Request::Update | Request::UpdateIf(_) => {
                (log.history.has_priority() && !self.is_chained()).then_some(Mode::Shared)
            }
            Request::Set | Request::Apply => None,
        }
    }

    /// Decides an access. `deferred` holds the graph's lock if that `needs_graph`.
    pub(super) fn admit(
        &self,
        state: &mut State<T>,
        log: &TxnLog,
        request: Request,
        deferred: &mut Deferred,
    ) -> Admission {
        let own = &log.txn;
        if deferred.holds_graph() {
            state.purge_beneath(state.versions.len(), self.id(), deferred);
            if let Some(at) = state.own_version(log, self.id()) {
                let start = state.span(state.versions[at].rank).start;
                let at = at - state.purge_beneath(start, self.id(), deferred);
                return state.when_settled(at, Base::Own(at));
            }
        } else if state.versions.last().is_some_and(|last| last.owner.id() == own.id()) {
            return Admission::Go(Base::Own(state.versions.len() - 1));
        }
        let last = state.versions.last().map(|version| &version.owner);
        if last.is_none() && state.is_unmet(request) {
            return Admission::Go(Base::Committed);
        }
        let graph = deferred.graph_if_held().map(|graph| &*graph);
        let linked = last.zip(graph).is_some_and(|(last, graph)| graph.are_linked(own, last));
        let obstacle = last
            .and_then(|last| self.meet_writer(state, last, log, linked, request, graph))
            .or_else(|| self.meet_reserver(state, log, request.intent(), graph))
            .or_else(|| self.meet_line(state, log, linked, request));
        if let Some(obstacle) = obstacle {
            return obstacle;
        }
        match last {
            None if request.makes_version() => {
                state.meet_prepared_readers(log, deferred).unwrap_or(Admission::Go(Base::Committed))
            }
            None => Admission::Go(Base::Committed),
            Some(last) if !deferred.graph().pin(last).can_be_followed() => {
                match last.is_aborted() {
                    true => self.admit(state, log, request, deferred),
                    false => Admission::Wait(last.clone(), WaitReason::Variable(request.intent())),
                }
            }
            Some(_) if request == Request::Apply => Admission::Go(Base::Follow),
            Some(_) => state.when_settled(state.versions.len() - 1, Base::Follow),
        }
    }

    /// Whether the transaction of `log` would join a chain of strangers here.
    pub(super) fn lets_follow(&self, log: &TxnLog) -> bool {
        self.is_chained() && log.kind == TxnKind::Block && !log.history.avoids_chains
    }

    /// What keeps the transaction of `log` from following `last`, if anything does.
    fn meet_writer(
        &self,
        state: &State<T>,
        last: &Arc<Txn>,
        log: &TxnLog,
        linked: bool,
        request: Request,
        graph: Option<&Graph>,
    ) -> Option<Admission> {
        let (own, phase) = (&log.txn, last.phase());
        if phase == Phase::Prepared && graph.is_some() && log.kind == TxnKind::Block {
            return None;
        }
        // The one who was there first is the older.
        last.age();
        let follows = match self.is_chained() {
            true => linked || self.lets_follow(log),
            false => linked && phase == Phase::Ended,
        };
        let Some(graph) = graph.filter(|_| follows) else {
            let holder = if self.is_chained() { state.holder(false).unwrap_or(last) } else { last };
            return Some(match gives_way(holder, log, graph) {
                Some(why) => Admission::Evict(holder.clone(), why),
                None => Admission::Wait(
                    state.holder(linked).unwrap_or(last).clone(),
                    WaitReason::Variable(request.intent()),
                ),
            });
        };
        if !self.is_chained() {
            return None;
        }
        if phase.can_be_aborted() && graph.reaches(last, own, Route::Chains) == Some(true) {
            Way::CrossedWriterEvicted.note();
            return Some(Admission::Evict(last.clone(), RerunCause::Cycle));
        }
        let is_expendable = || match phase {
            Phase::Running => !last.contest().listens(),
            // One that has outlasted its patience before is unlikely to commit soon.
            Phase::Ended => !graph.has_links(last) || last.patience() > tuning().patience,
            _ => false,
        };
        let outranks = log.history.has_priority() && !linked && own.age() < last.age();
        // It would fall with a writer that it depends on, if only through a partner.
        let is_independent = || graph.reaches(own, last, Route::Any) != Some(true);
        let evicts = outranks && is_expendable() && is_independent();
        Way::OutrankedWriterEvicted.note_if(evicts);
        evicts.then(|| Admission::Evict(last.clone(), RerunCause::Conflict))
    }

    fn meet_reserver(
        &self,
        state: &State<T>,
        log: &TxnLog,
        intent: Use,
        graph: Option<&Graph>,
    ) -> Option<Admission> {
        let reservations = &state.contention.as_ref()?.reservations;
        if graph.is_none()
            && !reservations.may_bind(log.txn.known_age().unwrap_or(u64::MAX), intent)
        {
            return None;
        }
        // A manual step cannot wait, so it is refused only where it would undo a loser's read.
        let protects_a_read = |holder: &Txn| {
            !holder.is_aborted() && reservations.mode_of(holder.age()) == Some(Mode::Shared)
        };
        let mut reservers = self.reservers(state, &log.txn, intent, graph);
        let holder =
            reservers.find(|holder| log.kind != TxnKind::Manual || protects_a_read(holder))?;
        Way::ReservationAwaited.note();
        Some(Admission::Wait(holder.clone(), WaitReason::Reserved(intent)))
    }

    fn meet_line(
        &self,
        state: &State<T>,
        log: &TxnLog,
        linked: bool,
        request: Request,
    ) -> Option<Admission> {
        let contention = state.contention.as_ref().filter(|c| !c.queue.is_open())?;
        let age = log.txn.known_age().unwrap_or(u64::MAX);
        let first = contention.queue.ahead_of(age)?;
        // A block that waits for a partner is not kept from it, unless that starves the line.
        let passes = match request.intent() {
            _ if linked || log.kind == TxnKind::Manual => true,
            _ if contention.reservations.mode_of(age) == Some(Mode::Exclusive) => true,
            _ if first.awaits_readers => false,
            Use::Read => {
                self.reservation(state, log, request).is_none() || state.has_listening_reader()
            }
            Use::Write => false,
        };
        let writer_listens =
            || state.versions.last().is_some_and(|last| last.owner.contest().listens());
        if passes || !first.is_overdue && writer_listens() {
            return None;
        }
        // While the first in line waits for a chain to drain, it is not what is in the way.
        let holder = state.holder(false).unwrap_or(&first.txn);
        Some(Admission::Wait(holder.clone(), WaitReason::Variable(request.intent())))
    }
}

/// Why a writer gives way to the transaction of `log` at once, if it does.
fn gives_way(writer: &Txn, log: &TxnLog, graph: Option<&Graph>) -> Option<RerunCause> {
    let posture = writer.contest();
    match posture {
        _ if !writer.phase().can_be_aborted() => None,
        WaitState::Idle => Some(RerunCause::Idle),
        // Unless a younger block may be what the writer waits for.
        WaitState::Behind
            if !log.txn.is_contested() || !log.has_writes() || log.txn.age() < writer.age() =>
        {
            Way::BlockedWriterEvicted.note();
            Some(RerunCause::Conflict)
        }
        _ if graph?.depends_one_way(writer, &log.txn) => {
            Way::DependentWriterEvicted.note();
            Some(RerunCause::Cycle)
        }
        _ => None,
    }
}

impl<T: Data> State<T> {
    /// The writer that a block waits for. Linked writers fall with the first of them, and a later
    /// one would only come back, so a stranger waits for the first. Prepared writers hold nobody up.
    pub(super) fn holder(&self, is_linked: bool) -> Option<&Arc<Txn>> {
        let start = match self.versions.first() {
            Some(first) if first.owner.is_prepared() => {
                self.versions.partition_point(|version| version.owner.is_prepared())
            }
            _ => 0,
        };
        let owners = self.versions[start..].iter().map(|version| &version.owner);
        let mut live = owners.filter(|owner| !owner.is_aborted());
        if is_linked { live.next_back() } else { live.next() }
    }

    fn when_settled(&self, at: usize, base: Base) -> Admission {
        match &self.versions[at] {
            version if version.stale => Admission::Replay(version.rank),
            version if version.value.is_none() => Admission::LookOn,
            _ => Admission::Go(base),
        }
    }

    /// Whether `request` is for an update whose need the committed value does not meet.
    pub(super) fn is_unmet(&self, request: Request) -> bool {
        matches!(request, Request::UpdateIf(need) if !self.meets(need))
    }

    pub(super) fn meets(&self, need: usize) -> bool {
        let sleepers = self.contention.as_ref().and_then(|contention| contention.sleepers.as_ref());
        sleepers.is_none_or(|sleepers| (sleepers.meets)(self.committed.get(), need))
    }
}
