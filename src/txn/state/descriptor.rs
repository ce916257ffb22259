//! The part of a transaction that others see: its phase, its age, and its log while it is parked.

use std::task::{Poll, Waker};
use std::time::Duration;

use super::pool::Listing;
use super::{AbortCause, Loss, RerunCause, RerunState, TxnLog};
use crate::txn::tuning::tuning;
use crate::util::sync::{
    AcqRel, Acquire, Arc, AtomicU8, AtomicU32, AtomicU64, Mutex, Padded, Relaxed, full_fence,
    global,
};
use crate::util::wakers::Wakers;

global! {
    static NEXT_AGE: Padded<AtomicU64> = Padded(AtomicU64::new(1));
}

const PHASE: u8 = 0b111;
/// It has, or had, a node in the dependency graph.
const IN_GRAPH: u8 = 1 << 3;
/// Someone waits for it, and wants to hear when its posture changes.
const CONTESTED: u8 = 1 << 4;
/// It has kept another block waiting past the patience.
const OVERSTAYED: u8 = 1 << 5;
/// It waits in `retry`, or did.
const RETRYING: u8 = 1 << 6;
/// It is in the graph only to be prepared, or to follow those who are.
const STORE_ONLY: u8 = 1 << 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Running,
    /// It reached the end of its block, and waits for those it depends on.
    Ended,
    /// It has announced its commit, and is validating.
    Committing,
    /// The same, as a member of a cluster, under the graph's lock.
    Clustered,
    /// It is valid, and waits for a store, which alone can abort it.
    Prepared,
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
            4 => Self::Prepared,
            5 => Self::Committed,
            _ => Self::Aborted,
        }
    }

    pub(crate) fn can_be_aborted(self) -> bool {
        matches!(self, Self::Running | Self::Ended)
    }

    /// Whether others may take its tentative values, and so come to depend on it.
    pub(crate) fn can_be_followed(self) -> bool {
        matches!(self, Self::Running | Self::Ended | Self::Prepared)
    }

    /// Whether it has begun to commit, so that what it has overwritten is stale.
    pub(crate) fn is_announced(self) -> bool {
        matches!(self, Self::Committing | Self::Clustered | Self::Prepared | Self::Committed)
    }

    pub(crate) fn is_finished(self) -> bool {
        matches!(self, Self::Committed | Self::Aborted)
    }
}

/// What a transaction is doing, as far as that concerns those who want what it holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum WaitState {
    /// A thread is running it.
    #[default]
    Active,
    /// Ended, or parked for anything but the following. It gives way after its patience.
    Parked,
    /// Parked for a variable, and cheap to run again. It gives way rather than pass the delay on.
    Preemptible,
    /// Parked for a message, a reply or a barrier.
    Listening,
    /// Parked in `receive`, having sent nothing. It gives way to anyone.
    Idle,
}

impl WaitState {
    /// Whether it waits for a partner, which any block may turn out to be.
    pub(crate) fn listens(self) -> bool {
        matches!(self, Self::Listening | Self::Idle)
    }
}

/// A hint, which takes no lock, for those who would rather spin than park.
#[derive(Clone, Copy)]
pub(crate) enum SpinHint {
    Progressing,
    Spinning,
    Parked,
}

/// Tells transactions apart for as long as someone holds them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TxnId(pub(in crate::txn) usize);

pub(crate) struct Txn {
    status: AtomicU8,
    patience_doublings: AtomicU8,
    /// The same for all attempts at a block.
    block_id: AtomicU64,
    age: AtomicU64,
    spin_hint: AtomicU8,
    /// Its node in the graph. Guarded by the graph's lock, like `mark`.
    pub(in crate::txn) node: AtomicU32,
    /// The last search for waiting cycles that visited it.
    pub(in crate::txn) mark: AtomicU64,
    pub(in crate::txn) parking: Mutex<Parking>,
    _listing: Listing,
}

#[derive(Default)]
pub(in crate::txn) struct Parking {
    pub(in crate::txn) log: Option<Box<TxnLog>>,
    pub(in crate::txn) wait_state: WaitState,
    /// The task that runs the block.
    pub(in crate::txn) driver: Option<Waker>,
    /// Tasks that wait for the log to be handed in, or for the transaction to finish.
    pub(in crate::txn) queued: Vec<Waker>,
    pub(in crate::txn) loss: Option<Box<Loss>>,
    /// Its commit or rollback is complete.
    pub(in crate::txn) settled: bool,
    /// Its driver must replay some writes before it can commit.
    pub(in crate::txn) replay: bool,
    /// It sleeps in `retry`, and its driver must look whether a need is met.
    pub(in crate::txn) is_called: bool,
    /// If it is aborted, it may still be in the store, which only its loss tells.
    pub(in crate::txn) was_prepared: bool,
}

