//! Who is in the way of a block that waits for a variable, for the cycle search and the clock.

use super::state::State;
use super::value::Data;
use super::var::Var;
use crate::txn::coverage::Way;
use crate::txn::{
    AbortCause, Awaited, Blocker, Deferred, Graph, Obstacle, Subject, Txn, TxnLog, Until, Use,
    Variable, WaitReason, WaitState,
};
use crate::util::sync::Arc;
use crate::util::wakers::Wakers;

fn intent_of(need: WaitReason) -> Use {
    match need {
        WaitReason::Variable(intent) | WaitReason::Reserved(intent) => intent,
        _ => Use::Write,
    }
}

impl<T: Data> State<T> {
    fn has_version_of(&self, txn: &Txn) -> bool {
        self.versions.iter().any(|version| version.owner.id() == txn.id())
    }
}

impl<T: Data> Var<T> {
    /// The writer in the way of `waiter`. On a chain, one that waits for a reservation could follow.
    fn writer_against<'a>(
        &self,
        state: &'a State<T>,
        need: WaitReason,
        waiter: &Txn,
    ) -> Option<&'a Arc<Txn>> {
        let could_follow = self.is_chained() && matches!(need, WaitReason::Reserved(_));
        state.holder(true).filter(|writer| writer.id() != waiter.id() && !could_follow)
    }
}

impl<T: Data> Awaited for Var<T> {
    fn subject(&self) -> Subject {
        self.lock().subject()
    }

    fn as_variable(self: Arc<Self>) -> Option<Arc<dyn Variable>> {
        Some(self)
    }

    fn may_be_blocked(&self, need: WaitReason) -> bool {
        need != WaitReason::Throttle
    }

    fn blockers(&self, need: WaitReason, waiter: &Txn, graph: &Graph, found: &mut Vec<Blocker>) {
        let state = self.lock();
        // One that has been woken searches for itself, if it has to wait again.
        let Some(contention) = state.contention.as_ref().filter(|c| c.queue.is_asleep(waiter))
        else {
            return;
        };
        let advisory = |txn, until| Blocker { is_advisory: true, ..Blocker::new(txn, until) };
        let before = found.len();
        found.extend(self.writer_against(&state, need, waiter).map(|writer| {
            let linked = graph.are_linked(waiter, writer);
            Blocker::new(writer, if linked { Until::Ended } else { Until::Finished })
        }));
        let reservers = self.reservers(&state, waiter, intent_of(need), Some(graph));
        found.extend(reservers.map(|txn| advisory(txn, Until::Finished)));
        if found.len() == before {
            let first = contention.queue.ahead_of(waiter.age());
            found.extend(first.map(|first| advisory(&first.txn, Until::Ended)));
        }
    }

    fn obstacle(
        &self,
        need: WaitReason,
        waiter: &TxnLog,
        deferred: &mut Deferred,
    ) -> Option<Obstacle> {
        let own = &*waiter.txn;
        let graph = own.is_entangled().then(|| &*deferred.graph());
        let state = self.lock();
        let writer = self
            .writer_against(&state, need, own)
            .and_then(|last| state.holder(graph.is_some_and(|graph| graph.are_linked(own, last))));
        // Reservers come first, since a reservation that is revoked stays so. A writer that gave way
        // while one stood would be back before the waiter could get in, each time with more patience.
        let holder = self
            .reservers(&state, own, intent_of(need), graph)
            .find(|reserver| writer.is_none() || !state.has_version_of(reserver))
            .or(writer)
            .or_else(|| Some(&state.contention.as_ref()?.queue.ahead_of(own.age())?.txn));
        holder.map(|txn| Obstacle::Block {
            txn: txn.clone(),
            patience: txn.patience(),
            commits: self.rank().0,
            over: state.subject(),
        })
    }

    /// It may have missed a change that only a waiter of its kind could use.
    fn remind(&self, waiter: &Txn) {
        let mut wakers = Wakers::default();
        if let Some(contention) = &mut self.lock().contention {
            contention.queue.wake_block(waiter, &mut wakers);
        }
    }

    fn make_way(
        &self,
        need: WaitReason,
        waiter: &Txn,
        blocker: &Arc<Txn>,
        cause: &AbortCause,
        deferred: &mut Deferred,
    ) -> bool {
        let graph = &*deferred.graph();
        let mut state = self.edit();
        let has_written = state.has_version_of(blocker);
        let only_reads = intent_of(need) == Use::Read && !cause.is_overstay();
        if has_written {
            if cause.is_overstay() {
                // Or a partner that falls with it might be back first.
                state.contention().queue.close();
            }
            drop(state);
            return deferred.abort(blocker, cause);
        }
        let is_shared = only_reads
            && state.contention().reservations.share_if(|holder| holder.id() == blocker.id());
        if !is_shared && !state.contention().reservations.revoke(blocker) {
            state.contention().queue.open_past(blocker);
        } else if cause.is_overstay() {
            blocker.mark_overstayed();
            // All that are parked go at once, or each would be back before the next had gone.
            let others = self.reservers(&state, waiter, intent_of(need), Some(graph));
            let parked = others.filter(|other| other.contest() != WaitState::Active);
            for other in parked.cloned().collect::<Vec<_>>() {
                Way::ReservationsRevokedTogether.note();
                state.contention().reservations.revoke(&other);
                other.mark_overstayed();
            }
        }
        state.contention().queue.wake_block(waiter, &mut deferred.wakers);
        self.wake_next(&mut state, &mut deferred.wakers);
        true
    }
}
