//! The logical clock that orders commits against snapshots and manual transactions.
//!
//! Commits only read it. It is advanced by those who need to tell later commits from earlier ones:
//! blocks with many reads, and manual transactions. So small blocks share no written cache line.

use crate::util::sync::{AcqRel, Acquire, AtomicU64, AtomicUsize, Padded, full_fence, global};

global! {
    static CLOCK: Padded<AtomicU64> = Padded(AtomicU64::new(0));
}
global! {
    static OPEN_MANUALS: Padded<AtomicUsize> = Padded(AtomicUsize::new(0));
}

/// The latest time up to which every commit has announced itself.
#[inline]
pub(crate) fn settled() -> u64 {
    let time = CLOCK.0.load(Acquire);
    full_fence();
    time
}

/// The time of a commit that has just announced itself. No commit so far has a later one.
#[inline]
pub(crate) fn now() -> u64 {
    settled() + 1
}

/// Moves the clock past every commit so far, and returns a time later than all of theirs.
pub(crate) fn advance() -> u64 {
    let previous = CLOCK.0.fetch_add(1, AcqRel);
    full_fence();
    previous + 2
}

/// Whether a manual transaction is open, so that commits must stamp the variables they have read.
#[inline]
pub(crate) fn is_manual_open() -> bool {
    OPEN_MANUALS.0.load(Acquire) > 0
}

/// Counts one more open manual transaction, and returns the time at which it begins.
pub(crate) fn open_manual() -> u64 {
    OPEN_MANUALS.0.fetch_add(1, AcqRel);
    full_fence();
    now()
}

pub(crate) fn close_manual() {
    OPEN_MANUALS.0.fetch_sub(1, AcqRel);
}
