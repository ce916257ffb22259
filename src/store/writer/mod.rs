//! The writer: it takes the clusters that are prepared, writes them as one batch, and decides them.
//!
//! On a shared store, the database validates what a batch has read against the commits that this
//! process has not heard of. So the writer applies each notice before it takes the next batch, and
//! lets a cluster that only reads commit only after it has caught up.

mod lock_waits;
mod losers;
mod suspects;
mod watchdog;

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use self::lock_waits::{LockWaits, OWN_WAIT, SHARED_WAIT};
use self::losers::Losers;
use self::suspects::Suspects;
use self::watchdog::{InFlight, Watchdog};
use super::core::{Core, Origin, Queued};
use crate::backend::{Batch, Failure, Notice, Script};
use crate::table::Write;
use crate::txn::{Deferred, Prepared};
use crate::util::{metric, timer};
use crate::{Error, Result};

/// How often an idle process asks what the others have written.
const POLL: Duration = Duration::from_millis(100);
/// After so many batches in a row have lost, the writer takes the lock before each batch, until one
/// has no losers to wait for. Otherwise blocks that are not stale could be held back for ever by new
/// ones that are, and on keys that stay hot each batch would be sent twice in vain.
const CONFLICTS_BEFORE_LOCKING: u32 = 2;
/// How many clusters commit under one hold of the graph's lock, for which blocks that hold hot
/// transactors may be waiting.
const COMMITS_AT_ONCE: usize = 8;

pub(super) struct Writer {
    core: Arc<Core>,
    watchdog: Arc<Watchdog>,
    losers: Losers,
    /// Batches in a row that have lost to other processes, or have had to wait under the lock for
    /// blocks that have. See [`CONFLICTS_BEFORE_LOCKING`].
    conflicts: u32,
    suspects: Suspects,
    lock_waits: LockWaits,
    /// About the shortest time that the database has lately taken to answer.
    round_trip: Duration,
    /// When the present round of work began.
    began: Instant,
}

impl Writer {
    pub(super) fn new(core: Arc<Core>) -> Self {
        Self {
            watchdog: Watchdog::new(core.clone()),
            // Several processes may wait so long in turn, and must not use up another's timeout.
            losers: Losers::new(core.timeout / 4),
            conflicts: 0,
            suspects: Suspects::default(),
            lock_waits: LockWaits::new(core.timeout),
            round_trip: POLL,
            began: Instant::now(),
            core,
        }
    }

    /// Runs until the store has closed.
    pub(super) async fn run(mut self) {
        let mut is_failing = false;
        while let Some(count) = self.next().await {
            self.began = Instant::now();
            let outcome = self.decide(count).await;
            if let Some(error) = outcome.as_ref().err().filter(|_| !is_failing) {
                tracing::warn!(%error, "a store has failed");
            }
            is_failing = outcome.is_err();
            self.core.queue.note_decided();
        }
        self.core.clear_caches();
        let _ = self.core.closed.set(self.core.backend.close().await);
    }

    /// How many clusters to decide next. `None` once the store is closing, and none is left.
    async fn next(&self) -> Option<usize> {
        let Self { core, losers, .. } = self;
        let is_shared = core.properties.is_shared;
        let count = poll_fn(|cx| {
            core.queue.poll(cx.waker(), |waiting| {
                let readers = || waiting.iter().take_while(|next| !next.writes()).count();
                match waiting.len() {
                    0 if core.is_closing() => Some(None),
                    0 if !losers.need_lock() => None,
                    // With no other process, clusters that only read need not wait for a write.
                    _ if !is_shared && readers() > 0 => Some(Some(readers())),
                    count => Some(Some(count)),
                }
            })
        });
        if is_shared { timer::within(POLL, count).await.unwrap_or(Some(0)) } else { count.await }
    }

    /// Decides up to `count` clusters, or puts them back for another try.
    async fn decide(&mut self, mut count: usize) -> Result<()> {
        let mut had_losers = false;
        if self.conflicts >= CONFLICTS_BEFORE_LOCKING || self.losers.need_lock() {
            let locked = self.core.backend.lock().await;
            self.finish_catching_up(locked, count)?;
            had_losers = self.losers.patience().is_some();
            self.await_losers().await;
            count = usize::MAX;
        }
        self.losers.stop_waiting();
        let mut clusters = self.core.queue.take(self.suspects.limit(count));
        let lock_wait = self.set_lock_waiter_apart(&mut clusters);
        if clusters.iter().any(Queued::writes) {
            return self.write(clusters, had_losers, lock_wait).await;
        }
        let clusters = self.validate(clusters).await?;
        self.commit(&clusters);
        Ok(())
    }