impl Parking {
    #[inline]
    pub(in crate::txn) fn set_driver(&mut self, waker: &Waker) {
        match &mut self.driver {
            Some(driver) => driver.clone_from(waker),
            empty => *empty = Some(waker.clone()),
        }
    }

    #[cold]
    pub(in crate::txn) fn enqueue(&mut self, waker: &Waker) {
        if !self.queued.iter().any(|queued| queued.will_wake(waker)) {
            self.queued.push(waker.clone());
        }
    }

    pub(in crate::txn) fn settle(&mut self, wakers: &mut Wakers) {
        self.settled = true;
        wakers.extend(self.driver.take());
        wakers.append(&mut self.queued);
    }
}

#[must_use]
pub(in crate::txn) enum Abort {
    /// The caller rolls back the log, if it was there to take.
    Done(Option<Box<TxnLog>>),
    /// Ask again under the graph's lock.
    NeedsGraph,
    /// It is aborted already, or has begun to commit.
    TooLate,
}

impl Txn {
    pub(in crate::txn) fn new(listing: Listing) -> Self {
        Self {
            status: AtomicU8::new(Phase::Running as u8),
            patience_doublings: AtomicU8::new(0),
            block_id: AtomicU64::new(0),
            age: AtomicU64::new(0),
            spin_hint: AtomicU8::new(SpinHint::Progressing as u8),
            node: AtomicU32::new(u32::MAX),
            mark: AtomicU64::new(0),
            parking: Mutex::new(Parking::default()),
            _listing: listing,
        }
    }

    /// Readies a descriptor that nobody else holds for another attempt.
    #[inline]
    pub(in crate::txn) fn reset(&self, phase: Phase) {
        let status = self.status.load(Relaxed);
        if status & IN_GRAPH != 0 || Phase::of(status) == Phase::Aborted {
            self.clear_parking();
        }
        self.status.store(phase as u8, Relaxed);
        self.patience_doublings.store(0, Relaxed);
        self.block_id.store(0, Relaxed);
        self.age.store(0, Relaxed);
        self.set_spin_hint(SpinHint::Progressing);
    }

    #[inline(never)]
    fn clear_parking(&self) {
        let mut parking = self.parking.lock();
        (parking.wait_state, parking.was_prepared) = (WaitState::Active, false);
        (parking.settled, parking.replay, parking.is_called) = (false, false, false);
        let _leftovers = (parking.log.take(), parking.driver.take(), parking.loss.take());
        drop(parking);
    }

