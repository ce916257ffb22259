//! Handing a log in to its descriptor, and taking it out again.

use std::task::Waker;

use smallvec::SmallVec;

use super::descriptor::Slot;
use super::notifiable::Variable;
use super::wait::{Need, Until, Wait};
use super::{Effects, Log, Phase, Posture, Txn, deadlock};
use crate::sync::Arc;

impl Log {
    /// How it stands to others if it parks now, and whether it should hear of stale reads.
    fn stance(&mut self) -> (Posture, bool) {
        let (mut receives, mut listens, mut brief) = (false, false, false);
        for wait in self.waits.iter() {
            receives |= wait.need == Need::Message;
            listens |= matches!(wait.need, Need::Message | Need::Reply(_) | Need::Barrier);
            brief |= matches!(wait.need, Need::Handling(_) | Need::Variable | Need::Claim);
        }
        brief |= std::mem::take(&mut self.flags.yielding);
        self.flags.idle = receives && !brief && self.flags.sent == 0;
        let posture = match (self.flags.idle && !self.career.restless, listens) {
            (true, _) => Posture::Idle,
            (false, true) => Posture::Listening,
            (false, false) => Posture::Parked,
        };
        (posture, !brief)
    }

    /// The variables that others may be waiting for because of it.
    fn holdings(&self) -> Vec<Arc<dyn Variable>> {
        let written = self.writes.iter().map(|write| &write.var);
        written.chain(&self.claims).cloned().collect()
    }
}

impl Wait {
    #[inline]
    fn may_be_blocked(&self) -> bool {
        self.on.may_be_blocked(self.need)
    }
}

impl Slot {
    #[inline]
    fn has_wait(&self, matters: impl Fn(&Wait) -> bool) -> bool {
        let blockable = |wait| matters(wait) && Wait::may_be_blocked(wait);
        self.log.as_ref().is_some_and(|log| log.waits.iter().any(blockable))
    }
}

impl Txn {
    /// Whether it is parked for something that another transaction may stand in the way of.
    pub(super) fn may_be_blocked(&self) -> bool {
        self.slot.lock().has_wait(|_| true)
    }

    /// Whether it would follow a stranger on a chained variable. False while a thread runs it.
    pub(super) fn joins_chains(&self) -> bool {
        self.slot.lock().log.as_ref().is_some_and(|log| !log.career.solitary)
    }

    /// What it is parked for, among such things. If it is not parked, it searches when it is.
    pub(super) fn blockable_waits(&self) -> SmallVec<[Wait; 2]> {
        let slot = self.slot.lock();
        self.contest_in(&slot);
        let mut found = SmallVec::new();
        if let Some(log) = &slot.log {
            found.extend(log.waits.iter().filter(|wait| wait.may_be_blocked()).cloned());
        }
        found
    }

    /// Takes the log of a running transaction, or has `waker` woken when that may be possible.
    #[inline]
    pub(super) fn check_out(&self, slot: &mut Slot, waker: &Waker) -> Option<Box<Log>> {
        let log = slot.log.take_if(|_| self.phase() == Phase::Running);
        if log.is_some() {
            slot.posture = Posture::Active;
        } else if !slot.queued.iter().any(|queued| queued.will_wake(waker)) {
            slot.queued.push(waker.clone());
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
        if log.flags.idle {
            log.career.stalled_since = None;
        }
        if self.hand_in(log, posture, driver, &mut fx) {
            deadlock::break_cycles(self, Until::Ended, &mut fx);
        }
    }

    /// Puts the log in its slot. Returns whether the transaction may now be in a waiting cycle.
    pub(super) fn hand_in(
        &self,
        mut log: Box<Log>,
        posture: Posture,
        driver: Option<&Waker>,
        fx: &mut Effects,
    ) -> bool {
        let mut slot = self.slot.lock();
        self.age_in(&mut slot);
        if let Some(driver) = driver {
            std::mem::swap(&mut slot.driver, &mut log.driver);
            slot.set_driver(driver);
        }
        if self.is_aborted() {
            fx.doom(log);
            return false;
        }
        // Those who wait for it may now evict it, follow it, or use its values.
        let yields = posture >= Posture::Listening || log.flags.has_ended;
        let holdings = (yields && self.is_contested()).then(|| log.holdings());
        // Its messages may be taking the room that a sender has long been waiting for.
        let is_awaited = log.flags.sent_one_way;
        (slot.log, slot.posture) = (Some(log), posture);
        fx.wakers.append(&mut slot.queued);
        // A wait for a variable closes a cycle only if someone waits for this block. Those who do
        // have contested it, or will when their own search comes to it.
        let is_awaited = is_awaited || self.is_contested() || self.is_in_graph();
        let matters =
            |wait: &Wait| is_awaited || !matches!(wait.need, Need::Variable | Need::Claim);
        let blockable = slot.has_wait(matters);
        drop(slot);
        if let Some(holdings) = holdings {
            for var in holdings {
                var.poke(fx);
                fx.drop_later(var);
            }
        }
        blockable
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
