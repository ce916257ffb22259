//! The machinery under a store's features: rows as variables, reads, and the queue of the writer.
//!
//! It knows no feature, and no table, by name.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`entry`], [`cache`] | the variable that stands for a row, and which of those stay in memory |
//! | [`reads`], [`budget`] | reading rows, with bounded memory |
//! | [`range_read`], [`ranges`], [`intervals`] | reading a range of keys in a block, without phantoms |
//! | [`listeners`], [`schedule`] | hearing of new rows, and going through rows as they fall due |
//! | [`polling`] | looking for rows that nothing announces |
//! | [`queue`] | the clusters that wait for the writer |
//! | [`clock`] | the time that timers follow |
//! | [`closing`] | letting work end before the store closes |

mod budget;
mod cache;
mod clock;
mod closing;
mod entry;
mod intervals;
mod listeners;
mod polling;
mod queue;
mod range_read;
mod ranges;
mod reads;
mod schedule;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::SetOnce;

pub(super) use self::budget::Budget;
use self::budget::LargeReads;
use self::cache::Cache;
pub(super) use self::clock::{Clock, Time, micros};
use self::closing::Closing;
pub(super) use self::entry::{Entry, Fetched, Pool, RowVar};
use self::listeners::Listeners;
pub(super) use self::listeners::{Listener, Origin};
use self::queue::Queue;
pub(super) use self::queue::Queued;
pub(super) use self::range_read::{KeyScan, confirm_snapshot};
pub(super) use self::ranges::Ranges;
pub(super) use self::schedule::{Rewinder, Schedule};
use crate::backend::{Backend, Notice, Properties};
use crate::table::{RowKey, Write};
use crate::txn::{CommitSink, Deferred, Prepared, Txn, context};
use crate::util::metric;
use crate::util::wakers::Wakers;
use crate::{Error, Result, atomic};

/// The most that is cached besides the states of transactors.
const OTHER_ROWS: usize = 1024;
const OTHER_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug)]
pub(super) struct Settings {
    pub(super) cache_rows: usize,
    pub(super) cache_bytes: usize,
    pub(super) timeout: Duration,
}

pub(super) struct Core {
    pub(super) backend: Arc<dyn Backend>,
    pub(super) properties: Properties,
    pub(super) timeout: Duration,
    pub(super) clock: Clock,
    pub(super) queue: Queue,
    pub(super) listeners: Listeners,
    pub(super) ranges: Ranges,
    /// One for each [`Pool`].
    caches: [Cache; 2],
    large_reads: LargeReads,
    /// How often commits that this process had seen may have been lost.
    resets: AtomicU64,
    /// A write has outlasted the timeout, and may yet happen.
    pub(super) is_stuck: AtomicBool,
    closing: Closing,
    pub(super) closed: SetOnce<Result<()>>,
}

impl Core {
    pub(super) fn new(backend: Arc<dyn Backend>, clock: Clock, settings: Settings) -> Self {
        let Settings { cache_rows, cache_bytes, timeout } = settings;
        let others = Cache::new(cache_rows.min(OTHER_ROWS), cache_bytes.min(OTHER_BYTES));
        Self {
            properties: backend.properties(),
            backend,
            timeout,
            clock,
            queue: Queue::default(),
            listeners: Listeners::default(),
            ranges: Ranges::default(),
            caches: [Cache::new(cache_rows, cache_bytes), others],
            large_reads: LargeReads::default(),
            resets: AtomicU64::new(0),
            is_stuck: AtomicBool::new(false),
            closing: Closing::default(),
            closed: SetOnce::new(),
        }
    }

    pub(super) fn no_answer(&self) -> Error {
        let limit = self.timeout;
        Error::unavailable(format_args!(
            "the store has not answered within its timeout of {limit:?}"
        ))
    }

    /// Whether it takes reads and writes.
    pub(super) fn check(&self) -> Result<()> {
        if self.is_closing() {
            return Err(Error::Closed);
        }
        if self.is_stuck.load(SeqCst) { Err(self.no_answer()) } else { Ok(()) }
    }

    /// Makes the store the current block's. Call it first in every block.
    pub(super) fn enlist(self: &Arc<Self>) -> Result<()> {
        if self.is_closing() {
            return Err(note_refusal(Error::Closed));
        }
        context::with(|log| log.map_or(Ok(()), |log| log.enlist(self)))
    }

    /// Makes writes that rest on no read, in the current block or else in one of their own.
    pub(super) async fn write<W>(self: &Arc<Self>, writes: impl Fn() -> W) -> Result<()>
    where
        W: IntoIterator<Item = Write>,
    {
        let block = || self.enlist().map(|()| writes().into_iter().for_each(note));
        atomic(|| std::future::ready(block())).await
    }

    /// Waits until the blocks that are prepared now have been decided. On a shared store, success
    /// also means that this process has caught up, as for a block that only reads.
    pub(super) async fn flush(self: &Arc<Self>) -> Result<()> {
        self.write(|| [Write::Barrier]).await
    }