    /// Shortens a batch so that a cluster which has met a lock before is alone in it, or not in it.
    /// Gives how long the batch's statements may wait for a lock.
    fn set_lock_waiter_apart(&mut self, clusters: &mut Vec<Queued>) -> Duration {
        let Self { core, lock_waits, .. } = self;
        if lock_waits.is_empty() {
            return SHARED_WAIT;
        }
        if lock_waits.is_resting() {
            for Queued { cluster, .. } in clusters.iter().filter(|next| next.cluster.is_live()) {
                if let Some((_, error)) = lock_waits.earlier(cluster).cloned() {
                    lock_waits.postpone(cluster, &error);
                }
            }
            clusters.retain(|next| next.cluster.is_live());
        }
        let first = clusters.iter().position(|next| lock_waits.earlier(&next.cluster).is_some());
        if let Some(at) = first {
            core.queue.put_back(clusters.split_off(at.max(1)));
        }
        if first == Some(0) { OWN_WAIT } else { SHARED_WAIT }
    }

    /// Catches up, and gives back those of `clusters` that have read nothing stale.
    async fn validate(&mut self, clusters: Vec<Queued>) -> Result<Vec<Queued>> {
        if !self.core.properties.is_shared {
            return Ok(clusters);
        }
        let (count, asked) = (clusters.len(), Instant::now());
        self.core.queue.put_back(clusters);
        let caught_up = self.core.backend.catch_up().await;
        self.time_round_trip(asked);
        self.finish_catching_up(caught_up, count)?;
        self.conflicts = 0;
        Ok(self.core.queue.take(count))
    }

    /// Applies what the backend has learnt. If `outcome` is an error, the first `count` clusters fail.
    fn finish_catching_up(&mut self, outcome: Result<()>, count: usize) -> Result<()> {
        self.apply(self.core.take_notices());
        outcome.inspect_err(|error| {
            self.fail(&self.core.queue.take(count), error, &mut Deferred::new());
            self.losers.stop_waiting();
            self.conflicts = 0;
        })
    }

    fn apply(&mut self, notices: Vec<Notice>) {
        let Self { core, losers, round_trip, .. } = self;
        core.apply((notices, Origin::Foreign), |_| (), &mut |txn| losers.note(txn, *round_trip));
    }

    /// The estimate rises slowly, since a slow answer may have waited for the lock.
    fn time_round_trip(&mut self, asked: Instant) {
        self.round_trip = asked.elapsed().min(self.round_trip + self.round_trip / 8);
    }

    /// Waits, under the lock, until the losers have run again or their time is up.
    async fn await_losers(&mut self) {
        let Self { core, losers, .. } = self;
        let (began, mut seen) = (Instant::now(), 0);
        while let Some(patience) = losers.patience() {
            let left = patience.saturating_sub(began.elapsed());
            let arrival = poll_fn(|cx| {
                core.queue.poll(cx.waker(), |waiting| {
                    waiting.iter().skip(seen).for_each(|next| losers.note_back(&next.cluster));
                    (waiting.len() > std::mem::replace(&mut seen, waiting.len())).then_some(())
                })
            });
            if left.is_zero() || timer::within(left, arrival).await.is_none() {
                break;
            }
        }
    }

