//! Waiting a moment for a transaction that is running on another thread.
//!
//! Most blocks are over sooner than a task can be put to sleep and woken.

use std::hint::spin_loop;

use crate::sync::LOOM;
use crate::txn::state::Txn;

/// Pauses before each look. They grow, which leaves a hot variable in one core's cache for a while.
const PAUSES: &[u32] = if LOOM { &[] } else { &[8, 16, 32, 64, 128, 256, 512] };

/// The spinning of one operation, however many holders it meets.
#[derive(Default)]
pub(crate) struct Spin {
    looks: usize,
}

impl Spin {
    #[inline]
    pub(crate) fn is_worthwhile(&self, holder: &Txn) -> bool {
        self.looks < PAUSES.len() && holder.is_getting_on()
    }

    /// For a variable that has a line, where an early look would only start the next clash.
    pub(crate) fn hang_back(&mut self) {
        self.looks = self.looks.max(PAUSES.len().saturating_sub(2));
    }

    /// Spins until `is_free`, or until that is no longer worthwhile.
    pub(crate) fn wait(&mut self, own: &Txn, holder: &Txn, is_free: impl Fn() -> bool) {
        own.set_getting_on(false);
        while self.is_worthwhile(holder) {
            (0..PAUSES[self.looks]).for_each(|_| spin_loop());
            self.looks += 1;
            if is_free() {
                break;
            }
        }
        own.set_getting_on(true);
    }
}
