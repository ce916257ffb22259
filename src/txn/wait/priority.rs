//! Reservations, by which a block that keeps losing keeps younger writers off what it reads.
//!
//! A block keeps its age from one attempt to the next, so it becomes the oldest, and then commits.
//! In return, a reader that has kept writers waiting leaves them a share of the time.

use std::time::Duration;

use crate::txn::state::{Contended, Deferred, KEPT_ENTRIES, TxnLog, VarId};
use crate::txn::tuning::tuning;
use crate::util::sync::Arc;
use crate::util::timer;

impl TxnLog {
    pub(crate) fn note_reservation(&mut self, var: Arc<dyn Contended>) {
        self.has_extras = true;
        self.scheduling.reservations.push(var);
        self.scheduling.hints.reserving_since.get_or_insert_with(timer::millis);
    }

    pub(crate) fn has_reservations(&self) -> bool {
        !self.scheduling.reservations.is_empty()
    }

    /// Keeps for the next attempt a variable that has woken the block from `retry`, and waits for it.
    pub(in crate::txn) fn keep_grant(&mut self, var: Arc<dyn Contended>) {
        let age = self.txn.age();
        let granted = &mut self.rerun_mut().granted;
        granted.age = age;
        granted.variables.push(var);
    }

    /// Takes over what `keep_grant` has kept.
    pub(super) fn adopt_grants(&mut self) {
        while let Some(var) = self.scheduling.rerun.granted.variables.pop() {
            var.adopt(&self.txn);
            self.scheduling.reservations.push(var);
        }
    }

    /// Gives up the grants that the attempt has yet to use, before a wait that may be long.
    pub(super) fn release_unused_grants(&mut self, deferred: &mut Deferred) {
        // A block that has just been woken has no priority, so its reservations are all grants.
        if self.has_priority() {
            return;
        }
        let reads = self.reads.iter().map(|read| &read.var);
        let used = reads.chain(self.writes.iter().map(|write| &write.var));
        let is_unused = |var: &mut Arc<dyn Contended>| {
            used.clone().all(|used| VarId::of(&**used) != VarId::of(&**var))
        };
        for var in self.scheduling.reservations.extract_if(.., is_unused) {
            var.release(self.txn.age(), None, deferred);
            deferred.drop_later(var);
        }
    }

    /// How long a reader that has lost must leave its variables to writers before it runs again.
    pub(super) fn owed_to_writers(&self) -> Duration {
        let reads =
            self.reads.iter().take(tuning().sampled_entries).filter(|_| self.writes.is_empty());
        let ends = reads.filter_map(|read| read.var.writers_share_until());
        let left = ends.map(|until| until.wrapping_sub(timer::millis()).into());
        // A share that is over has wrapped around, and seems longer than any can be.
        left.map(Duration::from_millis)
            .filter(|left| *left <= tuning().patience)
            .max()
            .unwrap_or_default()
    }

    #[inline(never)]
    pub(in crate::txn) fn release_reservations(&mut self, deferred: &mut Deferred) {
        let has_held_up_writers = self.writes.is_empty() && self.txn.is_contested();
        let since = self.scheduling.hints.reserving_since.take().filter(|_| has_held_up_writers);
        let writers_share_until = since.and_then(|since| {
            let now = timer::millis();
            // Less the millisecond that rounding may have added.
            let held = now.wrapping_sub(since).checked_sub(1).filter(|held| *held > 0)?;
            let longest = tuning().patience.as_millis() as u32;
            Some(now.wrapping_add(held.saturating_mul(tuning().writers_share).min(longest)))
        });
        let age = self.txn.age();
        for var in self.scheduling.reservations.drain(..) {
            var.release(age, writers_share_until, deferred);
            deferred.drop_later(var);
        }
        self.scheduling.reservations.shrink_to(KEPT_ENTRIES);
    }
}
