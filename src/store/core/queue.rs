//! The clusters that are prepared, and wait for the writer.

use std::collections::VecDeque;
use std::task::{Poll, Waker};

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::table::Write;
use crate::txn::{Deferred, Prepared, Txn};
use crate::util::wakers::Wakers;
use crate::{Error, Result};

/// A batch takes no more clusters once it has so many, or so many bytes.
const MOST_CLUSTERS: usize = 4096;
const MOST_BYTES: usize = 32 << 20;
/// No database is asked to take more than this from one cluster.
const MOST_BYTES_OF_ONE: usize = 512 << 20;
/// Past this many bytes, the queue is a backlog.
const BACKLOG_BYTES: u64 = 8 << 20;

#[derive(Default)]
pub(in crate::store) struct Queue {
    state: Mutex<State>,
    /// Of the bytes that have ever been submitted, how many the writer is through with.
    decided_bytes: watch::Sender<u64>,
}

#[derive(Default)]
struct State {
    /// Clusters that have been aborted stay until they are taken.
    waiting: VecDeque<Queued>,
    submitted_bytes: u64,
    writer: Option<Waker>,
}

pub(in crate::store) struct Queued {
    pub(in crate::store) cluster: Prepared,
    bytes: usize,
    /// How many bytes had been submitted before it.
    offset: u64,
}

impl Queued {
    pub(in crate::store) fn writes(&self) -> bool {
        self.cluster.changes.iter().any(|write| !matches!(write, Write::Barrier))
    }
}

impl Queue {
    /// `check` runs under the queue's lock, so that the writer of a store that is closing misses none.
    #[allow(clippy::result_large_err, reason = "a refusal hands the cluster back")]
    pub(super) fn submit(
        &self,
        mut cluster: Prepared,
        check: impl FnOnce() -> Result<()>,
        wakers: &mut Wakers,
    ) -> Result<(), (Prepared, Error)> {
        let size = |cluster: &Prepared| cluster.changes.iter().map(Write::bytes).sum();
        let mut bytes: usize = size(&cluster);
        if bytes > MOST_BYTES {
            Write::drop_superseded(&mut cluster.changes, |write| (write, ()));
            bytes = size(&cluster);
        }
        if bytes > MOST_BYTES_OF_ONE {
            let why = "a block has too much to store: the limit is 512 MiB";
            return Err((cluster, Error::misuse(why)));
        }
        let mut state = self.state.lock();
        if let Err(refusal) = check() {
            return Err((cluster, refusal));
        }
        let offset = state.submitted_bytes;
        state.submitted_bytes += bytes as u64;
        state.waiting.push_back(Queued { cluster, bytes, offset });
        wakers.extend(state.writer.take());
        Ok(())
    }

    pub(super) fn wake_writer(&self) {
        let writer = self.state.lock().writer.take();
        writer.into_iter().for_each(Waker::wake);
    }

    /// Waits until what is queued now is no backlog any more. Later clusters do not prolong that.
    pub(super) async fn drain_backlog(&self) {
        let enough = self.state.lock().submitted_bytes.saturating_sub(BACKLOG_BYTES);
        drop(self.decided_bytes.subscribe().wait_for(|decided| *decided >= enough).await);
    }

    /// The writer is through with all that it has taken.
    pub(in crate::store) fn note_decided(&self) {
        let state = self.state.lock();
        let decided = state.waiting.front().map_or(state.submitted_bytes, |first| first.offset);
        drop(state);
        self.decided_bytes.send_replace(decided);
    }

    /// Ready once `look` finds something in those that wait.
    pub(in crate::store) fn poll<T>(
        &self,
        waker: &Waker,
        look: impl FnOnce(&VecDeque<Queued>) -> Option<T>,
    ) -> Poll<T> {
        let mut state = self.state.lock();
        let found = look(&state.waiting);
        if found.is_none() {
            state.writer = Some(waker.clone());
        }
        found.map_or(Poll::Pending, Poll::Ready)
    }

    /// The live ones among the first `count`, as far as they fit in a batch.
    pub(in crate::store) fn take(&self, count: usize) -> Vec<Queued> {
        let mut state = self.state.lock();
        let first = state.waiting.iter().take(count.min(MOST_CLUSTERS));
        let before_each =
            first.scan(0, |bytes, next| Some(std::mem::replace(bytes, *bytes + next.bytes)));
        let count = before_each.take_while(|bytes| *bytes < MOST_BYTES).count();
        let taken = state.waiting.drain(..count).filter(|next| next.cluster.is_live()).collect();
        let kept = MOST_CLUSTERS.max(2 * state.waiting.len());
        state.waiting.shrink_to(kept);
        taken
    }

    pub(in crate::store) fn put_back(&self, taken: Vec<Queued>) {
        let mut state = self.state.lock();
        taken.into_iter().rev().for_each(|next| state.waiting.push_front(next));
    }

    /// Fails `taken`, and then all that wait behind them.
    pub(in crate::store) fn fail_all(
        &self,
        taken: &[Queued],
        error: &Error,
        deferred: &mut Deferred,
    ) {
        deferred.graph();
        let waiting = std::mem::take(&mut self.state.lock().waiting);
        Prepared::fail(taken.iter().chain(&waiting).map(|next| &next.cluster), error, deferred);
    }

    /// Needs the graph's lock.
    pub(super) fn rerun_outdated(&self, lost: &mut dyn FnMut(&Txn), deferred: &mut Deferred) {
        let state = self.state.lock();
        let clusters = state.waiting.iter().map(|next| &next.cluster);
        let outdated = Vec::from_iter(clusters.filter(|next| next.is_live() && next.is_outdated()));
        outdated.iter().flat_map(|cluster| cluster.members()).for_each(lost);
        Prepared::rerun(outdated, deferred);
    }
}