    pub(super) fn resets(&self) -> u64 {
        self.resets.load(SeqCst)
    }

    /// The entry stays for as long as anyone has it, or its variable.
    pub(super) fn entry<V: Clone + Send + Sync + 'static>(
        &self,
        pool: Pool,
        key: &RowKey,
    ) -> Arc<Entry<V>> {
        self.caches[pool as usize].entry(pool, key)
    }

    /// The variable of a row, for the current block. `fetch` reads the row if it is not cached.
    pub(super) async fn load<V, F>(
        self: &Arc<Self>,
        entry: &Entry<V>,
        fetch: impl Fn() -> F,
    ) -> Result<RowVar<V>>
    where
        V: Clone + Send + Sync + 'static,
        F: Future<Output = Result<Fetched<V>>> + Send + 'static,
    {
        self.enlist()?;
        self.preload(entry, fetch).await.map_err(note_refusal)
    }

    /// The same, but it leaves no trace in the current block.
    pub(super) async fn preload<V, F>(
        &self,
        entry: &Entry<V>,
        fetch: impl Fn() -> F,
    ) -> Result<RowVar<V>>
    where
        V: Clone + Send + Sync + 'static,
        F: Future<Output = Result<Fetched<V>>> + Send + 'static,
    {
        let is_shared = self.properties.is_shared;
        entry.variable(is_shared, || Box::pin(fetch()), |bytes| self.resize(entry, bytes)).await
    }

    /// Waits for the blocks that have written, by now, a row whose key begins with `prefix`.
    pub(super) async fn await_writers(&self, prefix: &RowKey) {
        let entries = self.caches.iter().flat_map(Cache::all);
        for writers in Vec::from_iter(entries.filter_map(|entry| entry.writers_under(prefix))) {
            writers.await;
        }
    }

    /// Tells the cache how large an entry's value now is.
    pub(super) fn resize<V>(&self, entry: &Entry<V>, bytes: usize) {
        self.caches[entry.pool as usize].resize(&entry.usage, bytes);
    }

    /// What the backend has learnt of other processes. The writer has to [`apply`](Self::apply) it.
    pub(super) fn take_notices(&self) -> Vec<Notice> {
        let notices = self.backend.notices();
        if notices.iter().any(|notice| matches!(notice, Notice::Reset)) {
            self.resets.fetch_add(1, SeqCst);
        }
        notices
    }

    /// Invalidates the rows that have changed, aborts those who have used them, and tells the
    /// listeners of new ones. It is for the writer, while no write is under way.
    ///
    /// `first` runs under the same hold of the graph's lock in which rows are invalidated, so that no
    /// block comes between. `lost` is told of those who run again.
    pub(super) fn apply(
        &self,
        (notices, origin): (Vec<Notice>, Origin),
        first: impl FnOnce(&mut Deferred),
        lost: &mut dyn FnMut(&Txn),
    ) {
        let (mut deferred, mut has_invalidated) = (Deferred::new(), false);
        first(&mut deferred);
        for (notice, cache) in notices.iter().flat_map(|n| self.caches.iter().map(move |c| (n, c)))
        {
            let entries = match notice {
                Notice::Changed(key) => Vec::from_iter(cache.find(key)),
                Notice::Reset => cache.all(),
                Notice::Added(_) => continue,
            };
            for entry in entries {
                deferred.graph();
                cache.resize(entry.usage(), 0);
                entry.invalidate(lost, &mut deferred);
                deferred.drop_later(entry);
                has_invalidated = true;
            }
        }
        if self.ranges.invalidate(&notices, lost, &mut deferred) | has_invalidated {
            self.queue.rerun_outdated(lost, &mut deferred);
        }
        drop(deferred);
        self.listeners.tell(&notices, origin);
    }

    /// Wakes those who wait for a row, and breaks the circle through the handles in states.
    pub(super) fn clear_caches(&self) {
        self.apply((vec![Notice::Reset], Origin::Own), |_| (), &mut |_| ());
        self.caches.iter().for_each(Cache::clear);
    }
}

impl CommitSink for Core {
    fn is_shared(&self) -> bool {
        self.properties.is_shared
    }

    fn is_open(&self) -> bool {
        !self.is_closing()
    }

    fn submit(&self, cluster: Prepared, wakers: &mut Wakers) -> Result<(), (Prepared, Error)> {
        self.queue.submit(cluster, || self.check(), wakers)
    }
}

/// Adds a write to the current block, which has enlisted.
pub(super) fn note(write: Write) {
    context::with(|log| log.map(|log| log.note_change(write)));
}

/// Tells the current block that the store has failed it, whatever its code makes of the error.
pub(super) fn note_refusal(error: Error) -> Error {
    context::with(|log| log.map(|log| log.note_refusal(&error)));
    metric::counted(error)
}

pub(super) fn refuse_in_block(what: &str) -> Result<()> {
    match context::is_in_block() {
        true => Err(Error::misuse(format_args!("`{what}` cannot be used inside a block"))),
        false => Ok(()),
    }
}
