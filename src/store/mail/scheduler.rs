//! What the activations of one store share: the bounds on their number and memory, and the way to
//! wake each.

use std::collections::{HashMap, HashSet};
use std::ops::BitOr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::task::{Poll, Waker};
use std::time::Duration;

use futures::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

use super::delivery::DeliveryId;
use super::signals::Signals;
use crate::store::address::Address;
use crate::store::core::{Budget, Rewinder, Time};
use crate::store::front::OpenStore;
use crate::util::random::random;

/// So many transactors have their mail handled at once.
const SLOTS: usize = 1024;
/// While all slots are taken, a transactor gives up its own at the first letter after so long.
pub(super) const TIME_SLICE: Duration = Duration::from_millis(100);
/// So many letters are fetched for all transactors together, though each may always have a shortest page.
const FETCHED: usize = 512;
const SHORTEST_PAGE: usize = 2;
/// The bounds on letters count one for each so many bytes.
pub(super) const LETTER_BYTES: usize = 32 << 10;
/// The letters that do not fit in a page have at most so many bytes together.
const LARGE_BYTES: u32 = 64 << 20;
/// So many letters wait in `retry` in memory.
const SET_ASIDE: usize = 1024;
/// So many letters that cannot be decoded are remembered, and so many cursors.
const REMEMBERED: usize = 1024;

pub(super) struct Scheduler {
    pub(super) store: Arc<OpenStore>,
    pub(super) signals: Arc<Signals>,
    pub(super) timers: Arc<Rewinder>,
    pub(super) large_letters: Budget,
    pub(super) room_aside: Arc<Semaphore>,
    /// Held while a letter that may kill the process runs.
    pub(super) isolation: tokio::sync::Mutex<()>,
    /// When this process began to handle mail, and a number that tells it from any other.
    pub(super) started: Time,
    pub(super) process: i64,
    slots: Arc<Semaphore>,
    letters: Semaphore,
    active: Mutex<HashMap<Address, Arc<Wakeup>>>,
    warned: Mutex<HashSet<DeliveryId>>,
    /// For each recipient, an id below which it has no letter, and the count of resets for which that
    /// holds. On PostgreSQL, a scan from the start passes all that a snapshot keeps from vanishing.
    cursors: Mutex<HashMap<Address, (i64, u64)>>,
}

impl Scheduler {
    pub(super) fn new(store: Arc<OpenStore>, signals: Arc<Signals>, timers: Arc<Rewinder>) -> Self {
        Self {
            started: store.core.clock.now(),
            process: random().cast_signed(),
            store,
            signals,
            timers,
            large_letters: Budget::new(LARGE_BYTES),
            room_aside: Arc::new(Semaphore::new(SET_ASIDE)),
            isolation: Default::default(),
            slots: Arc::new(Semaphore::new(SLOTS)),
            letters: Semaphore::new(FETCHED),
            active: Mutex::default(),
            warned: Mutex::default(),
            cursors: Mutex::default(),
        }
    }

    pub(super) async fn slot(&self) -> Option<OwnedSemaphorePermit> {
        self.slots.clone().acquire_owned().await.ok()
    }

    pub(super) fn is_crowded(&self) -> bool {
        self.slots.available_permits() == 0
    }

    /// How many letters to fetch. It leaves half of what is free, since the letters may hang.
    pub(super) fn page(&self) -> (usize, Option<SemaphorePermit<'_>>) {
        let share = FETCHED / (SLOTS - self.slots.available_permits()).max(1);
        let length = share.min(self.letters.available_permits() / 2);
        (length.max(SHORTEST_PAGE), self.letters.try_acquire_many(length as u32).ok())
    }

    /// Returns false if the transactor has no activation.
    pub(super) fn wake(&self, to: &Address, work: Work) -> bool {
        self.active.lock().get(to).inspect(|wakeup| wakeup.add(work)).is_some()
    }

    pub(super) fn activate(&self, to: Address, work: Work) -> Arc<Wakeup> {
        let wakeup = Arc::new(Wakeup { work: work.0.into(), waker: AtomicWaker::new() });
        self.active.lock().insert(to, wakeup.clone());
        wakeup
    }

    /// Ends the activation of `wakeup`, unless it has been woken for some of `unless`.
    pub(super) fn deactivate(&self, to: &Address, wakeup: &Arc<Wakeup>, unless: Work) -> bool {
        let mut active = self.active.lock();
        let may_end = !Work(wakeup.work.load(SeqCst)).has(unless);
        if may_end && active.get(to).is_some_and(|own| Arc::ptr_eq(own, wakeup)) {
            active.remove(to);
        }
        may_end
    }

    /// Whether no warning has been logged of this letter lately.
    pub(super) fn is_news(&self, undecodable: DeliveryId) -> bool {
        let mut warned = self.warned.lock();
        if warned.len() >= REMEMBERED {
            warned.clear();
        }
        warned.insert(undecodable)
    }

    /// The id from which to look for a recipient's letters.
    pub(super) fn first_letter(&self, to: &Address) -> i64 {
        let known = self.cursors.lock().get(to).copied();
        known
            .filter(|(_, resets)| *resets == self.store.core.resets())
            .map_or(i64::MIN, |(id, _)| id)
    }

    /// `resets` is the count from before the letters below `id` were fetched.
    pub(super) fn set_first_letter(&self, to: &Address, id: i64, resets: u64) {
        if self.store.core.properties.is_shared {
            let mut cursors = self.cursors.lock();
            if cursors.len() >= REMEMBERED {
                cursors.clear();
            }
            cursors.insert(to.clone(), (id, resets));
        }
    }
}

/// A set of things for an activation to look for.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Work(u8);

impl Work {
    pub(super) const NONE: Self = Self(0);
    pub(super) const NEW_LETTERS: Self = Self(1);
    /// Also the letters that it has left in the store.
    pub(super) const OLD_LETTERS: Self = Self(2);
    pub(super) const TIMERS: Self = Self(4);
    pub(super) const ALL: Self = Self(7);

    /// Whether it has any of `other`.
    pub(super) fn has(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl BitOr for Work {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Tells an activation that there may be more for it.
pub(super) struct Wakeup {
    work: AtomicU8,
    waker: AtomicWaker,
}

impl Wakeup {
    pub(super) fn add(&self, work: Work) {
        self.work.fetch_or(work.0, SeqCst);
        self.waker.wake();
    }

    /// Takes what it has of `wanted`.
    pub(super) fn take(&self, wanted: Work) -> Work {
        Work(self.work.fetch_and(!wanted.0, SeqCst) & wanted.0)
    }

    pub(super) fn poll_any(&self, waker: &Waker) -> Poll<()> {
        self.waker.register(waker);
        if self.work.load(SeqCst) == 0 { Poll::Pending } else { Poll::Ready(()) }
    }
}
