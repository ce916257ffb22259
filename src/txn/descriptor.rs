//! The part of a transaction that others see: its phase, its age, and its log while it is parked.

use std::collections::BTreeMap;
use std::task::{Poll, Waker};
use std::time::Duration;

use super::notifiable::{VarId, Variable};
use super::patience::PATIENCE;
use super::pool::Listing;
use super::{Career, Cause, Log, Loss, RerunCause, Wakers};
use crate::sync::{
    AcqRel, Acquire, Arc, AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Mutex, Padded,
    Relaxed, full_fence, global,
};

global! {
    static NEXT_AGE: Padded<AtomicU64> = Padded(AtomicU64::new(1));
}

const PHASE: u8 = 0b111;
/// It has, or had, a node in the dependency graph.
const IN_GRAPH: u8 = 1 << 3;
/// Someone waits for it, and wants to hear when its posture changes.
const CONTESTED: u8 = 1 << 4;
/// Its claims on variables hold. They are never taken off, but lapse when this is cleared.
const CLAIMING: u8 = 1 << 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Running,
    /// It reached the end of its block, and waits for those it depends on.
    Ended,
    /// It has announced its commit, and is validating.
    Committing,
    /// The same, as a member of a cluster, under the graph's lock.
    Clustered,
    Committed,
    Aborted,
}

impl Phase {
    #[inline]
    fn of(status: u8) -> Self {
        match status & PHASE {
            0 => Self::Running,
            1 => Self::Ended,
            2 => Self::Committing,
            3 => Self::Clustered,
            4 => Self::Committed,
            _ => Self::Aborted,
        }
    }

    /// Whether others can still abort it.
    pub(crate) fn is_open(self) -> bool {
        matches!(self, Self::Running | Self::Ended)
    }
}

/// How a transaction stands towards those who want what it holds. Later means more yielding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Posture {
    /// A thread is running it.
    #[default]
    Active,
    Parked,
    /// Parked for a message, a reply or a barrier.
    Listening,
    /// Parked in `receive`, having sent nothing.
    Idle,
}

/// Tells transactions apart for as long as someone holds them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TxnId(pub(super) usize);

pub(crate) struct Txn {
    status: AtomicU8,
    patience_doublings: AtomicU8,
    age: AtomicU64,
    /// Hints for those who would rather spin than park: whether its log lies in the slot, and the
    /// address of the transaction that it spins for itself.
    is_parked: AtomicBool,
    pub(super) spins_for: AtomicUsize,
    /// Its node in the graph. Guarded by the graph's lock, like `mark`.
    pub(super) node: AtomicU32,
    /// The last search for waiting cycles that visited it.
    pub(super) mark: AtomicU64,
    pub(super) slot: Mutex<Slot>,
    _listing: Listing,
}

#[derive(Default)]
pub(super) struct Slot {
    pub(super) log: Option<Box<Log>>,
    pub(super) posture: Posture,
    /// The task that runs the block.
    pub(super) driver: Option<Waker>,
    /// Tasks that wait for the log to be handed in, or for the transaction to finish.
    pub(super) queued: Vec<Waker>,
    pub(super) loss: Option<Box<Loss>>,
    /// Its commit or rollback is complete.
    pub(super) settled: bool,
    /// Its driver must replay some writes before it can commit.
    pub(super) replay: bool,
    /// The variables at which others wait because of its claim.
    pub(super) disputed: BTreeMap<VarId, Arc<dyn Variable>>,
}

impl Slot {
    #[inline]
    pub(super) fn set_driver(&mut self, waker: &Waker) {
        match &mut self.driver {
            Some(driver) => driver.clone_from(waker),
            empty => *empty = Some(waker.clone()),
        }
    }

    #[cold]
    pub(super) fn enqueue(&mut self, waker: &Waker) {
        if !self.queued.iter().any(|queued| queued.will_wake(waker)) {
            self.queued.push(waker.clone());
        }
    }

    pub(super) fn settle(&mut self, wakers: &mut Wakers) {
        self.settled = true;
        wakers.extend(self.driver.take());
        wakers.append(&mut self.queued);
    }
}

