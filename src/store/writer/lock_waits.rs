//! Blocks whose SQL has met a lock of another connection.
//!
//! While the writer waits, every process's commits do. So such a block is rolled back, and runs again
//! after a pause. It then gets a batch of its own, which may wait a little longer.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::Error;
use crate::txn::{Deferred, Prepared};
use crate::util::random::jitter;
use crate::util::timer;

/// How long a statement waits for a lock in a batch of many blocks, and in one of its own.
pub(super) const SHARED_WAIT: Duration = Duration::from_millis(2);
pub(super) const OWN_WAIT: Duration = Duration::from_millis(20);
/// After an own batch has waited in vain, none is sent for so many times as long.
const REST: u32 = 4;

pub(super) struct LockWaits {
    timeout: Duration,
    /// By the id of the block: when it first met a lock, and the last error.
    blocks: HashMap<u64, (Instant, Error)>,
    rests_until: Instant,
    sweep_at: usize,
}

impl LockWaits {
    pub(super) fn new(timeout: Duration) -> Self {
        Self { timeout, blocks: HashMap::new(), rests_until: Instant::now(), sweep_at: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    /// The lock that `cluster` has met before, if it has.
    pub(super) fn earlier(&self, cluster: &Prepared) -> Option<&(Instant, Error)> {
        cluster.members().find_map(|txn| self.blocks.get(&txn.block_id()))
    }

    pub(super) fn is_resting(&self) -> bool {
        Instant::now() < self.rests_until
    }

    pub(super) fn rest_after(&mut self, wasted: Duration) {
        self.rests_until = Instant::now() + wasted * REST;
    }

    /// Has `cluster` run again later, or fails it with `error` if it has been trying for the store's
    /// whole timeout. The pause is about as long as it has tried, up to an eighth of the timeout.
    pub(super) fn postpone(&mut self, cluster: &Prepared, error: &Error) {
        let since = self.earlier(cluster).map_or_else(Instant::now, |(since, _)| *since);
        if since.elapsed() >= self.timeout {
            self.forget(cluster);
            return Prepared::fail([cluster], error, &mut Deferred::new());
        }
        if self.blocks.len() > self.sweep_at {
            // The block of an older entry has been dropped.
            self.blocks.retain(|_, (since, _)| since.elapsed() / 2 < self.timeout);
            self.sweep_at = 2 * self.blocks.len();
        }
        self.blocks.extend(cluster.members().map(|txn| (txn.block_id(), (since, error.clone()))));
        let pause = jitter(since.elapsed().max(OWN_WAIT).min(self.timeout / 8));
        let suspension = || {
            Box::pin(async move {
                timer::within(pause, std::future::pending::<()>()).await;
                Ok(())
            }) as _
        };
        cluster.postpone(suspension, &mut Deferred::new());
    }

    pub(super) fn forget(&mut self, cluster: &Prepared) {
        if !self.is_empty() {
            cluster.members().for_each(|txn| drop(self.blocks.remove(&txn.block_id())));
        }
    }
}
