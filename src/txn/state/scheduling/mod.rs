//! The data by which `wait` decides who goes first. No commit's correctness rests on any of it.

mod alarm;
mod budget;
mod contended;
mod rerun;
mod throttle;
mod waits;

use std::task::Waker;

pub(crate) use budget::{note_progress, poll_gate};
pub(crate) use contended::{AccessMode, Contended, HolderEvent, Ticket};
pub(crate) use rerun::RerunState;
pub(in crate::txn) use throttle::Epoch;
pub(crate) use throttle::{Throttle, Throttled};
pub(crate) use waits::{AbortEffect, Awaited, Blocker, Obstacle, Until, WaitReason, Waiting};
pub(in crate::txn) use waits::{ObstacleId, Wait, WaitCheck, WaitKind};

use super::log::empty;
use super::{Deferred, Group, ServerHold, TxnLog, VarId};
use crate::util::sync::Arc;
use waits::Waits;

/// The scheduling part of a `TxnLog`.
#[derive(Default)]
pub(crate) struct Scheduling {
    pub(crate) rerun: RerunState,
    /// Whether `rerun` holds more than a name, and so must be reset when the log is recycled.
    has_rerun_state: bool,
    pub(crate) hints: Hints,
    pub(crate) waits: Waits,
    /// The waker of the block's task, kept from one park to the next to spare a clone.
    pub(in crate::txn) driver: Option<Waker>,
    /// What the attempt's conditional updates found, for a `retry` to sleep on.
    pub(in crate::txn) findings: Vec<(VarId, Finding)>,
    /// In `retry`: each variable that the block sleeps on, with the need that it must meet.
    pub(in crate::txn) sleeps: Vec<(Arc<dyn Contended>, usize)>,
    pub(in crate::txn) reservations: Vec<Arc<dyn Contended>>,
    /// The group whose lock the block holds, or has been let past.
    pub(in crate::txn) group_lock: Option<Arc<Group>>,
    pub(in crate::txn) permit: Option<(Arc<Throttle>, Epoch)>,
    /// The throttle at which the block has last waited for a permit.
    pub(in crate::txn) last_throttle: Option<Arc<Throttle>>,
}

/// What an attempt has been doing, which says what aborting it would cost, and whom it may await.
#[derive(Default)]
pub(crate) struct Hints {
    /// The operations since the attempt last spent a unit of tokio's budget.
    operations: u32,
    /// The attempt is parking only to let other tasks run.
    pub(in crate::txn) yielding: bool,
    /// The attempt is parked in `receive`, and has sent nothing.
    pub(in crate::txn) idle: bool,
    /// The messages that the attempt has sent, less those that a rollback has annihilated.
    pub(in crate::txn) sent: u32,
    /// The attempt has parked for something other than a variable or a throttle.
    pub(in crate::txn) has_awaited_other: bool,
    /// The attempt has parked for a message, a reply or a barrier.
    pub(in crate::txn) has_listened: bool,
    pub(in crate::txn) server_hold: ServerHold,
    /// When the attempt first reserved a variable, in the timer's milliseconds.
    pub(in crate::txn) reserving_since: Option<u32>,
    /// The commit that ends the attempt's `retry` reserves the variable for the next attempt.
    pub(in crate::txn) reserves_on_wake: bool,
    /// The attempt has entered an `or_else`, so a `retry` may not end it.
    pub(crate) has_choices: bool,
    /// How many nested blocks with a timeout the attempt has begun.
    pub(in crate::txn) timed_blocks: u32,
    /// A `receive` that a message had woken was dropped with the attempt.
    pub(crate) had_mail: bool,
}

/// All that a conditional update has learnt of a variable.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::txn) enum Finding {
    /// The value does not meet this need.
    Unmet(usize),
    /// The value met a need, and the block would have called `retry` otherwise. So if the block
    /// goes on to call `retry` anyway, no change to this variable can help it.
    Met,
}

impl Scheduling {
    /// Resets what every attempt touches.
    #[inline(always)]
    pub(super) fn clear(&mut self) {
        (self.hints, self.rerun.name) = (Hints::default(), None);
    }

    /// Resets the rest. Reservations, sleeps, the group lock and the permit are released already.
    pub(super) fn clear_extras(&mut self) {
        if std::mem::take(&mut self.has_rerun_state) {
            self.rerun = RerunState::default();
        }
        (self.driver, self.last_throttle) = (None, None);
        self.waits.clear();
        empty(&mut self.findings);
    }
}

impl TxnLog {
    /// Cheaper than a whole `RerunState`, since every method call outside a block has a name.
    #[inline]
    pub(crate) fn set_name(&mut self, name: &'static str) {
        self.scheduling.rerun.name = Some(name);
    }

    pub(in crate::txn) fn rerun_mut(&mut self) -> &mut RerunState {
        (self.scheduling.has_rerun_state, self.has_extras) = (true, true);
        &mut self.scheduling.rerun
    }

    /// Whether the block has lost so often that it reserves what it reads.
    #[inline]
    pub(crate) fn has_priority(&self) -> bool {
        self.scheduling.rerun.has_priority()
    }

    /// Forgets every wait, of an attempt that will poll none of its futures again.
    pub(in crate::txn) fn end_waits(&mut self, deferred: &mut Deferred) {
        self.scheduling.waits.extract(|_| true, |awaited| deferred.drop_later(awaited));
    }

    /// Gives up whatever lets the attempt go before others.
    #[inline]
    pub(super) fn release_scheduling(&mut self, deferred: &mut Deferred) {
        if !self.scheduling.reservations.is_empty() {
            self.release_reservations(deferred);
        }
        self.release_group_lock(deferred);
        self.release_permit(deferred);
    }
}
