//! Waiting a moment for a transaction that is running on another thread.
//!
//! Most blocks are over sooner than a task can be put to sleep and woken.

use std::hint::spin_loop;

use super::Txn;
use crate::sync::{LOOM, Relaxed};

/// Pauses before each look. They grow, which leaves a hot variable in one core's cache for a while.
const PAUSES: &[u32] = if LOOM { &[] } else { &[8, 16, 32, 64, 128, 256] };

/// Pauses of a block that has given way, before it runs again and most likely crosses again.
const RETREAT: u32 = if LOOM { 0 } else { 512 };

/// Call it once the block holds nothing.
pub(super) fn retreat() {
    (0..RETREAT).for_each(|_| spin_loop());
}

#[must_use]
pub(crate) enum Spun {
    /// It is worth trying again.
    Freed,
    /// The two spin for each other, and the caller is the one to give way.
    Crossed,
    /// It is time to park.
    TooLong,
}

/// The spinning of one operation, however many holders it meets.
#[derive(Default)]
pub(crate) struct Spin {
    looks: usize,
}

impl Spin {
    pub(crate) fn wait(&mut self, own: &Txn, holder: &Txn, is_free: impl Fn() -> bool) -> Spun {
        if self.looks == PAUSES.len() {
            return Spun::TooLong;
        }
        own.spins_for.store(holder.id().0, Relaxed);
        let spun = loop {
            let Some(&pauses) = PAUSES.get(self.looks).filter(|_| holder.is_out()) else {
                break Spun::TooLong;
            };
            self.looks += 1;
            (0..pauses).for_each(|_| spin_loop());
            if is_free() {
                break Spun::Freed;
            }
            if holder.spins_for.load(Relaxed) == own.id().0 && gives_way(own, holder) {
                break Spun::Crossed;
            }
        };
        own.spins_for.store(0, Relaxed);
        spun
    }
}

/// The younger does. If either is in the graph, only the search for waiting cycles can tell.
fn gives_way(own: &Txn, other: &Txn) -> bool {
    let youth = |txn: &Txn| (txn.known_age().unwrap_or(u64::MAX), txn.id());
    !own.is_in_graph() && !other.is_in_graph() && youth(own) > youth(other)
}
