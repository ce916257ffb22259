//! Whether an access waits or aborts the block in its way, and when a free variable is kept for another.

use crate::stm::request::{Conflict, Request};
use crate::stm::state::State;
use crate::stm::value::Data;
use crate::stm::var::Var;
use crate::txn::coverage::Way;
use crate::txn::tuning::tuning;
use crate::txn::{
    AbortCause, AccessMode, Deferred, Graph, Phase, RerunCause, Route, Txn, TxnKind, TxnLog,
    WaitReason, WaitState, must_precede,
};
use crate::util::sync::Arc;

impl<T: Data> Var<T> {
    /// For an access that may not use the value of `last`, the variable's last writer.
    pub(in crate::stm) fn wait_or_abort(
        &self,
        state: &State<T>,
        last: &Arc<Txn>,
        log: &TxnLog,
        is_linked: bool,
        request: Request,
        graph: Option<&Graph>,
    ) -> Conflict {
        // Ages are given out on demand, and the writer was here first.
        last.age();
        let holder = if self.is_chained() { state.holder(false).unwrap_or(last) } else { last };
        match gives_way_at_once(holder, log, graph) {
            Some(why) => Conflict::Abort(holder.clone(), why),
            None => Conflict::Wait(
                state.holder(is_linked).unwrap_or(last).clone(),
                WaitReason::Variable(request.mode()),
            ),
        }
    }

    /// Whether `writer`, which gives way at once, takes a new age. A receiver that stayed older than its
    /// sender would take the variable back while the sender waits for anyone else, and lose it again.
    /// On a chain its age is what keeps it from depending on younger writers, so there it keeps that.
    pub(super) fn demotes(&self, writer: &Txn, why: RerunCause, log: &TxnLog) -> bool {
        why == RerunCause::Cycle && !self.is_chained() && writer.age() < log.txn.age()
    }

    /// Aborts `writer`, which has ended, if it depends on the block of `log` and has to come after it.
    /// To take its value would abort them both, and the same could happen in every attempt. The
    /// variable must be unlocked.
    pub(super) fn abort_later_dependent(
        &self,
        writer: &Arc<Txn>,
        log: &TxnLog,
        deferred: &mut Deferred,
    ) -> bool {
        let is_later_dependent = !self.is_chained()
            && deferred.graph().depends_one_way(writer, &log.txn)
            && writer.phase() == Phase::Ended
            && must_precede(log, writer, deferred);
        Way::DependentWriterEvicted.note_if(is_later_dependent);
        is_later_dependent && {
            let cause = AbortCause::new(RerunCause::Cycle, self.lock().subject());
            deferred.abort(writer, &cause)
        }
    }

    /// Why an access that isolation allows should not go ahead yet, if there is a reason.
    pub(in crate::stm) fn reason_to_delay(
        &self,
        state: &State<T>,
        log: &TxnLog,
        is_linked: bool,
        request: Request,
        graph: Option<&Graph>,
    ) -> Option<Conflict> {
        let chain = state.versions.last().zip(graph).filter(|_| self.is_chained());
        chain
            .and_then(|(last, graph)| {
                abort_instead_of_following(&last.owner, log, is_linked, graph)
            })
            .or_else(|| self.wait_for_reserver(state, log, request, graph))
            .or_else(|| self.wait_for_queue(state, log, is_linked, request))
    }

    /// Whether the access reserves the variable. An update does, since an inner block may undo the
    /// write and leave the read.
    pub(super) fn reserves(&self, log: &TxnLog, request: Request) -> bool {
        log.has_priority()
            && match request {
                Request::Read => true,
                Request::Update | Request::UpdateIf(_) => !self.is_chained(),
                Request::Set | Request::Apply => false,
            }
    }