    async fn write(
        &mut self,
        clusters: Vec<Queued>,
        had_losers: bool,
        lock_wait: Duration,
    ) -> Result<()> {
        let (core, asked) = (self.core.clone(), Instant::now());
        let writes = clusters.iter().flat_map(|next| &next.cluster.changes);
        let reads = clusters.iter().flat_map(|next| &next.cluster.row_reads);
        let shared = clusters.iter().filter(|_| core.properties.is_shared);
        let ranges = shared.flat_map(|next| &next.cluster.range_reads);
        let batch = Batch::fold(writes, reads, core.clock.now().0).with_range_reads(ranges);
        let batch = batch.with_scripts(scripts(&clusters), lock_wait);
        let write = Arc::new(InFlight { clusters, batch });
        self.watchdog.watch(write.clone());
        let outcome = core.backend.commit(&write.batch).await;
        self.time_round_trip(asked);
        let notices = core.take_notices();
        let has_conflicted = had_losers || matches!(outcome, Err(Failure::Conflict));
        self.conflicts = if has_conflicted { self.conflicts.saturating_add(1) } else { 0 };
        let announce = |write: &InFlight| {
            core.apply((write.batch.own_notices().collect(), Origin::Own), |_| (), &mut |_| ());
        };
        let into_clusters =
            |write| Arc::into_inner(write).map_or(Vec::new(), |own: InFlight| own.clusters);
        let outcome = match outcome {
            // The watchdog has given the write up and failed its clusters. It may have been written
            // all the same.
            _ if !self.watchdog.finish() => {
                core.is_stuck.store(false, SeqCst);
                announce(&write);
                Ok(())
            }
            Ok(()) => {
                metric::record_batch(write.clusters.len(), asked.elapsed());
                // First, so that no caller hears of a commit and then misses what it has added.
                announce(&write);
                self.commit(&write.clusters);
                Ok(())
            }
            Err(Failure::Conflict) => {
                core.queue.put_back(into_clusters(write));
                Ok(())
            }
            Err(Failure::Refused(error)) if error.is_rejection() => {
                self.apply(notices);
                return self.reject(into_clusters(write), None, &error).await;
            }
            Err(Failure::Script(at, error)) => {
                self.apply(notices);
                return self.reject(into_clusters(write), Some(at), &error).await;
            }
            Err(Failure::Busy(at, error)) => {
                let clusters = into_clusters(write);
                if lock_wait == OWN_WAIT {
                    self.lock_waits.rest_after(asked.elapsed());
                }
                self.suspects.slow_down(at);
                clusters
                    .get(at)
                    .into_iter()
                    .for_each(|own| self.lock_waits.postpone(&own.cluster, &error));
                core.queue.put_back(clusters);
                Ok(())
            }
            Err(Failure::Refused(error)) => {
                self.fail(&write.clusters, &error, &mut Deferred::new());
                Err(error)
            }
            Err(Failure::InDoubt(error)) => {
                let silence = core.no_answer();
                write.doubt(&core, &error, |deferred| self.fail(&[], &silence, deferred));
                Err(silence)
            }
        };
        self.apply(notices);
        outcome
    }

    fn commit(&mut self, clusters: &[Queued]) {
        for Queued { cluster, .. } in clusters {
            self.losers.note_commit(cluster);
            self.lock_waits.forget(cluster);
        }
        for some in clusters.chunks(COMMITS_AT_ONCE) {
            let mut deferred = Deferred::new();
            some.iter().for_each(|next| next.cluster.commit(&mut deferred));
        }
    }

    /// The database has refused something in `clusters`, perhaps at a known position. Only the one
    /// that is to blame fails, and those that have used its values run again.
    async fn reject(
        &mut self,
        clusters: Vec<Queued>,
        at: Option<usize>,
        error: &Error,
    ) -> Result<()> {
        if clusters.len() > 1 {
            match at {
                Some(at) => self.suspects.suspect(at),
                None => self.suspects.suspect_all(clusters.len()),
            }
            self.core.queue.put_back(clusters);
            return Ok(());
        }
        self.suspects.note_found();
        // Like any error, it must rest on nothing that is stale, or could still be lost.
        let culprit = self.validate(clusters).await?;
        Prepared::fail(culprit.iter().map(|next| &next.cluster), error, &mut Deferred::new());
        Ok(())
    }

    /// Fails `clusters`. If the store has taken long to fail, the whole queue fails too, since it would
    /// otherwise wait as long again.
    fn fail(&self, clusters: &[Queued], error: &Error, deferred: &mut Deferred) {
        match self.began.elapsed() >= self.core.timeout / 2 {
            true => self.core.queue.fail_all(clusters, error, deferred),
            false => Prepared::fail(clusters.iter().map(|next| &next.cluster), error, deferred),
        }
    }
}

/// The statements of each cluster that has any, with that cluster's position.
fn scripts(clusters: &[Queued]) -> Vec<Script> {
    let script = |(origin, next): (usize, &Queued)| {
        let statements = next.cluster.changes.iter().filter_map(|write| match write {
            Write::Execute(statement) => Some(statement.clone()),
            _ => None,
        });
        Script { origin, statements: statements.collect() }
    };
    clusters.iter().enumerate().map(script).filter(|own| !own.statements.is_empty()).collect()
}
