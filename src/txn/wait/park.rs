//! Handing a log in to its descriptor, and taking it out again.

use std::task::Waker;

use super::cycles::break_cycles;
use super::turn::let_followers_on;
use crate::txn::coverage::Way;
use crate::txn::state::{
    Deferred, HolderEvent, Pace, Parking, Phase, ServerHold, Txn, TxnLog, Until, Wait, WaitKind,
    WaitReason, WaitState,
};
use crate::txn::tuning::tuning;
use crate::util::in_place::{PushInPlace, overwrite};
use crate::util::sync::{Arc, MutexGuard};

impl TxnLog {
    /// How it stands to others if it parks now, and whether it should hear of stale reads.
    #[inline]
    fn stance(&mut self) -> (WaitState, bool) {
        let has = |kind| self.waits.has(kind);
        let (receives, meets) = (has(WaitKind::Receive), has(WaitKind::Partner));
        let (queues, yields) = (has(WaitKind::Variable), std::mem::take(&mut self.flags.yielding));
        let brief = has(WaitKind::Handler) | queues | yields;
        self.flags.idle = receives && !brief && self.flags.sent == 0;
        self.flags.has_listened |= receives || meets;
        let posture = if self.flags.idle && !self.history.wakes_without_mail {
            WaitState::Idle
        } else if receives || meets {
            WaitState::Listening
        } else if queues && self.has_little_to_lose() {
            WaitState::Behind
        } else if queues || brief && self.flags.server_hold == ServerHold::None {
            WaitState::Busy
        } else {
            WaitState::Away
        };
        // One that has been aborted parks only to be rolled back.
        self.flags.has_parked_otherwise |=
            !queues && !self.waits.has(WaitKind::Throttle) && !self.is_aborted();
        // A store protects only those of whose loss to another process it hears.
        (posture, !brief || self.dealings.is_shared())
    }

    /// Whether it had better run again than have a line form behind it while it waits for a variable.
    pub(super) fn has_little_to_lose(&self) -> bool {
        let may_yield = match self.flags.has_parked_otherwise {
            true => self.flags.is_behind_slow && !self.history.has_lost(),
            false => !self.history.is_on_losing_streak(),
        };
        may_yield && !self.txn.is_entangled()
    }

    /// Whether its waits may close a cycle, which takes someone who waits for it.
    ///
    /// Those who wait for its variables have contested it, and any search that has come to it has
    /// too. Others may be waiting for its reservations, for a server that it holds, for room that
    /// its messages take, or for it to make room.
    #[inline]
    fn may_close_cycle(&mut self) -> bool {
        let server_hold = self.flags.server_hold;
        if server_hold == ServerHold::Unopposed {
            // By its next park someone may have come, and not searched.
            self.flags.server_hold = ServerHold::Held;
        }
        let is_awaited = self.txn.is_contested()
            || self.txn.is_entangled()
            || !self.reservations.is_empty()
            || self.flags.sent_one_way
            || self.flags.has_received
            || server_hold == ServerHold::Held
            || self.calls.is_handler()
            || self.waits.has(WaitKind::Other)
            || self.waits.has(WaitKind::Partner)
            || self.waits.has(WaitKind::Receive);
        is_awaited && self.may_be_blocked()
    }

    #[inline]
    fn may_be_blocked(&self) -> bool {
        self.waits.iter().any(Wait::may_be_blocked)
    }
}

impl Wait {
    #[inline]
    fn may_be_blocked(&self) -> bool {
        self.on.may_be_blocked(self.need)
    }
}

impl Txn {
    /// For one that an ended block has come to wait for, which may have closed a waiting cycle.
    pub(in crate::txn) fn break_cycles_if_blocked(self: &Arc<Self>, deferred: &mut Deferred) {
        if self.parking.lock().log.as_ref().is_some_and(|log| log.may_be_blocked()) {
            break_cycles(self, Until::Ended, deferred);
        }
    }

    /// Whether it would follow a stranger on a chained variable. False while a thread runs it.
    pub(super) fn joins_chains(&self) -> bool {
        self.parking.lock().log.as_ref().is_some_and(|log| !log.history.avoids_chains)
    }

    /// Adds what it is parked for, among such things. If it is not parked, it searches when it is.
    pub(super) fn add_blockable_waits(&self, found: &mut Vec<Wait>) {
        let parking = self.parking.lock();
        self.mark_contested();
        for wait in parking.log.iter().flat_map(|log| log.waits.iter()) {
            if wait.may_be_blocked() {
                found.push_in_place(wait.clone());
            }
        }
    }

    /// Takes the log of a running transaction, or has `waker` woken when that may be possible.
    #[inline]
    pub(in crate::txn) fn check_out(
        &self,
        parking: &mut Parking,
        waker: &Waker,
    ) -> Option<Box<TxnLog>> {
        let log = parking.log.take_if(|_| self.phase() == Phase::Running);
        if log.is_some() {
            self.resume(parking);
        } else {
            parking.enqueue(waker);
        }
        log
    }

