//! A limit on how many blocks at a time use some variables or servers over which they keep losing.
//!
//! A loss halves the limit, and blocks that pass through raise it again, as TCP does with its window.

use std::sync::Weak;
use std::task::Waker;
use std::time::Duration;

use super::contended::Ticket;
use crate::txn::coverage::Way;
use crate::txn::state::{Txn, TxnLog};
use crate::txn::tuning::tuning;
use crate::util::seq_map::SeqMap;
use crate::util::sync::{Arc, AtomicBool, Mutex, Relaxed};
use crate::util::timer::Reminder;
use crate::util::wait_queue::WaitQueue;
use crate::util::wakers::Wakers;

/// A variable or a mailbox. It holds its throttle weakly, so the throttle goes with the crowd.
pub(crate) trait Throttled {
    fn throttle(&self) -> Option<Arc<Throttle>>;

    /// Whether any block waits for the variable or mailbox.
    fn is_in_demand(&self) -> bool;

    fn set_throttle(&self, throttle: &Arc<Throttle>);
}

pub(crate) struct Throttle {
    permits: Mutex<Permits>,
    /// A retired throttle serves the blocks that have found it, but no new ones find it.
    is_retired: AtomicBool,
    /// Runs `check_progress` while blocks are queued.
    reminder: Arc<Reminder<Self>>,
}

/// A permit counts only in the epoch in which it was given. A new epoch writes off stuck holders.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::txn) struct Epoch(u32);

#[derive(Default)]
struct Permits {
    limit: usize,
    epoch: Epoch,
    /// The permits of this epoch that are held or `granted`.
    taken: usize,
    /// By age.
    queue: WaitQueue<()>,
    /// The tickets that have been given a permit, and whose blocks have yet to come for it.
    granted: SeqMap<Epoch>,
    /// How many permits have been returned in all.
    returned: u32,
    /// How many have been returned since the limit last changed.
    earned: usize,
    /// How long `check_progress` waits for a permit to be returned.
    period: Duration,
    /// While the reminder is set: what `returned` was at that time.
    returned_at_last_check: Option<u32>,
}

impl Permits {
    fn grant_free_permits(&mut self, wakers: &mut Wakers) {
        while let Some((ticket, ())) = self.queue.first().filter(|_| self.taken < self.limit) {
            self.queue.wake_and_remove(ticket, wakers);
            self.granted.insert(ticket, self.epoch);
            self.taken += 1;
        }
    }
}

impl Throttle {
    pub(in crate::txn) fn new() -> Arc<Self> {
        let (limit, period) = (tuning().initial_permits, tuning().throttle_period);
        Arc::new_cyclic(|own| Self {
            permits: Mutex::new(Permits { limit, period, ..Permits::default() }),
            is_retired: AtomicBool::new(false),
            reminder: Reminder::new(own.clone(), Self::check_progress),
        })
    }

    /// The throttle, unless it is gone or retired.
    pub(crate) fn upgrade(weak: &Weak<Self>) -> Option<Arc<Self>> {
        weak.upgrade().filter(|throttle| !throttle.is_retired.load(Relaxed))
    }

    /// How many blocks hold a permit or wait for one.
    pub(in crate::txn) fn load(&self) -> usize {
        let permits = self.permits.lock();
        permits.taken + permits.queue.len()
    }

    pub(in crate::txn) fn halve_limit(&self) {
        let mut permits = self.permits.lock();
        (permits.limit, permits.earned) = (permits.limit.div_ceil(2), 0);
    }

    /// Takes a permit, or queues under `ticket`. No lock may be held.
    pub(in crate::txn) fn try_acquire(
        &self,
        log: &TxnLog,
        ticket: &mut Option<u64>,
        waker: &Waker,
    ) -> Option<Epoch> {
        let mut permits = self.permits.lock();
        if let Some(known) = *ticket {
            ticket.take_if(|_| !permits.queue.renew(known, waker))?;
            return permits.granted.remove(known);
        }
        if permits.taken < permits.limit {
            permits.taken += 1;
            return Some(permits.epoch);
        }
        let is_taken =
            |number| permits.queue.get(number).is_some() || permits.granted.get(number).is_some();
        let number = *ticket.insert(Ticket::vacant(log, is_taken));
        permits.queue.wait(number, (), waker);
        if permits.returned_at_last_check.is_none() {
            permits.returned_at_last_check = Some(permits.returned);
            let period = permits.period;
            drop(permits);
            self.reminder.clone().set(period);
        }
        None
    }

    /// Wakes all the operations of `txn` that wait here.
    #[cold]
    pub(in crate::txn) fn wake_block(&self, txn: &Txn, wakers: &mut Wakers) {
        let (queue, mut tickets) = (&mut self.permits.lock().queue, Ticket::of_block(txn));
        while let Some((ticket, ())) =
            queue.first_from(tickets.start).filter(|(ticket, _)| *ticket < tickets.end)
        {
            queue.wake(ticket, wakers);
            tickets.start = ticket + 1;
        }
    }

    /// Leaves the queue, and passes on the permit if `ticket` has been granted one.
    pub(in crate::txn) fn stop_waiting(&self, ticket: u64) {
        let mut permits = self.permits.lock();
        let granted =
            permits.queue.leave(ticket).map_or_else(|| permits.granted.remove(ticket), |()| None);
        drop(permits);
        granted.into_iter().for_each(|epoch| self.release(epoch, &mut Wakers::default()));
    }

    pub(in crate::txn) fn release(&self, epoch: Epoch, wakers: &mut Wakers) {
        let mut permits = self.permits.lock();
        permits.taken -= usize::from(epoch == permits.epoch);
        permits.returned = permits.returned.wrapping_add(1);
        permits.earned += 1;
        let price = tuning().blocks_for_second_permit / permits.limit;
        if permits.earned >= price.max(tuning().blocks_per_permit as usize) {
            (permits.limit, permits.earned) = (permits.limit + 1, 0);
        }
        permits.grant_free_permits(wakers);
        if permits.returned >= tuning().throttle_lifetime {
            Way::ThrottleRetired.note();
            self.is_retired.store(true, Relaxed);
        }
    }

    /// If no permit has come back for a period, its holders are slow or stuck, and stop counting.
    /// So a throttle needs no place in the search for deadlocks.
    fn check_progress(&self) {
        let mut wakers = Wakers::default();
        let mut permits = self.permits.lock();
        let before = permits.returned_at_last_check.take().filter(|_| !permits.queue.is_empty());
        match before.map(|before| permits.returned.wrapping_sub(before)) {
            None => return,
            // Blocks have not even come for their permits, so their thread is most likely paused.
            // More permits would let the whole queue in at once when the thread goes on.
            Some(0) if !permits.granted.is_empty() && permits.period < tuning().patience => {
                permits.period = permits.period.saturating_mul(2);
            }
            Some(0) => {
                Way::ThrottleReset.note();
                (permits.epoch.0, permits.taken) = (permits.epoch.0.wrapping_add(1), 0);
                permits.limit =
                    permits.limit.saturating_mul(2).min(permits.queue.len().max(permits.limit));
                // It can take two periods to see that holders are stuck.
                permits.period = permits.period.saturating_mul(2).min(tuning().stall_limit / 2);
                permits.grant_free_permits(&mut wakers);
            }
            Some(count) if count >= tuning().blocks_per_permit => {
                permits.period = tuning().throttle_period.max(permits.period / 2);
            }
            Some(_) => {}
        }
        permits.returned_at_last_check = Some(permits.returned);
        let period = permits.period;
        drop(permits);
        self.reminder.clone().set(period);
    }
}