    pub(in crate::txn) fn inherit(&self, rerun_state: &RerunState) {
        self.block_id.store(rerun_state.id, Relaxed);
        self.age.store(rerun_state.age, Relaxed);
        self.patience_doublings.store(rerun_state.patience_doublings, Relaxed);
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
    pub(crate) fn is_prepared(&self) -> bool {
        self.phase() == Phase::Prepared
    }

    /// Whether it has had to do with a block that is undecided, and so may have partners.
    #[inline]
    pub(crate) fn may_have_partners(&self) -> bool {
        self.status.load(Acquire) & (IN_GRAPH | STORE_ONLY) == IN_GRAPH
    }

    #[inline]
    pub(in crate::txn) fn mark_may_have_partners(&self) {
        if self.status.load(Relaxed) & STORE_ONLY != 0 {
            self.status.fetch_and(!STORE_ONLY, AcqRel);
        }
    }

    pub(crate) fn is_retrying(&self) -> bool {
        self.status.load(Acquire) & RETRYING != 0
    }

    #[inline]
    pub(crate) fn is_contested(&self) -> bool {
        self.status.load(Acquire) & CONTESTED != 0
    }

    /// Has its posture's changes poke the variables that it holds, and its parks search for cycles.
    #[inline]
    pub(crate) fn mark_contested(&self) {
        if !self.is_contested() {
            self.status.fetch_or(CONTESTED, AcqRel);
        }
    }

    /// If it loses now, its next attempt is granted twice the patience.
    pub(crate) fn mark_overstayed(&self) {
        self.status.fetch_or(OVERSTAYED, AcqRel);
    }

    pub(in crate::txn) fn mark_retrying(&self) {
        self.status.fetch_or(RETRYING, AcqRel);
    }

    pub(in crate::txn) fn has_overstayed(&self) -> bool {
        self.status.load(Acquire) & OVERSTAYED != 0
    }

    pub(in crate::txn) fn has_lost_conflict(&self) -> bool {
        let cause = self.parking.lock().loss.as_ref().map(|loss| loss.cause.kind);
        matches!(cause, Some(RerunCause::Conflict | RerunCause::Cycle))
    }

    /// Ready once an aborted transaction has been rolled back, by whichever thread has its log.
    pub(crate) fn poll_settled(&self, waker: &Waker) -> Poll<()> {
        let mut parking = self.parking.lock();
        if parking.settled {
            return Poll::Ready(());
        }
        parking.enqueue(waker);
        Poll::Pending
    }

    /// Its posture now. Any later change of posture pokes the variables that it holds.
    pub(crate) fn contest(&self) -> WaitState {
        let parking = self.parking.lock();
        self.mark_contested();
        parking.wait_state
    }

    /// What it was parked for has come, so others need not take it for stuck until it is polled.
    pub(crate) fn note_woken(&self, from: WaitState) {
        let mut parking = self.parking.lock();
        if parking.wait_state == from {
            parking.wait_state = WaitState::Parked;
        }
    }

    /// Has a block that sleeps in `retry` look at its needs.
    pub(crate) fn call(&self, wakers: &mut Wakers) {
        let mut parking = self.parking.lock();
        parking.is_called = true;
        wakers.extend(parking.driver.take());
    }

    /// The age that its block first had.
    pub(crate) fn block_id(&self) -> u64 {
        if self.block_id.load(Relaxed) == 0 {
            self.age_in(&mut self.parking.lock());
        }
        self.block_id.load(Relaxed)
    }

    /// Lower is older. A block gets its age when it first parks or meets a conflict, so the
    /// common block never touches the shared counter.
    #[inline]
    pub(crate) fn age(&self) -> u64 {
        match self.age.load(Relaxed) {
            0 => self.age_in(&mut self.parking.lock()),
            age => age,
        }
    }

    /// The descriptor's lock decides who gives it its age.
    #[inline]
    pub(in crate::txn) fn age_in(&self, _parking: &mut Parking) -> u64 {
        if self.known_age().is_none() {
            let age = NEXT_AGE.0.fetch_add(1, Relaxed);
            if self.block_id.load(Relaxed) == 0 {
                self.block_id.store(age, Relaxed);
            }
            self.age.store(age, Relaxed);
        }
        self.age.load(Relaxed)
    }

    /// Its age, if it has one yet. One that has none is younger than all who have.
    #[inline]
    pub(crate) fn known_age(&self) -> Option<u64> {
        Some(self.age.load(Relaxed)).filter(|&age| age != 0)
    }

    #[inline]
    pub(crate) fn set_spin_hint(&self, spin_hint: SpinHint) {
        self.spin_hint.store(spin_hint as u8, Relaxed);
    }

    #[inline]
    pub(crate) fn has_spin_hint(&self, spin_hint: SpinHint) -> bool {
        self.spin_hint.load(Relaxed) == spin_hint as u8
    }

    /// How long others wait for it while it is parked.
    pub(crate) fn patience(&self) -> Duration {
        if self.is_retrying() {
            return tuning().patience_with_woken;
        }
        tuning().patience * (1 << self.patience_doublings.load(Relaxed).min(24))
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
    pub(in crate::txn) fn try_shift_unlocked(&self, to: Phase) -> bool {
        self.shift(Phase::Running, to, IN_GRAPH)
    }

    /// Returns its phase at the instant it entered the graph.
    pub(in crate::txn) fn enter_graph(&self, is_store_only: bool) -> Phase {
        Phase::of(
            self.status
                .fetch_or(if is_store_only { IN_GRAPH | STORE_ONLY } else { IN_GRAPH }, AcqRel),
        )
    }

    pub(in crate::txn) fn try_abort(
        self: &Arc<Self>,
        cause: &AbortCause,
        holds_graph: bool,
    ) -> Abort {
        let mut parking = self.parking.lock();
        let barred = if holds_graph { 0 } else { IN_GRAPH };
        let aborted = self.status.try_update(AcqRel, Acquire, |status| {
            let allowed = Phase::of(status).can_be_aborted() && status & barred == 0;
            allowed.then_some(status & !PHASE | Phase::Aborted as u8)
        });
        match aborted {
            Err(status) if status & barred != 0 => return Abort::NeedsGraph,
            Err(_) => return Abort::TooLate,
            Ok(_) => {}
        }
        if cause.kind == RerunCause::Patience {
            self.mark_overstayed();
        }
        let (rerun_state, last, backoff) = Default::default();
        parking.loss = Some(Box::new(Loss { cause: cause.clone(), rerun_state, last, backoff }));
        if cause.kind == RerunCause::Idle && parking.wait_state == WaitState::Idle {
            // It sleeps on until something that it awaits wakes it.
            parking.driver = None;
        }
        Abort::Done(parking.log.take())
    }

    /// Takes the log of an ended transaction. Needs the graph's lock.
    pub(in crate::txn) fn borrow_log(&self) -> Option<Box<TxnLog>> {
        self.parking.lock().log.take()
    }
}
