//! Blocks that wait in `retry` until a variable meets a need, which a commit can test for them.
//!
//! One sleeper is called at a time, the oldest whose need is met. When that has had its look, the
//! next is. So a commit wakes one block however many sleep, and that runs again only if a newcomer
//! has not been quicker.

use super::contention::Contention;
use super::reservations::Mode;
use super::state::State;
use super::value::Data;
use super::var::{Editing, Var};
use crate::txn::tuning::tuning;
use crate::txn::{AbortCause, Deferred, RerunCause, Txn};
use crate::util::seq_map::SeqMap;
use crate::util::sync::Arc;
use crate::util::timer::Reminder;

/// Whether a value meets a need. It runs under locks, so it is never a user's code.
/// If there are more than two needs, a value that meets one must meet all lower ones.
pub(crate) type Meets<T> = fn(&T, usize) -> bool;

/// Whether a block gets to see more of a variable than that it met a need.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Shown,
    Hidden,
}

/// So many needs are remembered when nobody has them, and need not be in any order.
const KEPT_NEEDS: usize = 2;

struct Sleeper {
    txn: Arc<Txn>,
    passes: u32,
}

pub(super) struct Sleepers<T> {
    pub(super) meets: Meets<T>,
    /// Each need in rising order, with its sleepers by age.
    by_need: Vec<(usize, SeqMap<Sleeper>)>,
    /// The age of the one that has yet to have its look.
    called: Option<u64>,
    /// Calls the next sleeper if the last is slow to come, or is no longer polled.
    reminder: Arc<Reminder<Var<T>>>,
    is_reminder_set: bool,
}

impl<T: Data> Sleepers<T> {
    pub(super) fn new(var: &Arc<Var<T>>, meets: Meets<T>) -> Box<Self> {
        let reminder = Reminder::new(Arc::downgrade(var), Var::stop_waiting_for_sleeper);
        Box::new(Self {
            meets,
            by_need: Vec::new(),
            called: None,
            reminder,
            is_reminder_set: false,
        })
    }

    fn search(&self, need: usize) -> Result<usize, usize> {
        self.by_need.binary_search_by_key(&need, |(known, _)| *known)
    }

    pub(super) fn add(&mut self, txn: &Arc<Txn>, need: usize, is_owed: bool) {
        let at = self.search(need).unwrap_or_else(|at| {
            self.by_need.insert(at, (need, SeqMap::default()));
            at
        });
        let sleepers = &mut self.by_need[at].1;
        if sleepers.get(txn.age()).is_none() {
            let passes = if is_owed { tuning().sleeper_passes } else { 0 };
            sleepers.insert(txn.age(), Sleeper { txn: txn.clone(), passes });
        }
    }

    /// Returns whether the others wait for it to have its look.
    pub(super) fn remove(&mut self, txn: &Txn, need: usize) -> bool {
        self.search(need).ok().and_then(|at| self.remove_at(at, txn.age()));
        self.called == Some(txn.age())
    }

    fn get_mut(&mut self, age: u64, need: usize) -> Option<&mut Sleeper> {
        let at = self.search(need).ok()?;
        self.by_need[at].1.get_mut(age)
    }

    fn remove_at(&mut self, at: usize, age: u64) -> Option<Sleeper> {
        let sleeper = self.by_need[at].1.remove(age);
        if self.by_need[at].1.is_empty() && self.by_need.len() > KEPT_NEEDS {
            self.by_need.remove(at);
            self.by_need.shrink_to(KEPT_NEEDS.max(4 * self.by_need.len()));
        }
        sleeper
    }

    /// The block of this age has had its look, or will not have one soon.
    pub(super) fn hang_up(&mut self, age: u64) {
        self.called.take_if(|called| *called == age);
    }

    /// The oldest sleeper from this age on whose need `value` meets.
    fn oldest_met(&self, value: &T, from: u64) -> Option<(u64, &Sleeper)> {
        let meets = |(need, _): &&(usize, _)| (self.meets)(value, *need);
        let (few, rest) = self.by_need.split_at(KEPT_NEEDS.min(self.by_need.len()));
        let met = few.iter().filter(meets).chain(rest.iter().take_while(meets));
        met.filter_map(|(_, sleepers)| sleepers.first_from(from)).min_by_key(|(age, _)| *age)
    }
}

impl<T: Data> Var<T> {
    /// Aborts the sleeper that has been called, which so stops being one.
    fn stop_waiting_for_sleeper(&self) {
        let mut deferred = Deferred::new();
        let mut state = self.edit();
        let cause = AbortCause::new(RerunCause::Conflict, state.subject());
        let Some(sleepers) = &mut state.contention().sleepers else {
            return;
        };
        sleepers.is_reminder_set = false;
        let called = sleepers.called.take();
        let absent =
            called.and_then(|age| sleepers.by_need.iter_mut().find_map(|(_, all)| all.remove(age)));
        self.call_sleeper(state, &mut deferred);
        absent.inspect(|absent| _ = deferred.abort(&absent.txn, &cause));
    }

    /// For a sleeper that has been woken. Returns whether it should run again.
    pub(super) fn look(&self, txn: &Txn, need: usize, deferred: &mut Deferred) -> bool {
        let mut state = self.edit();
        let is_met = state.meets(need);
        let Some(Contention { sleepers: Some(sleepers), reservations, .. }) =
            state.contention.as_deref_mut()
        else {
            return true;
        };
        if sleepers.called != Some(txn.age()) {
            return false;
        }
        if is_met || reservations.mode_of(txn.age()).is_some() {
            return true;
        }
        sleepers.called = None;
        sleepers.get_mut(txn.age(), need).into_iter().for_each(|sleeper| sleeper.passes += 1);
        self.call_sleeper(state, deferred);
        false
    }

    /// Calls the next sleeper, if it is time for that.
    #[inline]
    pub(super) fn call_sleeper(&self, mut state: Editing<'_, T>, deferred: &mut Deferred) {
        let State { contention, versions, committed, .. } = &mut *state;
        let is_free = || versions.last().is_none_or(|last| last.owner.is_prepared());
        let Some(Contention { sleepers: Some(sleepers), reservations, .. }) =
            contention.as_deref_mut().filter(|_| is_free())
        else {
            return;
        };
        if sleepers.called.is_some() && sleepers.is_reminder_set {
            return;
        }
        let Some((age, sleeper)) = sleepers.oldest_met(committed.get(), 0) else {
            return;
        };
        if sleepers.called.is_none() {
            if sleeper.passes >= tuning().sleeper_passes {
                reservations.insert(&sleeper.txn, Mode::Shared, self.rank());
            }
            sleeper.txn.call(&mut deferred.wakers);
            sleepers.called = Some(age);
        }
        let has_others = || {
            sleepers.called != Some(age) || sleepers.oldest_met(committed.get(), age + 1).is_some()
        };
        if !sleepers.is_reminder_set && has_others() {
            sleepers.is_reminder_set = true;
            let reminder = sleepers.reminder.clone();
            deferred.later(move || reminder.set(tuning().patience));
        }
    }
}
