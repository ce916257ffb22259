//! Waiting a moment for a writer that is running on another thread.
//!
//! Most blocks are over sooner than a task can be put to sleep and woken.

use std::hint::spin_loop;

use crate::stm::value::Data;
use crate::stm::var::Var;
use crate::txn::{SpinHint, Txn, TxnLog};
use crate::util::sync::LOOM;

/// How many pause instructions come before each look at the variable.
const PAUSES: &[u32] = if LOOM { &[] } else { &[8, 16, 32, 64, 128, 256, 512] };
/// The same for a block that holds nothing, and so can afford to stay away for longer.
const LONG_PAUSES: &[u32] = if LOOM { &[] } else { &[48, 96, 256, 768] };

/// The spinning of one operation, however many writers it meets.
#[derive(Default)]
pub(super) struct Spin {
    looks: usize,
}

fn pause(times: u32) {
    (0..times).for_each(|_| spin_loop());
}

impl Spin {
    /// Not if the writer is parked, or may be spinning for this block's own writes.
    #[inline]
    pub(super) fn is_worthwhile(&self, log: &TxnLog, writer: &Txn) -> bool {
        self.looks < PAUSES.len()
            && (writer.has_spin_hint(SpinHint::Progressing)
                || writer.has_spin_hint(SpinHint::Spinning) && !log.has_writes())
    }

    /// Whether `writer` is most likely spinning for this block's writes, and this block should abort
    /// itself. That is cheaper than for both to park, and for the search to find the cycle.
    pub(super) fn is_deadlocked(log: &TxnLog, writer: &Txn) -> bool {
        writer.has_spin_hint(SpinHint::Spinning) && log.has_writes() && log.is_cheap_to_abort()
    }

    /// Spins until `var` is free, or until that is no longer worthwhile.
    pub(super) fn wait<T: Data>(&mut self, log: &TxnLog, writer: &Txn, var: &Var<T>) {
        log.txn.set_spin_hint(SpinHint::Spinning);
        if self.looks == 0 && !log.has_writes() && !log.has_reservations() {
            wait_until_quiet(var);
            self.looks += 1;
        } else {
            while self.is_worthwhile(log, writer) {
                pause(PAUSES[self.looks]);
                self.looks += 1;
                if !var.has_versions() {
                    break;
                }
            }
        }
        log.txn.set_spin_hint(SpinHint::Progressing);
    }
}

/// Leaves a variable that another thread keeps writing in that core's cache, for as long as the
/// pauses last. Two threads that took turns at the variable would get less done than one.
fn wait_until_quiet<T: Data>(var: &Var<T>) {
    let last_write = || var.lock().versions.last_id();
    let mut last = last_write();
    for &times in LONG_PAUSES {
        pause(times);
        if std::mem::replace(&mut last, last_write()) == last {
            return;
        }
    }
}
