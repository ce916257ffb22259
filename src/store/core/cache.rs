//! The rows that are in memory, bounded in number and in encoded bytes. Idle ones are evicted in
//! turn, and a recent one gets a second chance.

use std::any::Any;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::entry::{AnyEntry, Entry, Pool, Usage};
use crate::table::RowKey;
use crate::txn::context;

/// An eviction gives up after meeting so many rows that are in use, since all of them may be. When a
/// row has grown it meets one more for each so many bytes, which have taken longer to come by.
const MOST_IN_USE: usize = 8;
const BYTES_PER_LOOK: usize = 256;

pub(super) struct Cache {
    most_rows: usize,
    most_bytes: usize,
    /// The sum over its entries.
    bytes: AtomicUsize,
    rows: Mutex<Rows>,
}

#[derive(Default)]
struct Rows {
    by_key: HashMap<RowKey, Arc<dyn AnyEntry>>,
    /// The next to be looked at comes first.
    order: VecDeque<RowKey>,
}

impl Cache {
    pub(super) fn new(most_rows: usize, most_bytes: usize) -> Self {
        Self { most_rows, most_bytes, bytes: AtomicUsize::new(0), rows: Mutex::default() }
    }

    pub(super) fn entry<V: Clone + Send + Sync + 'static>(
        &self,
        pool: Pool,
        key: &RowKey,
    ) -> Arc<Entry<V>> {
        let mut rows = self.rows.lock();
        let known = rows.by_key.get(key).cloned().inspect(|entry| entry.usage().note_use());
        let entry = known.unwrap_or_else(|| {
            let entry: Arc<dyn AnyEntry> = Arc::new(Entry::<V>::new(pool, key.clone()));
            rows.order.push_back(key.clone());
            rows.by_key.insert(key.clone(), entry.clone());
            entry
        });
        self.evict(rows, 0);
        let entry: Arc<dyn Any + Send + Sync> = entry;
        entry.downcast().expect("a key goes with one type, since no two are stored under one name")
    }

    /// The caller has the entry, which so cannot be evicted meanwhile.
    pub(super) fn resize(&self, usage: &Usage, bytes: usize) {
        if usage.bytes.load(Relaxed) == bytes {
            return;
        }
        let before = usage.bytes.swap(bytes, Relaxed);
        let growth = bytes.wrapping_sub(before);
        let total = self.bytes.fetch_add(growth, Relaxed).wrapping_add(growth);
        if bytes > before && total > self.most_bytes {
            self.evict(self.rows.lock(), growth);
        }
    }

    fn is_over(&self, rows: &Rows) -> bool {
        rows.order.len() > self.most_rows || self.bytes.load(Relaxed) > self.most_bytes
    }

    /// Each second chance has been paid for by a use, so this takes constant time on average.
    fn evict(&self, mut rows: MutexGuard<'_, Rows>, growth: usize) {
        if !self.is_over(&rows) {
            return;
        }
        let (mut evicted, mut in_use) = (SmallVec::<[_; 2]>::new(), 0);
        // Two laps reach every idle row.
        let most_in_use = MOST_IN_USE + (growth / BYTES_PER_LOOK).min(2 * rows.order.len());
        while in_use < most_in_use
            && self.is_over(&rows)
            && let Some(key) = rows.order.pop_front()
        {
            // `get_mut` comes before `is_in_use`, since a block holds the entry while it takes the variable.
            match rows.by_key.get_mut(&key).and_then(Arc::get_mut) {
                Some(entry) if entry.usage().is_recent.swap(false, Relaxed) => {}
                Some(entry) if !entry.is_in_use() => {
                    self.bytes.fetch_sub(entry.usage().bytes.load(Relaxed), Relaxed);
                    evicted.extend(rows.by_key.remove(&key));
                    continue;
                }
                _ => in_use += 1,
            }
            rows.order.push_back(key);
        }
        if rows.order.capacity() / 4 > rows.order.len().max(1024) {
            rows.order.shrink_to_fit();
            rows.by_key.shrink_to_fit();
        }
        drop(rows);
        context::log_panics(|| drop(evicted));
    }

    pub(super) fn find(&self, key: &RowKey) -> Option<Arc<dyn AnyEntry>> {
        self.rows.lock().by_key.get(key).cloned()
    }

    pub(super) fn all(&self) -> Vec<Arc<dyn AnyEntry>> {
        self.rows.lock().by_key.values().cloned().collect()
    }

    pub(super) fn clear(&self) {
        let rows = std::mem::take(&mut *self.rows.lock());
        context::log_panics(|| drop(rows));
    }
}