    /// The blocks whose reservations keep `writer` from the variable, oldest first. Without the
    /// graph, `writer` counts as having no links.
    pub(super) fn reservers<'a>(
        &'a self,
        state: &'a State<T>,
        writer: &'a Txn,
        graph: Option<&'a Graph>,
    ) -> impl Iterator<Item = &'a Arc<Txn>> {
        let age = writer.known_age().unwrap_or(u64::MAX);
        let graph = graph.filter(|graph| graph.has_links(writer));
        let binds = move |&(their_age, reserver): &(u64, &Arc<Txn>)| match graph {
            _ if their_age == age || reserver.phase() == Phase::Committed => false,
            // A dependent partner waits whatever its age, for as long as the reserver can go on alone.
            Some(graph) if graph.are_linked(reserver, writer) => {
                reserver.phase() == Phase::Running
                    && graph.depends_one_way(writer, reserver)
                    && !reserver.contest_and_get_state().listens()
            }
            // On a chain, the writer may be the partner that the reserver waits for.
            _ => {
                their_age < age
                    && !(self.is_chained() && reserver.contest_and_get_state().listens())
            }
        };
        let limit = if graph.is_some() { u64::MAX } else { age };
        let all = state.contention.iter().map(|contention| &contention.reservations);
        all.flat_map(move |all| all.older_than(limit)).filter(binds).map(|(_, reserver)| reserver)
    }

    fn wait_for_reserver(
        &self,
        state: &State<T>,
        log: &TxnLog,
        request: Request,
        graph: Option<&Graph>,
    ) -> Option<Conflict> {
        if request == Request::Read || state.contention.as_ref()?.reservations.is_empty() {
            return None;
        }
        // A manual step cannot wait, so it is refused only if there is a read to protect. An aborted
        // reserver has been woken from `retry`, and has yet to read.
        let mut reservers = self.reservers(state, &log.txn, graph);
        let reserver = reservers.find(|txn| log.kind != TxnKind::Manual || !txn.is_aborted())?;
        Way::ReservationAwaited.note();
        Some(Conflict::Wait(reserver.clone(), WaitReason::Reserved))
    }

    /// A closed queue keeps the variable for its first waiter.
    fn wait_for_queue(
        &self,
        state: &State<T>,
        log: &TxnLog,
        is_linked: bool,
        request: Request,
    ) -> Option<Conflict> {
        let contention = state.contention.as_ref().filter(|c| !c.queue.is_open())?;
        let first = contention.queue.ahead_of(log.txn.known_age().unwrap_or(u64::MAX))?;
        let passes = match request.mode() {
            _ if is_linked || log.kind == TxnKind::Manual => true,
            _ if first.awaits_prepared_readers => false,
            // A read holds the first waiter up only by its reservation.
            AccessMode::Read => {
                !self.reserves(log, request) || contention.reservations.oldest_listens()
            }
            AccessMode::Write => false,
        };
        // A writer that waits for a partner is not kept from one, unless that starves the queue.
        let writer_listens = || {
            state.versions.last().is_some_and(|last| last.owner.contest_and_get_state().listens())
        };
        if passes || !first.is_overdue && writer_listens() {
            return None;
        }
        // While the first waiter waits for a chain to drain, the chain's owner is what is in the way.
        let holder = state.holder(false).unwrap_or(&first.txn);
        Some(Conflict::Wait(holder.clone(), WaitReason::Variable(request.mode())))
    }
}

/// Why `writer` is aborted for the transaction of `log` without any wait, if it is.
fn gives_way_at_once(writer: &Txn, log: &TxnLog, graph: Option<&Graph>) -> Option<RerunCause> {
    match writer.contest_and_get_state() {
        _ if !writer.phase().can_be_aborted() => None,
        WaitState::Idle => Some(RerunCause::Idle),
        // A writer that is itself queued gives way, unless the waiter is younger, has written and
        // is contested: the two may be on a cycle, which the older should win.
        WaitState::Preemptible
            if !log.txn.is_contested() || !log.has_writes() || log.txn.age() < writer.age() =>
        {
            Way::BlockedWriterEvicted.note();
            Some(RerunCause::Conflict)
        }
        // A sender never waits for its receiver.
        _ if graph?.depends_one_way(writer, &log.txn) => {
            Way::DependentWriterEvicted.note();
            Some(RerunCause::Cycle)
        }
        _ => None,
    }
}

/// Aborts `last`, the end of a chain, if following it would close a cycle of chains, or would put a
/// block that has priority at the mercy of a younger one.
fn abort_instead_of_following(
    last: &Arc<Txn>,
    log: &TxnLog,
    is_linked: bool,
    graph: &Graph,
) -> Option<Conflict> {
    let (own, phase) = (&log.txn, last.phase());
    if !phase.can_be_aborted() {
        return None;
    }
    // Ages are given out on demand, and `last` was here first.
    last.age();
    if graph.reaches(last, own, Route::Chains) == Some(true) {
        Way::CrossedWriterEvicted.note();
        return Some(Conflict::Abort(last.clone(), RerunCause::Cycle));
    }
    let is_expendable = || match phase {
        // A writer that listens may need this block, and is spared until it has overstayed more often.
        // Its followers are undone when it gives way, and a slow one would always come back behind it.
        Phase::Running => {
            !last.contest_and_get_state().listens() || last.patience() > own.patience()
        }
        // An ended block with partners is about to commit, unless it has overstayed before.
        _ => !graph.has_links(last) || last.patience() > tuning().patience,
    };
    let outranks = log.has_priority() && !is_linked && own.age() < graph.inherited_age(last);
    // Aborting a writer that the block depends on, if only through a partner, would abort both.
    let is_independent = || graph.reaches(own, last, Route::Any) != Some(true);
    let aborts = outranks && is_expendable() && is_independent();
    Way::OutrankedWriterEvicted.note_if(aborts);
    aborts.then(|| Conflict::Abort(last.clone(), RerunCause::Conflict))
}

impl<T: Data> State<T> {
    /// The writer that a block waits for: the last if it is linked to the writers, and otherwise the
    /// first, since aborting that aborts them all. Prepared writers hold nobody up.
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

    /// Whether any block may use the variable: it has no writer, or only prepared ones.
    #[inline]
    pub(super) fn is_free(&self) -> bool {
        self.versions.last().is_none_or(|last| last.owner.is_prepared())
    }
}
