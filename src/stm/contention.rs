//! Every block with an interest in a variable, besides its writers. Most variables have none.

use std::sync::Weak;
use std::task::Waker;

use slab::Slab;

use super::conflict_graph::ManualReader;
use super::scheduling::queue::Queue;
use super::scheduling::reservations::Reservations;
use super::scheduling::sleepers::Sleepers;
use crate::txn::{Throttle, Txn, TxnLog, VersionId};
use crate::util::seq_map::SeqMap;
use crate::util::sync::Arc;
use crate::util::wakers::Wakers;

/// A parked block that is aborted as soon as its read goes stale.
pub(super) struct Watcher {
    pub(super) txn: Arc<Txn>,
    pub(super) seen: VersionId,
    /// The commit that aborts the watcher also reserves the variable for its next attempt.
    pub(super) reserves_on_wake: bool,
}

pub(super) struct Contention<T> {
    // Readers that a commit has to tell, or come after.
    pub(super) watchers: SeqMap<Watcher>,
    last_watcher: u64,
    /// By age.
    pub(super) prepared_readers: SeqMap<Arc<Txn>>,
    pub(super) manual_readers: Slab<Arc<ManualReader>>,
    /// Tasks that wait for another thread to finish a closure and store its value.
    value_waiters: Vec<Waker>,

    // Scheduling.
    pub(super) queue: Queue,
    pub(super) reservations: Reservations,
    /// Only a variable that blocks can sleep on has this, and has it for good.
    pub(super) sleepers: Option<Box<Sleepers<T>>>,
    pub(super) throttle: Weak<Throttle>,
}

impl<T> Contention<T> {
    pub(super) fn new(reserver: Option<Arc<Txn>>) -> Box<Self> {
        let mut reservations = Reservations::default();
        reserver.inspect(|txn| _ = reservations.insert(txn));
        Box::new(Self {
            watchers: SeqMap::default(),
            last_watcher: 0,
            prepared_readers: SeqMap::default(),
            manual_readers: Slab::new(),
            value_waiters: Vec::new(),
            queue: Queue::default(),
            reservations,
            sleepers: None,
            throttle: Weak::new(),
        })
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
            && self.reservations.is_empty()
            && self.watchers.is_empty()
            && self.prepared_readers.is_empty()
            && self.manual_readers.is_empty()
            && self.value_waiters.is_empty()
    }

    /// Whether this must be kept even while it is empty.
    #[inline]
    pub(super) fn is_lasting(&self) -> bool {
        self.sleepers.is_some() || self.is_throttled()
    }

    #[inline]
    fn is_throttled(&self) -> bool {
        self.throttle.strong_count() > 0
    }

    /// Whether the block of `log` may have to get a permit first.
    #[inline]
    pub(super) fn throttles(&self, log: &TxnLog) -> bool {
        self.is_throttled() && log.needs_permit()
    }

    pub(super) fn add_watcher(&mut self, watcher: Watcher) -> u64 {
        self.last_watcher += 1;
        self.watchers.push(self.last_watcher, watcher);
        self.last_watcher
    }

    #[inline]
    pub(super) fn has_value_waiters(&self) -> bool {
        !self.value_waiters.is_empty()
    }

    pub(super) fn await_value(&mut self, waker: &Waker) {
        if !self.value_waiters.iter().rev().take(8).any(|known| known.will_wake(waker)) {
            self.value_waiters.push(waker.clone());
        }
    }

    pub(super) fn wake_value_waiters(&mut self, wakers: &mut Wakers) {
        wakers.append(&mut self.value_waiters);
    }
}
