//! A variable as the scheduler sees it, and the tickets by which blocks queue in order of age.

use std::ops::Range;

use super::waits::{Awaited, Waiting};
use crate::txn::state::{Deferred, Txn, TxnLog};
use crate::util::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AccessMode {
    Read,
    Write,
}

/// One operation's ticket in a variable's queue, and its entry among its block's waits.
#[derive(Default)]
pub(crate) struct Ticket {
    /// Absent while the operation is not queued.
    pub(crate) number: Option<u64>,
    pub(crate) waiting: Waiting,
}

impl Ticket {
    /// A number is a block's age, followed by so many bits that tell its joined operations apart.
    const OPERATION_BITS: u32 = 16;

    /// The numbers that the operations of `txn` can have.
    pub(crate) fn of_block(txn: &Txn) -> Range<u64> {
        txn.age() << Self::OPERATION_BITS..(txn.age() + 1) << Self::OPERATION_BITS
    }

    #[inline]
    pub(crate) fn age_of(number: u64) -> u64 {
        number >> Self::OPERATION_BITS
    }

    /// Whether the block was already in the queue, under another number, when it took this one.
    pub(crate) fn is_sibling(number: u64) -> bool {
        number.trailing_zeros() < Self::OPERATION_BITS
    }

    /// A number for one more operation of the block of `log`.
    pub(crate) fn vacant(log: &TxnLog, is_taken: impl Fn(u64) -> bool) -> u64 {
        let numbers = Self::of_block(&log.txn);
        if !is_taken(numbers.start) {
            return numbers.start;
        }
        let offset = log.scheduling.waits.next_key() % (numbers.end - numbers.start - 1);
        let mut number = numbers.start + 1 + offset;
        while is_taken(number) {
            number += 1;
        }
        number
    }
}

/// A change in a block that has written or reserved a variable, which may let a waiter go on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum HolderEvent {
    /// The writer has parked for a message, a reply or a barrier.
    WriterListens,
    /// The writer is idle or preemptible, so a waiter may abort it.
    WriterYields,
    /// The writer has ended, so its partners may take its value.
    WriterEnded,
    /// The writer is prepared, so any block may take its value.
    WriterPrepared,
    /// The reserver has ended or waits for a partner, so its reservation may bind fewer blocks.
    ReserverPauses,
}

/// The scheduling side of a `Variable`: its queue, its sleepers and its reservations.
pub(crate) trait Contended: Awaited {
    /// Wakes the waiters that `event`, a change in `holder`, may let go on.
    fn notify_waiters(&self, event: HolderEvent, holder: &Txn, deferred: &mut Deferred);

    /// Has `txn` called when the value meets `need`. Returns false, and does not, if it does already.
    fn sleep(&self, txn: &Arc<Txn>, need: usize, reserves_on_wake: bool) -> bool;

    /// Whether a sleeper that has been called, by this variable or another, should run again.
    fn recheck(&self, txn: &Txn, need: usize, deferred: &mut Deferred) -> bool;

    /// Returns whether the variable is kept for the sleeper, who must then `release` it.
    fn stop_sleeping(&self, txn: &Txn, need: usize) -> bool;

    /// Makes `txn` the holder of the reservation that its block's last attempt was granted.
    fn adopt(&self, txn: &Arc<Txn>);

    /// Ends the reservation of the block of this `age`. If that has kept writers waiting, their share
    /// lasts until the given time, in the timer's milliseconds.
    fn release(&self, age: u64, writers_share_until: Option<u32>, deferred: &mut Deferred);

    /// The time that `release` was last given.
    fn writers_share_until(&self) -> Option<u32>;
}
