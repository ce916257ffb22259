//! Who is in the way of a block that waits for a variable, for the deadlock search and the timer.

use crate::stm::state::State;
use crate::stm::value::Data;
use crate::stm::var::Var;
use crate::txn::coverage::Way;
use crate::txn::{
    AbortCause, AccessMode, Awaited, Blocker, Deferred, Graph, Obstacle, Subject, Throttled, Txn,
    TxnLog, Until, WaitReason, WaitState,
};
use crate::util::sync::Arc;
use crate::util::wakers::Wakers;

impl<T: Data> State<T> {
    fn has_version_of(&self, txn: &Txn) -> bool {
        self.versions.iter().any(|version| version.owner.id() == txn.id())
    }
}

impl<T: Data> Var<T> {
    /// The writer in the way of `waiter`. On a chain, none is in the way of a block that waits only
    /// for a reservation.
    fn writer_against<'a>(
        &self,
        state: &'a State<T>,
        reason: WaitReason,
        waiter: &Txn,
    ) -> Option<&'a Arc<Txn>> {
        let could_follow = self.is_chained() && reason == WaitReason::Reserved;
        state.holder(true).filter(|writer| writer.id() != waiter.id() && !could_follow)
    }

    /// The reservers in the way of `waiter`. None is in the way of a read.
    fn reservers_against<'a>(
        &'a self,
        state: &'a State<T>,
        reason: WaitReason,
        waiter: &'a Txn,
        graph: Option<&'a Graph>,
    ) -> impl Iterator<Item = &'a Arc<Txn>> {
        let writes = reason != WaitReason::Variable(AccessMode::Read);
        writes.then(|| self.reservers(state, waiter, graph)).into_iter().flatten()
    }
}

impl<T: Data> Awaited for Var<T> {
    fn subject(&self) -> Subject {
        self.lock().subject()
    }

    /// Writers of a chain do not wait for each other, so a throttle would only slow them down.
    fn as_throttled(&self) -> Option<&dyn Throttled> {
        (!self.is_chained()).then_some(self)
    }

    fn may_be_blocked(&self, reason: WaitReason) -> bool {
        reason != WaitReason::Throttle
    }

    fn blockers(&self, reason: WaitReason, waiter: &Txn, graph: &Graph, found: &mut Vec<Blocker>) {
        let state = self.lock();
        // A waiter that has been woken searches for itself, if it has to wait again.
        let Some(contention) = state.contention.as_ref().filter(|c| c.queue.is_asleep(waiter))
        else {
            return;
        };
        let before = found.len();
        found.extend(self.writer_against(&state, reason, waiter).map(|writer| {
            let is_linked = graph.are_linked(waiter, writer);
            Blocker::new(writer, if is_linked { Until::Ended } else { Until::Finished })
        }));
        let reservers = self.reservers_against(&state, reason, waiter, Some(graph));
        found.extend(reservers.map(|reserver| Blocker::new(reserver, Until::Finished)));
        if found.len() == before {
            let first = contention.queue.ahead_of(waiter.age());
            found.extend(first.map(|first| Blocker::new(&first.txn, Until::Ended)));
        }
    }

    fn obstacle(
        &self,
        reason: WaitReason,
        waiter: &TxnLog,
        deferred: &mut Deferred,
    ) -> Option<Obstacle> {
        let own = &*waiter.txn;
        let graph = own.may_have_partners().then(|| &*deferred.graph());
        let state = self.lock();
        let writer = self
            .writer_against(&state, reason, own)
            .and_then(|last| state.holder(graph.is_some_and(|graph| graph.are_linked(own, last))));
        let first = state.contention.as_ref().and_then(|c| Some(&c.queue.ahead_of(own.age())?.txn));
        // Reservers come first, since a revoked reservation stays away. A writer that gave way while
        // one stood would be back before the waiter could get in, each time with more patience.
        let holder = self
            .reservers_against(&state, reason, own, graph)
            .find(|reserver| writer.is_none() || !state.has_version_of(reserver))
            .or(writer)
            .or(first);
        holder.map(|txn| Obstacle::Block {
            txn: txn.clone(),
            patience: txn.patience(),
            commits: self.committed_id().0,
            over: state.subject(),
            is_behind_others: first.is_some(),
        })
    }

    /// A waiter behind the first may have missed a change that only it could use.
    fn wake(&self, waiter: &Txn) {
        let mut wakers = Wakers::default();
        if let Some(contention) = &mut self.lock().contention {
            contention.queue.wake_block(waiter, &mut wakers);
        }
    }

    /// Only a writer is aborted. A reserver loses its reservation, and an older waiter its place.
    fn make_way(
        &self,
        reason: WaitReason,
        waiter: &Txn,
        blocker: &Arc<Txn>,
        cause: &AbortCause,
        deferred: &mut Deferred,
    ) -> bool {
        let graph = &*deferred.graph();
        let mut state = self.edit();
        if state.has_version_of(blocker) {
            if cause.is_overstay() {
                // A partner that is aborted with the writer might otherwise be back before the waiter.
                state.contention().queue.close();
            }
            drop(state);
            return deferred.abort(blocker, cause);
        }
        if !state.contention().reservations.revoke(blocker) {
            state.contention().queue.open_past(blocker);
        } else if cause.is_overstay() {
            blocker.mark_overstayed();
            // All parked reservers go at once, or the waiter would need a patience for each.
            let others = self.reservers_against(&state, reason, waiter, Some(graph));
            let parked = others.filter(|other| other.contest_and_get_state() != WaitState::Active);
            for other in parked.cloned().collect::<Vec<_>>() {
                Way::ReservationsRevokedTogether.note();
                state.contention().reservations.revoke(&other);
                other.mark_overstayed();
            }
        }
        state.contention().queue.wake_block(waiter, &mut deferred.wakers);
        state.wake_next(&mut deferred.wakers);
        true
    }
}