#[must_use]
pub(super) enum Abort {
    /// The caller rolls back the log, if it was there to take.
    Done(Option<Box<Log>>),
    /// Ask again under the graph's lock.
    NeedsGraph,
    /// It is aborted already, or has begun to commit.
    TooLate,
}

impl Txn {
    pub(super) fn new(listing: Listing) -> Self {
        Self {
            status: AtomicU8::new(Phase::Running as u8),
            patience_doublings: AtomicU8::new(0),
            age: AtomicU64::new(0),
            is_parked: AtomicBool::new(false),
            spins_for: AtomicUsize::new(0),
            node: AtomicU32::new(u32::MAX),
            mark: AtomicU64::new(0),
            slot: Mutex::new(Slot::default()),
            _listing: listing,
        }
    }

    /// Readies a descriptor that nobody else holds for another attempt.
    #[inline]
    pub(super) fn reset(&self, phase: Phase) {
        let status = self.status.load(Relaxed);
        if status & IN_GRAPH != 0 || Phase::of(status) == Phase::Aborted {
            self.clear_slot();
        }
        self.status.store(phase as u8, Relaxed);
        self.patience_doublings.store(0, Relaxed);
        self.age.store(0, Relaxed);
        self.set_parked(false);
    }

    #[inline(never)]
    fn clear_slot(&self) {
        let mut slot = self.slot.lock();
        (slot.posture, slot.settled, slot.replay) = (Posture::Active, false, false);
        let _leftovers = (slot.log.take(), slot.driver.take(), slot.loss.take());
        drop(slot);
    }

    pub(super) fn inherit(&self, career: &Career) {
        self.age.store(career.age, Relaxed);
        self.patience_doublings.store(career.patience_doublings, Relaxed);
    }

    #[inline]
    pub(crate) fn id(&self) -> TxnId {
        TxnId(std::ptr::from_ref(self).addr())
    }

    #[inline]
    pub(crate) fn phase(&self) -> Phase {
        Phase::of(self.status.load(Acquire))
    }

    #[inline]
    pub(crate) fn is_aborted(&self) -> bool {
        self.phase() == Phase::Aborted
    }

    #[inline]
    pub(crate) fn is_in_graph(&self) -> bool {
        self.status.load(Acquire) & IN_GRAPH != 0
    }

    #[inline]
    pub(super) fn is_contested(&self) -> bool {
        self.status.load(Acquire) & CONTESTED != 0
    }

    #[inline]
    pub(crate) fn is_claiming(&self) -> bool {
        self.status.load(Acquire) & CLAIMING != 0
    }

    /// Puts its claims in force. Only the holder of its log may.
    #[inline]
    pub(crate) fn begin_claiming(&self) {
        if !self.is_claiming() {
            self.status.fetch_or(CLAIMING, AcqRel);
        }
    }

    /// Has `var` poked when its claim lapses or its posture changes, and returns that posture.
    /// `None` if the claim has lapsed already.
    pub(crate) fn dispute(&self, var: Arc<dyn Variable>) -> Option<Posture> {
        let mut slot = self.slot.lock();
        self.is_claiming().then(|| {
            slot.disputed.insert(VarId::of(&*var), var);
            self.contest_in(&slot)
        })
    }

    /// Returns the variables at which others wait for that.
    pub(super) fn end_claiming(&self) -> impl Iterator<Item = Arc<dyn Variable>> + use<> {
        let mut slot = self.slot.lock();
        self.status.fetch_and(!CLAIMING, AcqRel);
        std::mem::take(&mut slot.disputed).into_values()
    }

    /// Ready once an aborted transaction has been rolled back, by whichever thread has its log.
    pub(crate) fn poll_settled(&self, waker: &Waker) -> Poll<()> {
        let mut slot = self.slot.lock();
        if slot.settled {
            return Poll::Ready(());
        }
        slot.enqueue(waker);
        Poll::Pending
    }

    /// Its posture now. Any later change of posture pokes the variables that it holds.
    pub(crate) fn contest(&self) -> Posture {
        self.contest_in(&self.slot.lock())
    }

