//! How a variable answers the scheduler: whom it wakes, and its sleepers, reservations and throttle.

use std::sync::Weak;

use super::sleepers::{Meets, Sleepers};
use crate::stm::contention::Contention;
use crate::stm::state::State;
use crate::stm::value::Data;
use crate::stm::var::Var;
use crate::txn::tuning::tuning;
use crate::txn::{
    AbortCause, AccessMode, Contended, Deferred, HolderEvent, RerunCause, Throttle, Throttled, Txn,
};
use crate::util::sync::Arc;
use crate::util::timer::Reminder;
use crate::util::wakers::Wakers;

impl<T: Data> State<T> {
    /// Wakes the next waiter and calls the next sleeper, after a writer or reserver has gone.
    #[inline]
    pub(in crate::stm) fn offer(&mut self, deferred: &mut Deferred) {
        self.wake_next(&mut deferred.wakers);
        self.call_next_sleeper(deferred);
    }

    #[inline]
    fn call_next_sleeper(&mut self, deferred: &mut Deferred) {
        if self.contention.as_ref().is_some_and(|contention| contention.sleepers.is_some())
            && self.is_free()
            && let Some(Contention { sleepers: Some(sleepers), reservations, .. }) =
                self.contention.as_deref_mut()
        {
            sleepers.call_next(self.committed.get(), reservations, deferred);
        }
    }
}

impl<T: Data> Var<T> {
    /// Lets blocks sleep on the variable until its value `meets` their needs.
    pub(in crate::stm) fn accept_sleepers(self: &Arc<Self>, meets: Meets<T>) {
        let reminder = Reminder::new(Arc::downgrade(self), Self::abort_absent_sleeper);
        let start_timer = Arc::new(move || reminder.clone().set(tuning().patience));
        self.lock().contention().sleepers = Some(Sleepers::new(meets, start_timer));
    }

    /// Calls the next sleeper, since the last has not come. That one runs again when it is polled.
    fn abort_absent_sleeper(&self) {
        let mut deferred = Deferred::new();
        let mut state = self.edit();
        let absent = state.contention().sleepers.as_mut().and_then(|all| all.expire_call());
        state.call_next_sleeper(&mut deferred);
        let cause = AbortCause::new(RerunCause::Conflict, state.subject());
        drop(state);
        absent.inspect(|absent| _ = deferred.abort(absent, &cause));
    }
}

impl<T: Data> Contended for Var<T> {
    fn notify_waiters(&self, event: HolderEvent, holder: &Txn, deferred: &mut Deferred) {
        if event == HolderEvent::WriterPrepared {
            return self.edit().offer(deferred);
        }
        let mut wakers = Wakers::default();
        let graph = (event == HolderEvent::WriterEnded).then(|| &*deferred.graph());
        let mut state = self.lock();
        let Some(Contention { queue, reservations, .. }) = state.contention.as_deref_mut() else {
            return;
        };
        let is_chained = self.is_chained();
        match (event, graph) {
            (HolderEvent::WriterYields, _) if is_chained => queue.wake_if(&mut wakers, |_| true),
            (HolderEvent::WriterYields, _) => {
                if let Some((first, _)) = queue.first() {
                    queue.wake(first, &mut wakers);
                }
            }
            (HolderEvent::WriterEnded | HolderEvent::WriterListens, _) if is_chained => {
                queue.wake_if(&mut wakers, |waiter| waiter.follows || waiter.may_link);
            }
            // Looking a few partners up is quicker than looking for them in a long queue.
            (HolderEvent::WriterEnded, Some(graph)) => match graph.few_partners(holder) {
                Some(partners) => partners.for_each(|txn| queue.wake_block(txn, &mut wakers)),
                None => queue.wake_linked(&mut wakers, |txn| graph.are_linked(txn, holder)),
            },
            (HolderEvent::ReserverPauses, _) if reservations.contains(holder) => {
                queue.wake_if(&mut wakers, |waiter| {
                    is_chained || waiter.may_link || waiter.mode == AccessMode::Read
                });
            }
            _ => {}
        }
        drop(state);
        deferred.wakers.absorb(wakers);
    }

    fn sleep(&self, txn: &Arc<Txn>, need: usize, reserves_on_wake: bool) -> bool {
        let mut state = self.lock();
        let is_unmet = !state.meets(need);
        let sleepers = state.contention().sleepers.as_mut().filter(|_| is_unmet);
        sleepers.map(|sleepers| sleepers.add(txn, need, reserves_on_wake)).is_some()
    }

    fn recheck(&self, txn: &Txn, need: usize, deferred: &mut Deferred) -> bool {
        let mut state = self.edit();
        let is_met = state.meets(need);
        let Contention { sleepers: Some(sleepers), reservations, .. } = state.contention() else {
            return true;
        };
        if !sleepers.is_called(txn) {
            return false;
        }
        if is_met || reservations.contains(txn) {
            return true;
        }
        sleepers.note_passed(txn, need);
        state.call_next_sleeper(deferred);
        false
    }

    fn stop_sleeping(&self, txn: &Txn, need: usize) -> bool {
        let mut state = self.lock();
        let Contention { sleepers, reservations, .. } = state.contention();
        sleepers.iter_mut().for_each(|sleepers| sleepers.remove(txn, need));
        sleepers.as_ref().is_some_and(|all| all.is_called(txn)) || reservations.contains(txn)
    }

    fn adopt(&self, txn: &Arc<Txn>) {
        self.lock().contention.iter_mut().for_each(|contention| contention.reservations.adopt(txn));
    }

    fn release(&self, age: u64, writers_share_until: Option<u32>, deferred: &mut Deferred) {
        let mut state = self.edit();
        if let Some(until) = writers_share_until {
            state.writers_share_until = until;
        }
        state.sole_reserver.take_if(|reserver| reserver.known_age() == Some(age));
        let Some(contention) = &mut state.contention else {
            return;
        };
        contention.sleepers.iter_mut().for_each(|sleepers| sleepers.end_call(age));
        if contention.reservations.remove(age) {
            state.wake_next(&mut deferred.wakers);
        }
        state.call_next_sleeper(deferred);
    }

    fn writers_share_until(&self) -> Option<u32> {
        Some(self.lock().writers_share_until).filter(|until| *until != 0)
    }
}

impl<T: Data> Throttled for Var<T> {
    fn throttle(&self) -> Option<Arc<Throttle>> {
        let mut state = self.lock();
        let known = &mut state.contention.as_mut()?.throttle;
        let throttle = Throttle::upgrade(known);
        if throttle.is_none() {
            *known = Weak::new();
        }
        throttle
    }

    fn is_in_demand(&self) -> bool {
        self.lock().contention.as_ref().is_some_and(|contention| !contention.queue.is_empty())
    }

    fn set_throttle(&self, throttle: &Arc<Throttle>) {
        self.lock().contention().throttle = Arc::downgrade(throttle);
    }
}
