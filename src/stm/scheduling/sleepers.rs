//! Blocks that wait in `retry` until a variable meets a need, which a commit can test for them.
//!
//! One sleeper is *called* at a time, the oldest whose need is met. When that has had its chance,
//! the next is. So a commit wakes one block however many sleep, and that block runs again only if no
//! newcomer has been quicker.

use super::reservations::Reservations;
use crate::txn::tuning::tuning;
use crate::txn::{Deferred, Txn};
use crate::util::seq_map::SeqMap;
use crate::util::sync::Arc;

/// Whether a value meets a need. It runs under locks, so it is never a user's code.
/// If there are more than two needs, a value that meets one must meet all lower ones.
pub(in crate::stm) type Meets<T> = fn(&T, usize) -> bool;

/// Whether a block gets to see more of a variable than that it met a need.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Shown,
    Hidden,
}

/// So many needs are remembered when nobody has them, and need not imply each other.
const KEPT_NEEDS: usize = 2;

struct Sleeper {
    txn: Arc<Txn>,
    /// How often it has been called and found that a newcomer had been quicker.
    passes: u32,
}

pub(in crate::stm) struct Sleepers<T> {
    pub(in crate::stm) meets: Meets<T>,
    /// Each need in rising order, with its sleepers by age.
    by_need: Vec<(usize, SeqMap<Sleeper>)>,
    /// The age of the sleeper that has been called, and has yet to have its chance.
    called: Option<u64>,
    /// Starts the timer after which the next is called anyway, since a sleeper's future may never be
    /// polled again.
    start_timer: Arc<dyn Fn() + Send + Sync>,
    is_timer_set: bool,
}

impl<T> Sleepers<T> {
    pub(super) fn new(meets: Meets<T>, start_timer: Arc<dyn Fn() + Send + Sync>) -> Box<Self> {
        Box::new(Self {
            meets,
            by_need: Vec::new(),
            called: None,
            start_timer,
            is_timer_set: false,
        })
    }

    fn search(&self, need: usize) -> Result<usize, usize> {
        self.by_need.binary_search_by_key(&need, |(known, _)| *known)
    }

    pub(super) fn add(&mut self, txn: &Arc<Txn>, need: usize, reserves_on_wake: bool) {
        let at = self.search(need).unwrap_or_else(|at| {
            self.by_need.insert(at, (need, SeqMap::default()));
            at
        });
        let sleepers = &mut self.by_need[at].1;
        if sleepers.get(txn.age()).is_none() {
            let passes = if reserves_on_wake { tuning().wakes_for_priority } else { 0 };
            sleepers.insert(txn.age(), Sleeper { txn: txn.clone(), passes });
        }
    }

    pub(super) fn remove(&mut self, txn: &Txn, need: usize) {
        let Ok(at) = self.search(need) else {
            return;
        };
        self.by_need[at].1.remove(txn.age());
        if self.by_need[at].1.is_empty() && self.by_need.len() > KEPT_NEEDS {
            self.by_need.remove(at);
            self.by_need.shrink_to(KEPT_NEEDS.max(4 * self.by_need.len()));
        }
    }

    pub(super) fn is_called(&self, txn: &Txn) -> bool {
        self.called == Some(txn.age())
    }

    /// Notes that the block of this age has had its chance.
    pub(super) fn end_call(&mut self, age: u64) {
        self.called.take_if(|called| *called == age);
    }

    /// Notes that the sleeper which was called has found its need unmet again, and sleeps on.
    pub(super) fn note_passed(&mut self, txn: &Txn, need: usize) {
        self.called = None;
        let sleeper = self.search(need).ok().and_then(|at| self.by_need[at].1.get_mut(txn.age()));
        sleeper.into_iter().for_each(|sleeper| sleeper.passes += 1);
    }

    /// For the timer: ends the call. Returns the sleeper if it has not come, and forgets it.
    pub(super) fn expire_call(&mut self) -> Option<Arc<Txn>> {
        self.is_timer_set = false;
        let age = self.called.take()?;
        self.by_need.iter_mut().find_map(|(_, sleepers)| Some(sleepers.remove(age)?.txn))
    }

    /// The oldest sleeper from this age on whose need `value` meets.
    fn oldest_met(&self, value: &T, from: u64) -> Option<(u64, &Sleeper)> {
        let meets = |(need, _): &&(usize, _)| (self.meets)(value, *need);
        let (few, rest) = self.by_need.split_at(KEPT_NEEDS.min(self.by_need.len()));
        let met = few.iter().filter(meets).chain(rest.iter().take_while(meets));
        met.filter_map(|(_, sleepers)| sleepers.first_from(from)).min_by_key(|(age, _)| *age)
    }

    /// Calls the oldest sleeper whose need `value` meets, unless a call is under way.
    #[inline]
    pub(super) fn call_next(
        &mut self,
        value: &T,
        reservations: &mut Reservations,
        deferred: &mut Deferred,
    ) {
        if self.called.is_some() && self.is_timer_set {
            return;
        }
        let Some((age, sleeper)) = self.oldest_met(value, 0) else {
            return;
        };
        if self.called.is_none() {
            if sleeper.passes >= tuning().wakes_for_priority {
                reservations.insert(&sleeper.txn);
            }
            sleeper.txn.call(&mut deferred.wakers);
            self.called = Some(age);
        }
        let has_others = || self.called != Some(age) || self.oldest_met(value, age + 1).is_some();
        if !self.is_timer_set && has_others() {
            self.is_timer_set = true;
            let start_timer = self.start_timer.clone();
            deferred.later(move || start_timer());
        }
    }
}
