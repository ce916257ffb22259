//! The writer: it takes all clusters that are prepared, writes them as one batch, and decides them.
//!
//! On a store that processes share, batches are numbered, and one is written only if this process
//! has heeded all those before it. So a block that commits has read nothing stale.

mod losers;
mod queue;

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use self::losers::Losers;
pub(super) use self::queue::Queue;
use self::queue::{Flight, writes};
use super::core::Core;
use crate::backend::{Batch, Failure};
use crate::change::Id;
use crate::random::random;
use crate::txn::{Effects, Prepared};
use crate::{Error, Result, timer};

/// How often an idle process asks what the others have written.
const POLL: Duration = Duration::from_millis(100);
/// For so long after another process has written, it catches up before it tries a write.
const RIVALRY: Duration = Duration::from_secs(1);
/// Under one hold of the graph's lock, for which blocks that hold hot transactors may be waiting.
const COMMITS_AT_ONCE: usize = 8;

pub(super) struct Writer {
    core: Arc<Core>,
    last_id: Id,
    /// Tells its outbox items from those of any other opening of any store.
    origin: String,
    losers: Losers,
    last_rival: Option<Instant>,
    /// When it last took up work.
    began: Instant,
    is_failing: bool,
}

/// The clusters at the front of the queue.
#[derive(Clone, Copy, Default)]
struct Front {
    count: usize,
    writes: bool,
}

impl Writer {
    pub(super) fn new(core: Arc<Core>) -> Self {
        // Several processes may wait so long in turn, and must not use up another's timeout.
        let losers = Losers::new(core.settings.timeout / 4);
        let (last_id, origin) =
            (core.backend.last_id(), format!("{:016x}{:08x}", random(), random() >> 32));
        Self {
            core,
            last_id,
            origin,
            losers,
            last_rival: None,
            began: Instant::now(),
            is_failing: false,
        }
    }

    /// Until the store has closed.
    pub(super) async fn run(mut self) {
        let is_shared = self.core.backend.is_shared();
        while let Some(front) = self.next(is_shared).await {
            self.began = Instant::now();
            let outcome = match is_shared {
                true => self.write_among_others(front).await,
                false => self.write(self.core.queue.take(front.count), false).await,
            };
            if let Some(error) = outcome.as_ref().err().filter(|_| !self.is_failing) {
                tracing::warn!(%error, "a store has failed");
            }
            self.is_failing = outcome.is_err();
        }
        self.core.forget_rows();
        let _ = self.core.closed.set(self.core.backend.close().await);
    }

    /// `None` once the store is closing, and nothing is left.
    async fn next(&self, is_shared: bool) -> Option<Front> {
        let Self { core, losers, .. } = self;
        let front = poll_fn(|cx| {
            core.queue.poll(cx.waker(), |waiting| {
                let readers = waiting.iter().take_while(|cluster| !writes(cluster)).count();
                match waiting.len() {
                    0 if core.is_closing() => Some(None),
                    0 if !losers.are_any_awaited() => None,
                    // They need nothing but their turn.
                    _ if readers > 0 && !is_shared => {
                        Some(Some(Front { count: readers, writes: false }))
                    }
                    count => Some(Some(Front { count, writes: readers < count })),
                }
            })
        });
        match is_shared {
            true => timer::within(POLL, front).await.unwrap_or(Some(Front::default())),
            false => front.await,
        }
    }

    async fn write_among_others(&mut self, mut front: Front) -> Result<()> {
        let has_rival = self.last_rival.is_some_and(|last| last.elapsed() < RIVALRY);
        let locks = front.writes && has_rival || self.losers.are_any_awaited();
        if front.writes && !locks {
            // A write confirms all that its batch has read, but the writers may have fallen since.
            let clusters = self.core.queue.take(front.count);
            if clusters.iter().any(writes) {
                return self.write(clusters, false).await;
            }
            front.count = clusters.len();
            self.core.queue.put_back(clusters);
        }
        let news = self.core.backend.catch_up(locks).await.inspect_err(|error| {
            self.fail(&self.core.queue.take(front.count), error, &mut Effects::new());
            self.losers.stop_waiting();
        })?;
        self.last_id = self.last_id.max(news.last_id);
        if !news.notices.is_empty() {
            self.last_rival = Some(Instant::now());
            self.core.heed(news.notices, |_| (), &mut |txn| self.losers.note(txn));
        }
        if !locks {
            // The news may be older than those that have come since.
            return self.write(self.core.queue.take(front.count), false).await;
        }
        self.await_losers().await;
        self.write(self.core.queue.take(usize::MAX), true).await
    }

    /// While no other process can write.
    async fn await_losers(&mut self) {
        let Self { core, losers, .. } = self;
        let (began, mut seen) = (Instant::now(), 0);
        while let Some(patience) = losers.patience() {
            let left = patience.saturating_sub(began.elapsed());
            let arrival = poll_fn(|cx| {
                core.queue.poll(cx.waker(), |waiting| {
                    waiting.iter().skip(seen).for_each(|cluster| losers.note_back(cluster));
                    (waiting.len() > std::mem::replace(&mut seen, waiting.len())).then_some(())
                })
            });
            if left.is_zero() || timer::within(left, arrival).await.is_none() {
                break;
            }
        }
        losers.stop_waiting();
    }

    /// Writes and decides `clusters`. A lock is ended even if there are none.
    async fn write(&mut self, clusters: Vec<Prepared>, has_lock: bool) -> Result<()> {
        let core = &self.core;
        let changes = clusters.iter().flat_map(|cluster| &cluster.changes);
        let batch = Batch::fold(changes, core.clock.now(), self.last_id, &self.origin);
        self.last_id = batch.last_id.unwrap_or(self.last_id);
        let flight = Arc::new(Flight { clusters, batch });
        let mut outcome = Ok(());
        if has_lock || !flight.batch.is_empty() {
            core.queue.take_off(&flight, core.settings.timeout);
            outcome = core.backend.write(&flight.batch).await;
            if !core.queue.land() {
                core.is_stuck.store(false, SeqCst);
                core.heed(flight.batch.arrivals(), |_| (), &mut |_| ());
                return Ok(());
            }
        }
        match outcome {
            Ok(()) => {
                flight.clusters.iter().for_each(|cluster| self.losers.note_commit(cluster));
                // First, so that no caller hears of a commit and then misses its dead letter.
                core.heed(flight.batch.arrivals(), |_| (), &mut |_| ());
                for clusters in flight.clusters.chunks(COMMITS_AT_ONCE) {
                    let mut fx = Effects::new();
                    clusters.iter().for_each(|cluster| cluster.commit(&mut fx));
                }
                Ok(())
            }
            Err(Failure::Overtaken) => {
                self.last_rival = Some(Instant::now());
                Arc::into_inner(flight)
                    .into_iter()
                    .for_each(|own| core.queue.put_back(own.clusters));
                Ok(())
            }
            Err(Failure::Refused(error)) => {
                self.fail(&flight.clusters, &error, &mut Effects::new());
                Err(error)
            }
            Err(Failure::InDoubt(error)) => {
                let silence = Error::unavailable(core.no_answer());
                core.doubt(&flight, &error, |fx| self.fail(&[], &silence, fx));
                Err(silence)
            }
        }
    }

    /// If the store has taken long to fail, so do all that wait, or they would wait as long again.
    fn fail(&self, clusters: &[Prepared], error: &Error, fx: &mut Effects) {
        match self.began.elapsed() >= self.core.settings.timeout / 2 {
            true => self.core.queue.fail_all(clusters, error, fx),
            false => Prepared::fail(clusters, error, fx),
        }
    }
}