    pub(super) fn contest_in(&self, slot: &Slot) -> Posture {
        if !self.is_contested() {
            self.status.fetch_or(CONTESTED, AcqRel);
        }
        slot.posture
    }

    /// Lower is older. A block gets its age when it first parks or meets a conflict, so the
    /// common block never touches the shared counter.
    #[inline]
    pub(crate) fn age(&self) -> u64 {
        match self.age.load(Relaxed) {
            0 => self.age_in(&mut self.slot.lock()),
            age => age,
        }
    }

    /// Trades ages with `other` if that is the older. Needs the graph's lock.
    pub(super) fn outrank(&self, other: &Self) {
        let (own, theirs) = (self.age(), other.age());
        self.age.store(own.min(theirs), Relaxed);
        other.age.store(own.max(theirs), Relaxed);
    }

    /// The slot's lock decides who gives it its age.
    #[inline]
    pub(super) fn age_in(&self, _slot: &mut Slot) -> u64 {
        if self.known_age().is_none() {
            self.age.store(NEXT_AGE.0.fetch_add(1, Relaxed), Relaxed);
        }
        self.age.load(Relaxed)
    }

    /// Its age, if it has one yet. One that has none is younger than all who have.
    #[inline]
    pub(super) fn known_age(&self) -> Option<u64> {
        Some(self.age.load(Relaxed)).filter(|&age| age != 0)
    }

    #[inline]
    pub(super) fn set_parked(&self, is_parked: bool) {
        self.is_parked.store(is_parked, Relaxed);
    }

    /// Whether a thread is probably running it.
    pub(crate) fn is_out(&self) -> bool {
        !self.is_parked.load(Relaxed)
    }

    /// How long others wait for it while it is parked.
    pub(super) fn patience(&self) -> Duration {
        PATIENCE * (1 << self.patience_doublings.load(Relaxed).min(24))
    }

    /// Moves it from one phase to another, unless it has left the first or has one of `unless`.
    #[inline]
    fn shift(&self, from: Phase, to: Phase, unless: u8) -> bool {
        let shifted = self.status.try_update(AcqRel, Acquire, |status| {
            (status & (PHASE | unless) == from as u8).then_some(status & !PHASE | to as u8)
        });
        full_fence();
        shifted.is_ok()
    }

    #[inline]
    pub(crate) fn try_shift(&self, from: Phase, to: Phase) -> bool {
        self.shift(from, to, 0)
    }

    /// Leaves `Running` without the graph's lock, which a transaction in the graph may not.
    #[inline]
    pub(super) fn try_shift_alone(&self, to: Phase) -> bool {
        self.shift(Phase::Running, to, IN_GRAPH)
    }

    /// Returns its phase at the instant it entered the graph.
    pub(super) fn enter_graph(&self) -> Phase {
        Phase::of(self.status.fetch_or(IN_GRAPH, AcqRel))
    }

    pub(super) fn try_abort(self: &Arc<Self>, cause: &Cause, holds_graph: bool) -> Abort {
        let mut slot = self.slot.lock();
        let barred = if holds_graph { 0 } else { IN_GRAPH };
        let aborted = self.status.try_update(AcqRel, Acquire, |status| {
            let allowed = Phase::of(status).is_open() && status & barred == 0;
            allowed.then_some(status & !PHASE | Phase::Aborted as u8)
        });
        match aborted {
            Err(status) if status & barred != 0 => return Abort::NeedsGraph,
            Err(_) => return Abort::TooLate,
            Ok(_) => {}
        }
        slot.loss = Some(Box::new(Loss {
            cause: cause.clone(),
            career: Career::default(),
            idle: false,
            retrying: false,
            has_put_back: false,
            was_in_graph: self.is_in_graph(),
        }));
        if cause.rerun == RerunCause::Idle && slot.posture == Posture::Idle {
            // It sleeps on until something that it awaits wakes it.
            slot.driver = None;
        }
        Abort::Done(slot.log.take())
    }

    /// Takes the log of an ended transaction. Needs the graph's lock.
    pub(super) fn borrow_log(&self) -> Option<Box<Log>> {
        self.slot.lock().log.take()
    }
}
