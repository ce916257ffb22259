//! A limit on how many blocks at a time use some variables or servers over which they keep losing.
//!
//! A loss halves the limit, and commits raise it again, as TCP does with its window.

use std::sync::Weak;
use std::task::Waker;
use std::time::Duration;

use super::{Log, Place};
use crate::line::Line;
use crate::sync::{Arc, AtomicBool, Mutex, Relaxed};
use crate::timer::Reminder;
use crate::wakers::Wakers;

/// So many blocks that come through earn one more place.
const BLOCKS_PER_PLACE: u32 = 16;
/// With so many places to spare, it is no longer needed.
const SPARE_PLACES: usize = 8;
/// If nobody comes through in this time, those inside are slow, and the limit doubles.
const STANDSTILL: Duration = Duration::from_millis(1);

/// A variable or a mailbox. It holds its throttle weakly, so that goes with the last of the crowd.
pub(crate) trait Throttled {
    fn throttle(&self) -> Option<Arc<Throttle>>;

    fn set_throttle(&self, throttle: &Arc<Throttle>);
}

pub(crate) struct Throttle {
    places: Mutex<Places>,
    is_retired: AtomicBool,
    reminder: Arc<Reminder<Self>>,
}

#[derive(Default)]
struct Places {
    limit: usize,
    /// Those who have been called count too.
    taken: usize,
    /// By age.
    line: Line<()>,
    come_through: u32,
    /// While the reminder is set: how many had come through by then.
    watched_since: Option<u32>,
}

impl Places {
    fn fill(&mut self, wakers: &mut Wakers) {
        while let Some((ticket, ())) = self.line.first().filter(|_| self.taken < self.limit) {
            self.line.call(ticket, wakers);
            self.taken += 1;
        }
    }
}

impl Throttle {
    pub(in crate::txn) fn new() -> Arc<Self> {
        Arc::new_cyclic(|own| Self {
            places: Mutex::new(Places { limit: SPARE_PLACES, ..Places::default() }),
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
        places.limit = places.limit.div_ceil(2);
    }

    /// Takes a place and returns true, or waits under `ticket`. No lock may be held.
    pub(in crate::txn) fn try_enter(
        &self,
        log: &Log,
        ticket: &mut Option<u64>,
        waker: &Waker,
    ) -> bool {
        let mut places = self.places.lock();
        if let Some(known) = *ticket {
            ticket.take_if(|_| !places.line.renew(known, waker));
            return ticket.is_none();
        }
        if places.taken < places.limit {
            places.taken += 1;
            return true;
        }
        let number = *ticket.insert(Place::vacant(&places.line, log));
        places.line.wait(number, (), waker);
        if places.watched_since.is_none() {
            places.watched_since = Some(places.come_through);
            drop(places);
            self.reminder.clone().set(STANDSTILL);
        }
        false
    }

    /// Gives up a place, or with a `ticket` the wait for one.
    pub(in crate::txn) fn leave(&self, ticket: Option<u64>, wakers: &mut Wakers) {
        let mut places = self.places.lock();
        if ticket.and_then(|ticket| places.line.leave(ticket)).is_some() {
            return;
        }
        places.taken -= 1;
        places.come_through = places.come_through.wrapping_add(1);
        places.limit += usize::from(places.come_through.is_multiple_of(BLOCKS_PER_PLACE));
        places.fill(wakers);
        if places.limit > places.taken + 2 * SPARE_PLACES {
            self.is_retired.store(true, Relaxed);
        }
    }

    fn check_movement(&self) {
        let mut wakers = Wakers::default();
        let mut places = self.places.lock();
        if places.watched_since == Some(places.come_through) && !places.line.is_empty() {
            places.limit = 2 * places.limit.max(places.taken);
            places.fill(&mut wakers);
        }
        places.watched_since = (!places.line.is_empty()).then_some(places.come_through);
        if places.watched_since.is_some() {
            drop(places);
            self.reminder.clone().set(STANDSTILL);
        }
    }
}
