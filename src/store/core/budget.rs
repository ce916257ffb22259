//! A bound on the bytes that some tasks hold together.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// It serves them in order.
pub(in crate::store) struct Budget {
    free: Arc<Semaphore>,
    total: u32,
}

impl Budget {
    pub(in crate::store) fn new(bytes: u32) -> Self {
        Self { free: Arc::new(Semaphore::new(bytes as usize)), total: bytes }
    }

    /// One that needs more than there is waits until it is alone.
    pub(in crate::store) async fn take(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let bytes = u32::try_from(bytes).map_or(self.total, |bytes| bytes.min(self.total));
        self.free.clone().acquire_many_owned(bytes).await.ok()
    }
}
