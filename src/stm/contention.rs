//! Everyone who waits for a variable, watches it or has reserved it. Most variables have nobody.

use std::sync::Weak;
use std::task::Waker;

use slab::Slab;

use super::conflict_graph::ManualReader;
use super::queue::Queue;
use super::reservations::Reservations;
use super::sleepers::Sleepers;
use crate::txn::{Throttle, Txn, TxnLog, VersionId};
use crate::util::seq_map::SeqMap;
use crate::util::sync::Arc;
use crate::util::wakers::Wakers;

pub(super) struct Watcher {
    pub(super) txn: Arc<Txn>,
    pub(super) seen: VersionId,
    /// The commit that makes its read stale reserves the variable for it.
    pub(super) is_owed: bool,
}

pub(super) struct Contention<T> {
    pub(super) queue: Queue,
    pub(super) reservations: Reservations,
    pub(super) watchers: SeqMap<Watcher>,
    last_watcher: u64,
    /// By age.
    pub(super) prepared_readers: SeqMap<Arc<Txn>>,
    /// Only a variable that blocks can sleep on has them, and it has them for good.
    pub(super) sleepers: Option<Box<Sleepers<T>>>,
    pub(super) manual_readers: Slab<Arc<ManualReader>>,
    pub(super) throttle: Weak<Throttle>,
    /// Those who wait the moment it takes another thread to run a closure.
    onlookers: Vec<Waker>,
}

impl<T> Contention<T> {
    pub(super) fn new(reserver: Option<Arc<Txn>>) -> Box<Self> {
        Box::new(Self {
            queue: Queue::default(),
            reservations: Reservations::shared_by(reserver),
            watchers: SeqMap::default(),
            last_watcher: 0,
            prepared_readers: SeqMap::default(),
            sleepers: None,
            manual_readers: Slab::new(),
            throttle: Weak::new(),
            onlookers: Vec::new(),
        })
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
            && self.reservations.is_empty()
            && self.watchers.is_empty()
            && self.prepared_readers.is_empty()
            && self.manual_readers.is_empty()
            && self.onlookers.is_empty()
    }

    /// Whether it is needed even while it is empty.
    #[inline]
    pub(super) fn is_lasting(&self) -> bool {
        self.sleepers.is_some() || self.is_throttled()
    }

    #[inline]
    pub(super) fn is_throttled(&self) -> bool {
        self.throttle.strong_count() > 0
    }

    /// Whether the block of `log` may have to pass the throttle first.
    #[inline]
    pub(super) fn throttles(&self, log: &TxnLog) -> bool {
        self.is_throttled() && log.needs_throttle()
    }

    /// Whether a writer has others to think of. One watcher may be the writer itself.
    #[inline]
    pub(super) fn concerns_writers(&self) -> bool {
        !self.queue.is_empty() || !self.reservations.is_empty() || self.watchers.len() > 1
    }

    pub(super) fn add_watcher(&mut self, watcher: Watcher) -> u64 {
        self.last_watcher += 1;
        self.watchers.push(self.last_watcher, watcher);
        self.last_watcher
    }

    #[inline]
    pub(super) fn has_onlookers(&self) -> bool {
        !self.onlookers.is_empty()
    }

    pub(super) fn look_on(&mut self, waker: &Waker) {
        if !self.onlookers.iter().rev().take(8).any(|known| known.will_wake(waker)) {
            self.onlookers.push(waker.clone());
        }
    }

    pub(super) fn wake_onlookers(&mut self, wakers: &mut Wakers) {
        wakers.append(&mut self.onlookers);
    }
}
