//! Which value of a variable a transaction may use. These rules are what keeps blocks apart.
//!
//! 1. A transaction that has written the variable works from its own version.
//! 2. If nobody has, it works from the committed value. Its commit validates that read.
//! 3. It works from another's uncommitted version only if [`Var::may_follow`] says so, and then
//!    depends on the writer: it commits after or with the writer, and is aborted with it.
//!
//! The scheduler is asked what to do when rule 3 says no, and may delay any other access.

use super::request::{Answer, Base, Conflict, Request};
use super::state::State;
use super::value::Data;
use super::var::Var;
use crate::txn::{Deferred, Phase, Txn, TxnKind, TxnLog, WaitReason};

impl<T: Data> Var<T> {
    /// Whether an access may create or meet a dependency, and so needs the graph's lock.
    #[inline]
    pub(super) fn needs_graph(&self, state: &State<T>, txn: &Txn) -> bool {
        match state.versions.last() {
            None => {
                state.contention.is_some() && txn.may_have_partners()
                    || state.has_prepared_readers()
            }
            Some(last) if last.owner.id() == txn.id() => {
                last.followed || last.replay.is_some() || !last.is_settled()
            }
            Some(last) => {
                let is_undecided = matches!(last.owner.phase(), Phase::Running | Phase::Committing);
                self.is_chained() || txn.may_have_partners() || !is_undecided
            }
        }
    }

    /// Decides an access. `deferred` holds the graph's lock if the access `needs_graph`.
    pub(super) fn decide(
        &self,
        state: &mut State<T>,
        log: &TxnLog,
        request: Request,
        deferred: &mut Deferred,
    ) -> Answer {
        if let Some(at) = self.find_own_version(state, log, deferred) {
            return state.when_settled(at, Base::Own(at));
        }
        let writer = state.versions.last().map(|version| &version.owner);
        if writer.is_none() && state.is_unmet(request) {
            return Answer::Go(Base::Committed);
        }
        let graph = deferred.graph_if_held().map(|graph| &*graph);
        let is_linked =
            writer.zip(graph).is_some_and(|(writer, graph)| graph.are_linked(&log.txn, writer));
        if let Some(writer) = writer
            && !(graph.is_some() && self.may_follow(writer, log, is_linked))
        {
            return Answer::Conflict(
                self.wait_or_abort(state, writer, log, is_linked, request, graph),
            );
        }
        if let Some(conflict) = self.reason_to_delay(state, log, is_linked, request, graph) {
            return Answer::Conflict(conflict);
        }
        let Some(writer) = writer else {
            let is_write = request != Request::Read;
            let readers = is_write.then(|| state.meet_prepared_readers(log, deferred)).flatten();
            return readers.map_or(Answer::Go(Base::Committed), Answer::Conflict);
        };
        // Once pinned, the writer cannot commit or abort before the dependency on it is recorded.
        match deferred.graph().pin(writer) {
            Phase::Aborted => self.decide(state, log, request, deferred),
            phase if !phase.can_be_followed() => {
                let reason = WaitReason::Variable(request.mode());
                Answer::Conflict(Conflict::Wait(writer.clone(), reason))
            }
            _ if request == Request::Apply => Answer::Go(Base::Follow),
            _ => state.when_settled(state.versions.len() - 1, Base::Follow),
        }
    }

    /// The index of the transaction's latest version. With the graph's lock, first clears away the
    /// aborted versions that are on top, or just beneath the transaction's own.
    fn find_own_version(
        &self,
        state: &mut State<T>,
        log: &TxnLog,
        deferred: &mut Deferred,
    ) -> Option<usize> {
        if !deferred.holds_graph() {
            let is_own = state.versions.last()?.owner.id() == log.txn.id();
            return is_own.then(|| state.versions.len() - 1);
        }
        state.purge_beneath(state.versions.len(), self.id(), deferred);
        let at = state.own_version(log, self.id())?;
        let start = state.span(state.versions[at].version_id).start;
        Some(at - state.purge_beneath(start, self.id(), deferred))
    }

    /// Whether the transaction of `log` may use the uncommitted value of `writer`.
    fn may_follow(&self, writer: &Txn, log: &TxnLog, is_linked: bool) -> bool {
        match writer.phase() {
            // The writer is in the serial order already. Only a block can wait for the store with it.
            Phase::Prepared if log.kind == TxnKind::Block => true,
            _ if self.is_chained() => is_linked || self.follows_strangers(log),
            // The writer may be waiting to commit with this very block.
            phase => is_linked && phase == Phase::Ended,
        }
    }

    /// Whether the transaction of `log` would join a chain of writers that it is not linked to.
    pub(super) fn follows_strangers(&self, log: &TxnLog) -> bool {
        self.is_chained() && log.kind == TxnKind::Block && !log.scheduling.rerun.avoids_chains
    }
}

impl<T: Data> State<T> {
    /// Grants `base` if the version at `at` has an up-to-date value.
    fn when_settled(&self, at: usize, base: Base) -> Answer {
        match &self.versions[at] {
            version if version.stale => Answer::Replay(version.version_id),
            version if version.value.is_none() => Answer::AwaitValue,
            _ => Answer::Go(base),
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
