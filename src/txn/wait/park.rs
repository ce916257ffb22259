//! Parking: putting a log in its descriptor, where others can see what the block waits for, and
//! abort it. And taking the log out again.

use std::task::Waker;

use super::deadlock::break_cycles;
use super::group_lock::wake_followers;
use crate::txn::coverage::Way;
use crate::txn::state::{
    Contended, Deferred, HolderEvent, Parking, Phase, ServerHold, SpinHint, Txn, TxnLog, Until,
    Wait, WaitKind, WaitReason, WaitState,
};
use crate::txn::tuning::tuning;
use crate::util::in_place::{PushInPlace, overwrite};
use crate::util::sync::{Arc, MutexGuard};

impl TxnLog {
    /// The state in which the block parks now, and whether its wait is likely to be brief.
    #[inline]
    fn classify_wait(&mut self) -> (WaitState, bool) {
        let (waits, hints) = (&self.scheduling.waits, &mut self.scheduling.hints);
        let (receives, queues) = (waits.has(WaitKind::Receive), waits.has(WaitKind::Variable));
        let listens = receives || waits.has(WaitKind::Partner);
        let is_brief = waits.has(WaitKind::Handler) | queues | std::mem::take(&mut hints.yielding);
        hints.idle = receives && !is_brief && hints.sent == 0;
        hints.has_listened |= listens;
        // A block that has been aborted parks only to be rolled back.
        hints.has_awaited_other |=
            !queues && !waits.has(WaitKind::Throttle) && !self.txn.is_aborted();
        let wait_state = if hints.idle && !self.scheduling.rerun.wakes_without_mail {
            WaitState::Idle
        } else if listens {
            WaitState::Listening
        } else if queues && self.is_cheap_to_abort() {
            WaitState::Preemptible
        } else {
            WaitState::Parked
        };
        (wait_state, is_brief)
    }

    /// Whether the block had better run again than have a queue form behind it while it waits for a
    /// variable. Such queues never drain under load.
    pub(crate) fn is_cheap_to_abort(&self) -> bool {
        !self.scheduling.hints.has_awaited_other
            && !self.scheduling.rerun.is_on_losing_streak()
            && !self.txn.may_have_partners()
    }

    /// Whether the block has partners, or has sent or awaited something that may bring it one.
    pub(crate) fn may_link(&self) -> bool {
        self.txn.may_have_partners()
            || self.flags.sent_one_way
            || self.scheduling.hints.has_listened
    }

    /// Whether the block's waits may close a cycle, which takes another block that waits for it.
    ///
    /// Waiters for the block's variables have contested it, and so has any search that reached it.
    /// Others may be waiting for its reservations, for a server that it holds, for room that its
    /// messages take, or for it to make room.
    #[inline]
    fn may_close_cycle(&mut self) -> bool {
        let server_hold = self.scheduling.hints.server_hold;
        if server_hold == ServerHold::Unopposed {
            // By the next park, an asker may have queued at the server without searching.
            self.scheduling.hints.server_hold = ServerHold::Held;
        }
        let waits = &self.scheduling.waits;
        let is_awaited = self.txn.is_contested()
            || self.txn.may_have_partners()
            || self.has_reservations()
            || self.flags.sent_one_way
            || self.flags.has_received
            || server_hold == ServerHold::Held
            || self.calls.is_handler()
            || waits.has(WaitKind::Other)
            || waits.has(WaitKind::Partner)
            || waits.has(WaitKind::Receive);
        is_awaited && self.may_be_blocked()
    }

    #[inline]
    fn may_be_blocked(&self) -> bool {
        self.scheduling.waits.iter().any(Wait::may_be_blocked)
    }

    /// Gives up the group lock and the permit of a block that waits for a partner, since the partner
    /// may be queued behind it.
    fn let_partners_in(&mut self, deferred: &mut Deferred) {
        self.release_group_lock(deferred);
        // A block that has only asked has a receiver for its partner, which needs no permit.
        let is_unknown =
            |wait: &Wait| matches!(wait.reason, WaitReason::Message | WaitReason::Barrier);
        if self.scheduling.permit.is_some() && self.scheduling.waits.iter().any(is_unknown) {
            Way::ThrottleLeftForPartner.note();
            self.release_permit(deferred);
        }
    }
}

impl Wait {
    #[inline]
    fn may_be_blocked(&self) -> bool {
        self.on.may_be_blocked(self.reason)
    }
}

impl Txn {
    /// For a transaction that an ended block has come to wait for, which may have closed a cycle.
    pub(in crate::txn) fn break_cycles_if_blocked(self: &Arc<Self>, deferred: &mut Deferred) {
        if self.parking.lock().log.as_ref().is_some_and(|log| log.may_be_blocked()) {
            break_cycles(self, Until::Ended, deferred);
        }
    }

    /// Whether the block would follow a stranger on a chained variable. False while it is running.
    pub(super) fn joins_chains(&self) -> bool {
        self.parking.lock().log.as_ref().is_some_and(|log| !log.scheduling.rerun.avoids_chains)
    }

    /// Adds those of the block's waits that another block may be in the way of. A block that is not
    /// parked has none, but is marked so that it searches when it parks.
    pub(super) fn add_blockable_waits(&self, found: &mut Vec<Wait>) {
        let parking = self.parking.lock();
        self.mark_contested();
        for wait in parking.log.iter().flat_map(|log| log.scheduling.waits.iter()) {
            if wait.may_be_blocked() {
                found.push_in_place(wait.clone());
            }
        }
    }

