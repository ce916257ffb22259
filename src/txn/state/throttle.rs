//! A limit on how many blocks at a time use some variables or servers over which they keep losing.
//!
//! A loss halves the limit, and commits raise it again, as TCP does with its window.

use std::sync::Weak;
use std::task::Waker;
use std::time::Duration;

use super::{Ticket, Txn, TxnLog};
use crate::txn::coverage::Way;
use crate::txn::tuning::tuning;
use crate::util::seq_map::SeqMap;
use crate::util::sync::{Arc, AtomicBool, Mutex, Relaxed};
use crate::util::timer::Reminder;
use crate::util::wait_queue::WaitQueue;
use crate::util::wakers::Wakers;

/// A variable or a mailbox. It holds its throttle weakly, so that goes with the last of the crowd.
pub(crate) trait Throttled {
    fn throttle(&self) -> Option<Arc<Throttle>>;

    /// Whether anyone waits for it.
    fn is_in_demand(&self) -> bool;

    fn set_throttle(&self, throttle: &Arc<Throttle>);
}

pub(crate) struct Throttle {
    places: Mutex<Places>,
    is_retired: AtomicBool,
    reminder: Arc<Reminder<Self>>,
}

/// A place counts only in the round in which it was given.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::txn) struct Round(u32);

#[derive(Default)]
struct Places {
    limit: usize,
    round: Round,
    /// Those who have been called count too.
    taken: usize,
    /// By age.
    line: WaitQueue<()>,
    /// Those who have been given a place, and have yet to come for it.
    called: SeqMap<Round>,
    come_through: u32,
    /// So many of those since the limit last changed.
    earned: usize,
    period: Duration,
    /// While the reminder is set: how many had come through by then.
    watched_since: Option<u32>,
}

impl Places {
    fn fill(&mut self, wakers: &mut Wakers) {
        while let Some((ticket, ())) = self.line.first().filter(|_| self.taken < self.limit) {
            self.line.wake_and_remove(ticket, wakers);
            self.called.insert(ticket, self.round);
            self.taken += 1;
        }
    }
}

impl Throttle {
    pub(in crate::txn) fn new() -> Arc<Self> {
        let places = Places {
            limit: tuning().spare_places / 2,
            period: tuning().throttle_period,
            ..Places::default()
        };
        Arc::new_cyclic(|own| Self {
            places: Mutex::new(places),
            is_retired: AtomicBool::new(false),
            reminder: Reminder::new(own.clone(), Self::check_movement),
        })
    }

    /// The throttle, unless it is no longer needed.
    pub(crate) fn upgrade(weak: &Weak<Self>) -> Option<Arc<Self>> {
        weak.upgrade().filter(|throttle| !throttle.is_retired.load(Relaxed))
    }

    /// How many are inside or waiting.
    pub(in crate::txn) fn load(&self) -> usize {
        let places = self.places.lock();
        places.taken + places.line.len()
    }

    pub(in crate::txn) fn tighten(&self) {
        let mut places = self.places.lock();
        (places.limit, places.earned) = (places.limit.div_ceil(2), 0);
    }

    /// Takes a place, or waits under `ticket`. No lock may be held.
    pub(in crate::txn) fn try_enter(
        &self,
        log: &TxnLog,
        ticket: &mut Option<u64>,
        waker: &Waker,
    ) -> Option<Round> {
        let mut places = self.places.lock();
        if let Some(known) = *ticket {
            ticket.take_if(|_| !places.line.renew(known, waker))?;
            return places.called.remove(known);
        }
        if places.taken < places.limit {
            places.taken += 1;
            return Some(places.round);
        }
        let is_taken =
            |number| places.line.get(number).is_some() || places.called.get(number).is_some();
        let number = *ticket.insert(Ticket::vacant(log, is_taken));
        places.line.wait(number, (), waker);
        if places.watched_since.is_none() {
            places.watched_since = Some(places.come_through);
            let period = places.period;
            drop(places);
            self.reminder.clone().set(period);
        }
        None
    }

    /// Wakes all the operations of `txn` that wait here.
    #[cold]
    pub(in crate::txn) fn wake_block(&self, txn: &Txn, wakers: &mut Wakers) {
        let (line, mut tickets) = (&mut self.places.lock().line, Ticket::of_block(txn));
        while let Some((ticket, ())) =
            line.first_from(tickets.start).filter(|(t, _)| *t < tickets.end)
        {
            line.wake(ticket, wakers);
            tickets.start = ticket + 1;
        }
    }

    pub(in crate::txn) fn stop_waiting(&self, ticket: u64) {
        let mut places = self.places.lock();
        let round =
            places.line.leave(ticket).map_or_else(|| places.called.remove(ticket), |()| None);
        drop(places);
        round.into_iter().for_each(|round| self.leave(round, &mut Wakers::default()));
    }

    pub(in crate::txn) fn leave(&self, round: Round, wakers: &mut Wakers) {
        let mut places = self.places.lock();
        places.taken -= usize::from(round == places.round);
        places.come_through = places.come_through.wrapping_add(1);
        places.earned += 1;
        let price = tuning().blocks_for_second_place / places.limit;
        if places.earned >= price.max(tuning().blocks_per_place as usize) {
            (places.limit, places.earned) = (places.limit + 1, 0);
        }
        places.fill(wakers);
        if places.limit > places.taken + tuning().spare_places
            || places.come_through >= tuning().throttle_lifetime
        {
            Way::ThrottleRetired.note();
            self.is_retired.store(true, Relaxed);
        }
    }

    /// If nobody has come through, those inside are slow or stuck, and stop counting.
    fn check_movement(&self) {
        let mut wakers = Wakers::default();
        let mut places = self.places.lock();
        let since = places.watched_since.take().filter(|_| !places.line.is_empty());
        match since.map(|since| places.come_through.wrapping_sub(since)) {
            None => return,
            // Those who were called have not even come, so most likely their thread is paused. More
            // places would only let the whole line in at once when it goes on.
            Some(0) if !places.called.is_empty() && places.period < tuning().patience => {
                places.period = places.period.saturating_mul(2);
            }
            Some(0) => {
                Way::ThrottleReset.note();
                (places.round.0, places.taken) = (places.round.0.wrapping_add(1), 0);
                places.limit =
                    places.limit.saturating_mul(2).min(places.line.len().max(places.limit));
                places.period = places.period.saturating_mul(2);
                places.fill(&mut wakers);
            }
            Some(count) if count >= tuning().blocks_per_place => {
                places.period = tuning().throttle_period.max(places.period / 2);
            }
            Some(_) => {}
        }
        places.watched_since = Some(places.come_through);
        let period = places.period;
        drop(places);
        self.reminder.clone().set(period);
    }
}
