//! Waiting a moment for a transaction that is running on another thread.
//!
//! Most blocks are over sooner than a task can be put to sleep and woken.

use std::hint::spin_loop;

use crate::txn::state::{Pace, Txn, TxnLog, Variable};
use crate::util::sync::LOOM;

/// Pauses before each look.
const PAUSES: &[u32] = if LOOM { &[] } else { &[8, 16, 32, 64, 128, 256, 512] };
const LONG_PAUSES: &[u32] = if LOOM { &[] } else { &[48, 96, 256, 768] };

/// The spinning of one operation, however many holders it meets.
#[derive(Default)]
pub(crate) struct Spin {
    looks: usize,
}

fn pause(times: u32) {
    (0..times).for_each(|_| spin_loop());
}

impl Spin {
    /// Two that each hold a write would most likely spin for each other.
    #[inline]
    pub(crate) fn is_worthwhile(&self, log: &TxnLog, holder: &Txn) -> bool {
        self.looks < PAUSES.len()
            && (holder.has_pace(Pace::GettingOn)
                || holder.has_pace(Pace::Spinning) && !log.has_writes())
    }

    /// Spins until `var` is free, or until that is no longer worthwhile.
    pub(crate) fn wait(&mut self, log: &TxnLog, holder: &Txn, var: &dyn Variable) {
        log.txn.set_pace(Pace::Spinning);
        if self.looks == 0 && !log.has_writes() && log.reservations.is_empty() {
            stand_back(var);
            self.looks += 1;
        } else {
            while self.is_worthwhile(log, holder) {
                pause(PAUSES[self.looks]);
                self.looks += 1;
                if !var.has_versions() {
                    break;
                }
            }
        }
        log.txn.set_pace(Pace::GettingOn);
    }
}

/// Leaves a variable that another thread keeps busy in that core's cache, for as long as the pauses
/// last. Two threads that took turns at it would get less done than one.
fn stand_back(var: &dyn Variable) {
    let mut last = var.last_rank();
    for &times in LONG_PAUSES {
        pause(times);
        if std::mem::replace(&mut last, var.last_rank()) == last {
            return;
        }
    }
}

impl TxnLog {
    /// Whether it should give up its writes, for which `holder` is most likely spinning. That is
    /// cheaper than for both to park, and for the search to find the cycle.
    pub(crate) fn steps_aside_for(&self, holder: &Txn) -> bool {
        holder.has_pace(Pace::Spinning)
            && self.has_writes()
            && !self.flags.has_parked_otherwise
            && self.has_little_to_lose()
    }
}
