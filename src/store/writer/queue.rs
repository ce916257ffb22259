//! The clusters that are prepared: those that wait for the writer, and those that it is writing.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;

use crate::backend::Batch;
use crate::change::Change;
use crate::store::core::Core;
use crate::timer::Reminder;
use crate::txn::{Effects, Journal, Prepared, Txn};
use crate::wakers::Wakers;
use crate::{Error, Result};

/// A batch takes no more clusters once it has so many, or so many bytes.
const MOST_CLUSTERS: usize = 4096;
const MOST_BYTES: usize = 32 << 20;
/// No database is asked to take more than this from one cluster.
const MOST_BYTES_OF_ONE: usize = 512 << 20;
/// A write is looked at so often in each timeout, and given up when that has safely passed.
const LOOKS_PER_TIMEOUT: u32 = 4;

pub(in crate::store) struct Queue {
    state: Mutex<State>,
    watchdog: Arc<Reminder<Core>>,
    /// Held while the watchdog acts in the writer's place.
    watching: Mutex<()>,
}

#[derive(Default)]
struct State {
    /// Those that have fallen with an earlier one stay until they are taken.
    waiting: VecDeque<Prepared>,
    writer: Option<Waker>,
    /// With how often the watchdog has seen it.
    flight: Option<(Arc<Flight>, u32)>,
    is_watched: bool,
}

/// One write.
pub(super) struct Flight {
    pub(super) clusters: Vec<Prepared>,
    pub(super) batch: Batch,
}

pub(super) fn writes(cluster: &Prepared) -> bool {
    cluster.changes.iter().any(|change| !matches!(change, Change::Flush))
}

fn size(cluster: &Prepared) -> usize {
    cluster.changes.iter().map(Change::size).sum()
}

impl Journal for Core {
    fn is_shared(&self) -> bool {
        self.backend.is_shared()
    }

    fn is_open(&self) -> bool {
        !self.is_closing()
    }

    fn submit(&self, cluster: Prepared, wakers: &mut Wakers) -> Result<(), (Prepared, Error)> {
        if size(&cluster) > MOST_BYTES_OF_ONE {
            let why = "a block has too much to store: the limit is 512 MiB";
            return Err((cluster, Error::misuse(why)));
        }
        let mut state = self.queue.state.lock();
        // Under the lock, so that the writer of a store that is closing misses none.
        if let Err(refusal) = self.check() {
            return Err((cluster, refusal));
        }
        state.waiting.push_back(cluster);
        wakers.extend(state.writer.take());
        Ok(())
    }
}

impl Queue {
    pub(in crate::store) fn new(core: &Weak<Core>) -> Self {
        let watchdog = Reminder::new(core.clone(), Core::watch_flight);
        Self { state: Mutex::default(), watchdog, watching: Mutex::default() }
    }

    pub(in crate::store) fn wake_writer(&self) {
        let writer = self.state.lock().writer.take();
        writer.into_iter().for_each(Waker::wake);
    }

    /// Ready once `look` finds something in those that wait.
    pub(super) fn poll<T>(
        &self,
        waker: &Waker,
        look: impl FnOnce(&VecDeque<Prepared>) -> Option<T>,
    ) -> Poll<T> {
        let mut state = self.state.lock();
        let found = look(&state.waiting);
        if found.is_none() {
            state.writer = Some(waker.clone());
        }
        found.map_or(Poll::Pending, Poll::Ready)
    }

    /// The live ones among the first `count`, as far as they fit in a batch.
    pub(super) fn take(&self, count: usize) -> Vec<Prepared> {
        let mut state = self.state.lock();
        let first = state.waiting.iter().take(count.min(MOST_CLUSTERS));
        let before_each =
            first.scan(0, |bytes, next| Some(std::mem::replace(bytes, *bytes + size(next))));
        let count = before_each.take_while(|bytes| *bytes < MOST_BYTES).count();
        let taken = state.waiting.drain(..count).filter(Prepared::is_live).collect();
        let kept = MOST_CLUSTERS.max(2 * state.waiting.len());
        state.waiting.shrink_to(kept);
        taken
    }

    pub(super) fn put_back(&self, clusters: Vec<Prepared>) {
        let mut state = self.state.lock();
        clusters.into_iter().rev().for_each(|cluster| state.waiting.push_front(cluster));
    }

    /// With `taken`, which came before them.
    pub(super) fn fail_all(&self, taken: &[Prepared], error: &Error, fx: &mut Effects) {
        fx.graph();
        let waiting = std::mem::take(&mut self.state.lock().waiting);
        Prepared::fail(taken.iter().chain(&waiting), error, fx);
    }

    /// Needs the graph's lock.
    pub(in crate::store) fn rerun_outdated(&self, lost: &mut dyn FnMut(&Txn), fx: &mut Effects) {
        let state = self.state.lock();
        let outdated = state.waiting.iter().filter(|next| next.is_live() && next.is_outdated());
        let outdated: Vec<_> = outdated.collect();
        outdated.iter().flat_map(|cluster| cluster.members()).for_each(lost);
        Prepared::rerun(outdated, fx);
    }

    pub(super) fn take_off(&self, flight: &Arc<Flight>, timeout: Duration) {
        let mut state = self.state.lock();
        state.flight = Some((flight.clone(), 0));
        if !std::mem::replace(&mut state.is_watched, true) {
            drop(state);
            self.set_watchdog(timeout);
        }
    }

    fn set_watchdog(&self, timeout: Duration) {
        self.watchdog.clone().set((timeout / LOOKS_PER_TIMEOUT).max(Duration::from_millis(1)));
    }

    /// Returns false if the flight has been given up, once that is complete.
    pub(super) fn land(&self) -> bool {
        let _watching = self.watching.lock();
        self.state.lock().flight.take().is_some()
    }
}

impl Core {
    /// The writer's own thread may be stuck in a sync, so this is what keeps the store's timeout.
    fn watch_flight(&self) {
        let watching = self.queue.watching.lock();
        let mut state = self.queue.state.lock();
        let late = state.flight.take_if(|(_, looks)| {
            *looks += 1;
            *looks > LOOKS_PER_TIMEOUT + 1
        });
        state.is_watched = state.flight.is_some();
        self.is_stuck.fetch_or(late.is_some(), SeqCst);
        let looks_again = state.is_watched;
        drop(state);
        if let Some((flight, _)) = late {
            let silence = Error::unavailable(self.no_answer());
            let rest = |fx: &mut Effects| self.queue.fail_all(&[], &silence, fx);
            self.doubt(&flight, &Error::in_doubt(self.no_answer()), rest);
        }
        drop(watching);
        if looks_again {
            self.queue.set_watchdog(self.settings.timeout);
        }
    }

    /// Rolls a flight back in memory, and has all that it has changed loaded afresh.
    pub(super) fn doubt(&self, flight: &Flight, error: &Error, then: impl FnOnce(&mut Effects)) {
        tracing::warn!(%error, "a write to a store is in doubt");
        let notices = flight.batch.changed().chain(flight.batch.arrivals());
        let fail = |fx: &mut Effects| {
            Prepared::fail(&flight.clusters, error, fx);
            then(fx);
        };
        self.heed(notices, fail, &mut |_| ());
    }
}
