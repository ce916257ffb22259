//! Scheduling: who waits, who gives way, and for how long. `docs/waiting.md` is the long form.
//!
//! 1. **A queue by age.** An operation that cannot go on joins a
//!    [`WaitQueue`](crate::util::wait_queue::WaitQueue) and notes the wait in its log, and the block
//!    parks ([`park`]). A block in `retry` waits for a change, or for a predicate ([`retry`]).
//! 2. **A search for deadlocks.** A block that parks while others may be waiting for it looks for a
//!    cycle of waits through itself, and has one block on the cycle give way ([`deadlock`]).
//! 3. **A timer.** Whatever the search cannot see is left to the block's only timer, which makes a
//!    holder give way after its patience, and ends the block at its stall limit ([`patience`],
//!    [`chain`]).
//! 4. **Priority.** A block that keeps losing ([`rerun`]) reserves what it reads against younger
//!    writers, so the oldest loses no more ([`priority`]). Linked blocks lock their group instead
//!    ([`group_lock`]).
//! 5. **An admission limit.** Where a crowd keeps losing, only so many are let in ([`admission`]).

mod admission;
mod chain;
mod deadlock;
mod group_lock;
mod park;
mod parked;
mod patience;
mod priority;
mod rerun;
mod retry;

pub(crate) use admission::ThrottleWait;
pub(crate) use deadlock::break_cycles;
pub(crate) use group_lock::GroupLockWait;
pub(crate) use parked::{ParkedTxn, parked_txns};
pub(super) use retry::recheck_needs;