    /// Shows that a thread runs it again.
    #[inline]
    pub(in crate::txn) fn resume(&self, parking: &mut Parking) {
        parking.posture = WaitState::Active;
        self.set_pace(Pace::GettingOn);
    }

    /// Hands in the log of a running transaction. `task` is the block's own if it `drives`, and
    /// otherwise a server's. The clock wakes whichever of them has parked it last.
    pub(in crate::txn) fn check_in(
        self: &Arc<Self>,
        mut log: Box<TxnLog>,
        task: Option<&Waker>,
        drives: bool,
    ) {
        let mut deferred = Deferred::new();
        log.has_extras = true;
        if let Some(task) = task {
            log.watch_clock(task, &mut deferred);
        }
        let (posture, watches) = log.stance();
        if watches && log.reads.len() > log.watches.len() && !log.is_aborted() {
            log.watch_reads(&mut deferred);
        }
        log.end_needless_throttling(&mut deferred);
        if posture.listens() {
            log.release_turn(&mut deferred);
            // Its partner may be behind it, unless it has only asked.
            if log.throttle.is_some()
                && log
                    .waits
                    .iter()
                    .any(|wait| matches!(wait.need, WaitReason::Message | WaitReason::Barrier))
            {
                Way::ThrottleLeftForPartner.note();
                log.leave_throttle(&mut deferred);
            }
        }
        if !log.reservations.is_empty() {
            match posture {
                WaitState::Idle => log.release_reservations(&mut deferred),
                WaitState::Behind if log.reads.is_empty() => {
                    log.release_reservations(&mut deferred)
                }
                WaitState::Away | WaitState::Listening => {
                    log.release_unused_reservations(&mut deferred)
                }
                _ => {}
            }
        }
        if self.hand_in(log, posture, task.filter(|_| drives), &mut deferred) {
            break_cycles(self, Until::Ended, &mut deferred);
        }
    }

    /// Puts the log in its descriptor. Returns whether the transaction may now be in a waiting cycle.
    #[inline(always)]
    pub(in crate::txn) fn hand_in(
        &self,
        mut log: Box<TxnLog>,
        posture: WaitState,
        driver: Option<&Waker>,
        deferred: &mut Deferred,
    ) -> bool {
        let is_queued = log.waits.has(WaitKind::Handler)
            && log.flags.server_hold == ServerHold::None
            || log.waits.has(WaitKind::Throttle);
        log.history.set_idle(log.flags.idle || is_queued);
        let reserves = !log.reservations.is_empty();
        log.flags.has_parked_holding |=
            posture != WaitState::Behind && (reserves || !log.writes.is_empty());
        let mut parking = self.parking.lock();
        self.age_in(&mut parking);
        if let Some(driver) = driver {
            if let Some(kept) = log.driver.take() {
                parking.driver = Some(kept);
            }
            parking.set_driver(driver);
            if parking.is_called {
                deferred.wakers.extend(parking.driver.take());
            }
        }
        if self.is_aborted() {
            // What has been granted to it outlasts it, and must be open to revocation.
            parking.posture = WaitState::Away;
            deferred.doom(log);
            return false;
        }
        // Those who wait for it may now make it give way, follow it, or use its values.
        let yields = posture == WaitState::Behind && !log.writes.is_empty();
        let has_news = posture.listens() || yields || log.flags.has_ended;
        overwrite(&mut parking.log, Some(log));
        parking.posture = posture;
        self.set_pace(Pace::Parked);
        deferred.wakers.append(&mut parking.queued);
        // Only once the log is in: whoever blocks it later will then find it.
        let may_close_cycle = parking.log.as_mut().is_some_and(|log| log.may_close_cycle());
        if has_news && (reserves || self.is_contested()) {
            self.tell_waiters(parking, deferred);
        }
        may_close_cycle
    }

    /// Tells the variables at which others may be waiting for it how it stands now.
    #[cold]
    fn tell_waiters(&self, parking: MutexGuard<'_, Parking>, deferred: &mut Deferred) {
        let Some(log) = &parking.log else {
            return;
        };
        let (has_ended, posture) = (log.flags.has_ended, parking.posture);
        let (change, reserved) = match posture {
            _ if has_ended => (HolderEvent::WriterEnded, usize::MAX),
            WaitState::Listening => (HolderEvent::WriterListens, tuning().poked_reservations),
            _ => (HolderEvent::WriterYields, 0),
        };
        let meets = log.waits.iter().any(|wait| wait.need == WaitReason::Barrier);
        let pause = if meets { HolderEvent::ReserverMeets } else { HolderEvent::ReserverPauses };
        let written = log.writes.iter().map(|write| (write.var.clone(), change));
        let reserved = log.reservations.iter().rev().take(reserved);
        let holdings: Vec<_> = written.chain(reserved.map(|var| (var.clone(), pause))).collect();
        drop(parking);
        for (var, change) in holdings {
            var.poke(change, self, deferred);
            deferred.drop_later(var);
        }
        if self.is_entangled() {
            let_followers_on(self, deferred);
        }
    }
}
