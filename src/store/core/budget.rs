//! A bound on the bytes that some tasks hold together.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Grants its bytes in the order in which they are asked for.
pub(in crate::store) struct Budget {
    free: Arc<Semaphore>,
    total: u32,
}

impl Budget {
    pub(in crate::store) fn new(bytes: u32) -> Self {
        Self { free: Arc::new(Semaphore::new(bytes as usize)), total: bytes }
    }

    /// A task that needs more than there is waits until it is alone.
    pub(in crate::store) async fn take(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let bytes = u32::try_from(bytes).map_or(self.total, |bytes| bytes.min(self.total));
        self.free.clone().acquire_many_owned(bytes).await.ok()
    }
}

/// So much is being read and decoded at once: two of the largest values.
const LARGE_BYTES_AT_ONCE: u32 = 32 << 20;

/// The reads of rows that are too large to be read along with others.
pub(super) struct LargeReads {
    pub(super) budget: Budget,
    /// How many have succeeded.
    pub(super) finished: AtomicU64,
}

impl Default for LargeReads {
    fn default() -> Self {
        Self { budget: Budget::new(LARGE_BYTES_AT_ONCE), finished: AtomicU64::new(0) }
    }
}
