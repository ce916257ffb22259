//! Reuse of logs and descriptors, and the list of descriptors from which a snapshot is taken.
//!
//! A descriptor is listed once, when it is allocated, so blocks in the steady state pay nothing
//! for being findable. The list orders nothing, so it stays outside loom's model.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Weak;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;

use super::{Phase, Txn, TxnId, TxnLog};
use crate::util::in_place::PushInPlace;
use crate::util::sync::{Acquire, Arc, LOOM, Padded, Relaxed, fence};

/// How many free logs a thread keeps.
const KEPT_LOGS: usize = 128;
const KEPT_HANDLES: usize = 8;
const SHARDS: usize = 16;
/// Each log draws attempt numbers from the shared counter in batches of this many.
const ATTEMPTS_PER_BATCH: u64 = 1 << 16;

/// Part of the list of descriptors. A thread adds to one shard, so threads seldom contend.
type Shard = Padded<Mutex<BTreeMap<u64, Weak<Txn>>>>;

static LISTED: [Shard; SHARDS] = [const { Padded(Mutex::new(BTreeMap::new())) }; SHARDS];
static NEXT_SHARD: AtomicUsize = AtomicUsize::new(0);
static NEXT_BATCH: AtomicU64 = AtomicU64::new(ATTEMPTS_PER_BATCH);

thread_local! {
    #[expect(clippy::vec_box, reason = "logs are handed around as boxes")]
    static FREE: RefCell<Vec<Box<TxnLog>>> = const { RefCell::new(Vec::new()) };
    static SHARD: usize = NEXT_SHARD.fetch_add(1, Relaxed) % SHARDS;
}

/// Spare references to one log's descriptor, which its writes and messages have finished with.
/// Reusing one saves two atomic operations.
pub(crate) struct Handles {
    of: TxnId,
    spare: Vec<Arc<Txn>>,
}

impl Handles {
    pub(in crate::txn) fn new(txn: &Txn) -> Self {
        Self { of: txn.id(), spare: Vec::new() }
    }

    /// Keeps `handle` for reuse if it refers to this log's descriptor, and otherwise drops it.
    #[inline]
    pub(crate) fn keep(&mut self, handle: Arc<Txn>) {
        if handle.id() == self.of && self.spare.len() < KEPT_HANDLES {
            self.spare.push_in_place(handle);
        }
    }
}

impl TxnLog {
    /// Gives the log an attempt number that no other in the process has had.
    #[inline]
    pub(in crate::txn) fn next_attempt(&mut self) {
        if self.attempt.is_multiple_of(ATTEMPTS_PER_BATCH) {
            self.attempt = NEXT_BATCH.fetch_add(ATTEMPTS_PER_BATCH, Relaxed);
        }
        self.attempt += 1;
    }

    /// A reference to the log's descriptor, a spare one if possible.
    #[inline]
    pub(crate) fn handle(&mut self) -> Arc<Txn> {
        self.handles.spare.pop().unwrap_or_else(|| self.txn.clone())
    }
}

/// A descriptor's entry in the list of all descriptors. Dropping it removes the entry.
pub(in crate::txn) struct Listing {
    shard: usize,
    key: u64,
}

impl Drop for Listing {
    fn drop(&mut self) {
        LISTED[self.shard].0.lock().remove(&self.key);
    }
}

/// Every descriptor that exists, in use or not.
pub(in crate::txn) fn descriptors() -> Vec<Arc<Txn>> {
    let mut found = Vec::new();
    for shard in &LISTED {
        found.extend(shard.0.lock().values().filter_map(Weak::upgrade));
    }
    found
}

#[cold]
fn new_descriptor() -> Arc<Txn> {
    let shard = SHARD.try_with(|shard| *shard).unwrap_or(0);
    Arc::new_cyclic(|txn| {
        let mut listed = LISTED[shard].0.lock();
        let key = listed.last_key_value().map_or(0, |(last, _)| last + 1);
        listed.insert(key, txn.clone());
        Txn::new(Listing { shard, key })
    })
}

/// An empty log whose transaction is in `phase`.
#[inline]
pub(in crate::txn) fn take(phase: Phase) -> Box<TxnLog> {
    let free = FREE.try_with(|free| free.borrow_mut().pop()).ok().flatten();
    let mut log = free.unwrap_or_else(|| TxnLog::new(new_descriptor()));
    // Whoever still holds the old descriptor must go on seeing how it finished.
    if Arc::strong_count(&log.txn) > 1 + log.handles.spare.len() {
        log.txn = new_descriptor();
        log.handles = Handles::new(&log.txn);
    }
    fence(Acquire);
    log.txn.reset(phase);
    log.next_attempt();
    log
}

/// Drops what the log holds, which may run user code, and keeps it for another attempt.
#[inline(always)]
pub(in crate::txn) fn recycle(mut log: Box<TxnLog>) {
    log.clear();
    if LOOM {
        return;
    }
    // A thread that is already exiting keeps nothing.
    let _ = FREE.try_with(|free| {
        let mut free = free.borrow_mut();
        if free.len() < KEPT_LOGS {
            free.push_in_place(log);
        }
    });
}
