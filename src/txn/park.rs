//! Handing a log in to its descriptor, and taking it out again.

use std::task::Waker;

use super::calls::ServerHold;
use super::descriptor::Slot;
use super::notifiable::Poke;
use super::wait::{Until, Wait, WaitKind};
use super::{Effects, Log, Phase, Posture, Txn, deadlock};
use crate::in_place::{PushInPlace, overwrite};
use crate::sync::{Arc, MutexGuard};

impl Log {
    /// How it stands to others if it parks now, and whether it should hear of stale reads.
    #[inline]
    fn stance(&mut self) -> (Posture, bool) {
        let has = |kind| self.waits.has(kind);
        let (receives, meets) = (has(WaitKind::Receive), has(WaitKind::Partner));
        let brief = has(WaitKind::Handler) | has(WaitKind::Variable) | self.flags.yielding;
        self.flags.yielding = false;
        self.flags.idle = receives && !brief && self.flags.sent == 0;
        let posture = match (self.flags.idle && !self.career.restless, receives || meets) {
            (true, _) => Posture::Idle,
            (false, true) => Posture::Listening,
            (false, false) => Posture::Parked,
        };
        (posture, !brief)
    }

    /// Whether its waits may close a cycle, which takes someone who waits for it.
    ///
    /// Those who wait for its variables have contested it, and any search that has come to it has
    /// too. Others may be waiting for its claims, for a server that it holds, or for room that its
    /// messages take.
    #[inline]
    fn may_close_cycle(&mut self) -> bool {
        let server_hold = self.flags.server_hold;
        if server_hold == ServerHold::Unopposed {
            // By its next park someone may have come, and not searched.
            self.flags.server_hold = ServerHold::Held;
        }
        let is_awaited = self.txn.is_contested()
            || self.txn.is_in_graph()
            || self.txn.is_claiming()
            || self.flags.sent_one_way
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
    /// Whether it is parked for something that another transaction may stand in the way of.
    pub(super) fn may_be_blocked(&self) -> bool {
        self.slot.lock().log.as_ref().is_some_and(|log| log.may_be_blocked())
    }

    /// Whether it would follow a stranger on a chained variable. False while a thread runs it.
    pub(super) fn joins_chains(&self) -> bool {
        self.slot.lock().log.as_ref().is_some_and(|log| !log.career.solitary)
    }

    /// Adds what it is parked for, among such things. If it is not parked, it searches when it is.
    pub(super) fn add_blockable_waits(&self, found: &mut Vec<Wait>) {
        let slot = self.slot.lock();
        self.contest_in(&slot);
        for wait in slot.log.iter().flat_map(|log| log.waits.iter()) {
            if wait.may_be_blocked() {
                found.push_in_place(wait.clone());
            }
        }
    }

    /// Takes the log of a running transaction, or has `waker` woken when that may be possible.
    #[inline]
    pub(super) fn check_out(&self, slot: &mut Slot, waker: &Waker) -> Option<Box<Log>> {
        let log = slot.log.take_if(|_| self.phase() == Phase::Running);
        if log.is_some() {
            slot.posture = Posture::Active;
            self.set_parked(false);
        } else {
            slot.enqueue(waker);
        }
        log
    }

    /// Hands in the log of a running transaction. `driver` is given by the block's own task.
    pub(super) fn check_in(self: &Arc<Self>, mut log: Box<Log>, driver: Option<&Waker>) {
        let mut fx = Effects::new();
        (log.seasoned, log.flags.has_parked) = (true, true);
        let (posture, watches) = log.stance();
        if watches && log.reads.len() > log.watches.len() && !log.is_aborted() {
            log.watch_reads(&mut fx);
        }
        if posture >= Posture::Listening {
            log.release_turn(&mut fx);
        }
        if self.hand_in(log, posture, driver, &mut fx) {
            deadlock::break_cycles(self, Until::Ended, &mut fx);
        }
    }

    /// Puts the log in its slot. Returns whether the transaction may now be in a waiting cycle.
    #[inline(always)]
    pub(super) fn hand_in(
        &self,
        mut log: Box<Log>,
        posture: Posture,
        driver: Option<&Waker>,
        fx: &mut Effects,
    ) -> bool {
        log.career.set_idle(log.flags.idle);
        let mut slot = self.slot.lock();
        self.age_in(&mut slot);
        if let Some(driver) = driver {
            if let Some(kept) = log.driver.take() {
                slot.driver = Some(kept);
            }
            slot.set_driver(driver);
        }
        if self.is_aborted() {
            fx.doom(log);
            return false;
        }
        // Those who wait for it may now evict it, follow it, or use its values.
        let yields = (posture >= Posture::Listening || log.flags.has_ended) && self.is_contested();
        overwrite(&mut slot.log, Some(log));
        slot.posture = posture;
        self.set_parked(true);
        fx.wakers.append(&mut slot.queued);
        // Only once the log is in: whoever blocks it later will then find it.
        let may_close_cycle = slot.log.as_mut().is_some_and(|log| log.may_close_cycle());
        if yields {
            poke_holdings(slot, fx);
        }
        may_close_cycle
    }
}

/// Tells the variables at which others may be waiting for a transaction how it stands now.
#[cold]
fn poke_holdings(slot: MutexGuard<'_, Slot>, fx: &mut Effects) {
    let Some(log) = &slot.log else {
        return;
    };
    let change = match slot.posture {
        _ if log.flags.has_ended => Poke::WriterEnded,
        Posture::Idle => Poke::WriterIdles,
        _ => Poke::WriterListens,
    };
    let written = log.writes.iter().map(|write| (write.var.clone(), change));
    let claimed = slot.disputed.values().map(|var| (var.clone(), Poke::Claimant));
    let holdings: Vec<_> = written.chain(claimed).collect();
    drop(slot);
    for (var, change) in holdings {
        var.poke(change, fx);
        fx.drop_later(var);
    }
}

impl Effects {
    /// Gives back a log that `borrow_log` took.
    pub(super) fn return_log(&mut self, log: Box<Log>) {
        if log.is_aborted() {
            return self.doom(log);
        }
        let txn = log.txn.clone();
        txn.slot.lock().log = Some(log);
    }
}
