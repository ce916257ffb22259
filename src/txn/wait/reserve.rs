//! Reservations, by which a block that has lost keeps others off what it uses.
//!
//! Before it runs again it reserves what it was waiting for, and so does that waiting while it has
//! no work to lose. From its second loss on it also reserves each variable that it reads.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use crate::txn::coverage::Way;
use crate::txn::state::{
    AbortCause, Deferred, KEPT_ENTRIES, LastAttempt, Release, RerunCause, RerunState, Ticket,
    TxnLog, Use, Variable, WaitReason,
};
use crate::txn::tuning::tuning;
use crate::util::sync::Arc;
use crate::util::timer;

/// A wait for one reservation. Dropping it gives up its place in line.
pub(crate) struct Reserving {
    var: Arc<dyn Variable>,
    intent: Use,
    place: Ticket,
}

impl Reserving {
    pub(crate) fn poll(&mut self, log: &mut TxnLog, cx: &mut Context<'_>) -> Poll<()> {
        ready!(self.var.clone().poll_reserve(self.intent, &mut self.place, log, cx));
        log.flags.reserved_ahead = log.reservations.len();
        Poll::Ready(())
    }
}

impl Drop for Reserving {
    fn drop(&mut self) {
        self.var.leave_line(&mut self.place);
    }
}

impl RerunState {
    /// Draws the lesson from a loss.
    pub(super) fn escalate(&mut self, cause: &AbortCause, last: &LastAttempt) {
        self.avoids_chains |= cause.rerun == RerunCause::Bystander;
        self.takes_turns |= cause.among_linked;
        if cause.defeat {
            self.defeats = self.defeats.saturating_add(1);
            self.takes_turns |= last.was_entangled && self.defeats > tuning().unexplained_defeats;
        }
        self.patience_doublings = self.patience_doublings.saturating_add(last.overstayed.into());
        Way::LoserDemoted.note_if(cause.demotes);
        if last.overstayed || cause.demotes {
            self.age = 0;
        }
        if last.overstayed || !cause.defeat {
            self.awaited = None;
        }
    }
}

impl TxnLog {
    /// Notes that `var` has granted it a reservation.
    pub(crate) fn note_reservation(&mut self, var: Arc<dyn Variable>) {
        self.has_extras = true;
        self.reservations.push(var);
        if self.history.has_priority() {
            self.flags.reserving_since.get_or_insert_with(timer::millis);
        }
    }

    /// The wait that comes before its body, if there is one.
    pub(crate) fn take_reserving(&mut self) -> Option<Reserving> {
        let (var, intent) = self.history.awaited.take()?;
        Way::ReservedAhead.note();
        Some(Reserving { var, intent, place: Ticket::default() })
    }

    /// Takes over what was granted to the attempt before.
    pub(in crate::txn) fn adopt_grants(&mut self) {
        self.history.granted.variables.iter().for_each(|var| var.adopt(&self.txn));
        self.take_over_grants();
    }

    /// The same, if that had the same descriptor.
    pub(super) fn take_over_grants(&mut self) {
        while let Some(var) = self.history.granted.variables.pop() {
            self.reservations.push(var);
        }
        self.flags.reserved_ahead = self.reservations.len();
    }

    /// Notes, as it is rolled back, what the next attempt should reserve before it runs.
    pub(in crate::txn) fn remember_awaited(&mut self) {
        // One that talks must not wait for its partners' variables before it has met them.
        if !self.may_link() && !self.flags.has_received {
            let awaited = self.awaited_variables().next();
            self.history_mut().awaited = awaited;
        }
    }

    /// Whether it has partners, or has sent something that may bring it one.
    pub(crate) fn may_link(&self) -> bool {
        self.txn.is_entangled() || self.flags.sent_one_way || self.flags.has_listened
    }

    /// Whether it has written anything.
    pub(crate) fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    /// The variables that it waits for, and could reserve.
    pub(super) fn awaited_variables(&self) -> impl Iterator<Item = (Arc<dyn Variable>, Use)> {
        self.waits.iter().filter_map(|wait| match wait.need {
            WaitReason::Variable(intent) | WaitReason::Reserved(intent) => {
                Some((wait.on.clone().as_variable().filter(|var| !var.is_chained())?, intent))
            }
            _ => None,
        })
    }

    /// How long a reader that has lost leaves to writers before it reserves.
    pub(in crate::txn) fn owed_to_writers(&self) -> Duration {
        let reads =
            self.reads.iter().take(tuning().telling_reads).filter(|_| self.writes.is_empty());
        let owed = reads.filter_map(|read| read.var.left_to_writers_until());
        let left = owed.map(|until| until.wrapping_sub(timer::millis()).into());
        left.map(Duration::from_millis)
            .filter(|left| *left <= tuning().patience)
            .max()
            .unwrap_or_default()
    }

    /// Gives up what it has reserved ahead, for a block that does something slow before using it.
    pub(super) fn release_unused_reservations(&mut self, deferred: &mut Deferred) {
        if !self.flags.uses_reservations {
            for var in self.reservations.drain(..std::mem::take(&mut self.flags.reserved_ahead)) {
                var.release(Release::unused(self.txn.age()), deferred);
                self.released.push(var);
            }
        }
    }

    #[inline(never)]
    pub(in crate::txn) fn release_reservations(&mut self, deferred: &mut Deferred) {
        let has_held_up_writers = self.writes.is_empty() && self.txn.is_contested();
        let since = self.flags.reserving_since.take().filter(|_| has_held_up_writers);
        let left_to_writers_until = since.and_then(|since| {
            let now = timer::millis();
            // Less the millisecond that rounding may have added.
            let held = now.wrapping_sub(since).checked_sub(1).filter(|held| *held > 0)?;
            let owed = held
                .saturating_mul(tuning().writers_share)
                .min(tuning().patience.as_millis() as u32);
            Some(now.wrapping_add(owed))
        });
        let slow = self.flags.has_parked_holding;
        let release = Release { age: self.txn.age(), slow, left_to_writers_until };
        self.flags.reserved_ahead = 0;
        self.reservations.iter().for_each(|var| var.release(release, deferred));
        self.released.append(&mut self.reservations);
        self.reservations.shrink_to(KEPT_ENTRIES);
    }
}