    /// Takes the log of a running transaction, or has `waker` woken when that may be possible.
    #[inline]
    pub(in crate::txn) fn unpark(
        &self,
        parking: &mut Parking,
        waker: &Waker,
    ) -> Option<Box<TxnLog>> {
        let log = parking.log.take_if(|_| self.phase() == Phase::Running);
        if log.is_some() {
            parking.wait_state = WaitState::Active;
            self.set_spin_hint(SpinHint::Progressing);
        } else {
            parking.enqueue(waker);
        }
        log
    }

    /// Parks a running transaction. `task` is the block's own if it `drives`, and otherwise a
    /// server's. The timer wakes whichever of the two has parked the transaction last.
    pub(in crate::txn) fn park(
        self: &Arc<Self>,
        mut log: Box<TxnLog>,
        task: Option<&Waker>,
        drives: bool,
    ) {
        let mut deferred = Deferred::new();
        log.has_extras = true;
        if let Some(task) = task {
            log.run_timer(task, &mut deferred);
        }
        let (wait_state, is_brief) = log.classify_wait();
        // With a shared store, watch even for a brief wait: the store's writer keeps other processes
        // out only for the losers that invalidation reports to it.
        let watches = !is_brief || log.store.is_shared();
        if watches && log.reads.len() > log.watches.len() && !log.is_aborted() {
            log.watch_reads(&mut deferred);
        }
        log.end_needless_throttling(&mut deferred);
        if wait_state.listens() {
            log.let_partners_in(&mut deferred);
        }
        if log.has_reservations() {
            if wait_state == WaitState::Idle {
                log.release_reservations(&mut deferred);
            } else if wait_state.listens() || !is_brief {
                log.release_unused_grants(&mut deferred);
            }
        }
        if self.store_log(log, wait_state, task.filter(|_| drives), &mut deferred) {
            break_cycles(self, Until::Ended, &mut deferred);
        }
    }

    /// Puts the log in the descriptor. Returns whether the transaction may now be on a cycle of waits.
    #[inline(always)]
    pub(in crate::txn) fn store_log(
        &self,
        mut log: Box<TxnLog>,
        wait_state: WaitState,
        driver: Option<&Waker>,
        deferred: &mut Deferred,
    ) -> bool {
        let (waits, hints) = (&log.scheduling.waits, &log.scheduling.hints);
        let is_queued = waits.has(WaitKind::Handler) && hints.server_hold == ServerHold::None
            || waits.has(WaitKind::Throttle);
        let is_idle = hints.idle || is_queued;
        log.scheduling.rerun.set_idle(is_idle);
        let reserves = log.has_reservations();
        let mut parking = self.parking.lock();
        self.age_in(&mut parking);
        if let Some(driver) = driver {
            if let Some(kept) = log.scheduling.driver.take() {
                parking.driver = Some(kept);
            }
            parking.set_driver(driver);
            if parking.is_called {
                deferred.wakers.extend(parking.driver.take());
            }
        }
        if self.is_aborted() {
            // A reservation granted for the next attempt outlasts this one, and the timer revokes
            // only those of parked blocks.
            parking.wait_state = WaitState::Parked;
            deferred.roll_back_later(log);
            return false;
        }
        // The block's waiters may now be able to abort it, follow it, or use its values.
        let yields = wait_state == WaitState::Preemptible && !log.writes.is_empty();
        let has_news = wait_state.listens() || yields || log.flags.has_ended;
        overwrite(&mut parking.log, Some(log));
        parking.wait_state = wait_state;
        self.set_spin_hint(SpinHint::Parked);
        deferred.wakers.append(&mut parking.queued);
        // Only once the log is in the descriptor, so that whoever blocks it later finds its waits.
        let may_close_cycle = parking.log.as_mut().is_some_and(|log| log.may_close_cycle());
        if has_news && (reserves || self.is_contested()) {
            self.notify_waiters(parking, deferred);
        }
        may_close_cycle
    }

    /// Tells the variables that the block has written or reserved of its new state.
    #[cold]
    fn notify_waiters(&self, parking: MutexGuard<'_, Parking>, deferred: &mut Deferred) {
        let Some(log) = &parking.log else {
            return;
        };
        // A waiter for an earlier reservation finds out at its timer's next check.
        let (event, reservations) = match parking.wait_state {
            _ if log.flags.has_ended => (HolderEvent::WriterEnded, usize::MAX),
            WaitState::Listening => (HolderEvent::WriterListens, tuning().sampled_entries),
            _ => (HolderEvent::WriterYields, 0),
        };
        let written = log.writes.iter().map(|write| (write.var.clone() as _, event));
        let reserved = log.scheduling.reservations.iter().rev().take(reservations);
        let reserved = reserved.map(|var| (var.clone(), HolderEvent::ReserverPauses));
        let held: Vec<(Arc<dyn Contended>, _)> = written.chain(reserved).collect();
        drop(parking);
        for (var, event) in held {
            var.notify_waiters(event, self, deferred);
            deferred.drop_later(var);
        }
        if self.may_have_partners() {
            wake_followers(self, deferred);
        }
    }
}
