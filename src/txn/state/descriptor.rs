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

/// The bits of `Txn::status` that hold the `Phase`. The flags below share that byte.
const PHASE: u8 = 0b111;
/// The transaction has, or had, a node in the dependency graph.
const IN_GRAPH: u8 = 1 << 3;
/// Another block waits for the transaction, and must hear when its wait state changes.
const CONTESTED: u8 = 1 << 4;
/// The transaction has kept another block waiting past the patience.
const OVERSTAYED: u8 = 1 << 5;
/// The transaction waits in `retry`, or did.
const RETRYING: u8 = 1 << 6;
/// The transaction is in the graph only to be prepared, or to follow prepared blocks.
const STORE_ONLY: u8 = 1 << 7;

/// How far a transaction is on the way to its commit or abort.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Running,
    /// The block has returned, and waits for those that it depends on.
    Ended,
    /// The transaction has announced its commit, and is validating.
    Committing,
    /// Like `Committing`, but as a member of a cluster, under the graph's lock.
    Clustered,
    /// The transaction is valid, and waits for a store. Only the store, or the abort of a cluster
    /// that it follows, can abort it.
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

    /// Whether others may take the transaction's uncommitted values, and so depend on it.
    pub(crate) fn can_be_followed(self) -> bool {
        matches!(self, Self::Running | Self::Ended | Self::Prepared)
    }

    /// Whether the transaction has begun to commit, so that reads of what it overwrites are stale.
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
    /// A thread is running the transaction.
    #[default]
    Active,
    /// Ended, or parked for anything not listed below. Gives way after its patience.
    Parked,
    /// Parked for a variable, and cheap to run again. Gives way rather than pass the delay on.
    Preemptible,
    /// Parked for a message, a reply or a barrier.
    Listening,
    /// Parked in `receive`, having sent nothing. Gives way to any block.
    Idle,
}

impl WaitState {
    /// Whether the transaction waits for a partner, which any block may turn out to be.
    pub(crate) fn listens(self) -> bool {
        matches!(self, Self::Listening | Self::Idle)
    }
}

/// What a writer is doing, readable without a lock by waiters that would rather spin than park.
#[derive(Clone, Copy)]
pub(crate) enum SpinHint {
    Progressing,
    Spinning,
    Parked,
}

/// Tells transactions apart for as long as someone holds them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TxnId(pub(in crate::txn) usize);

/// The descriptor of one attempt.
pub(crate) struct Txn {
    /// The phase and the flags, in one atomic so that a change of phase can test the flags.
    status: AtomicU8,
    /// How many earlier attempts have outlasted their patience.
    patience_doublings: AtomicU8,
    /// The same for all attempts at a block.
    block_id: AtomicU64,
    /// Zero until the block needs an age.
    age: AtomicU64,
    spin_hint: AtomicU8,
    /// The transaction's node in the graph. Guarded by the graph's lock, like `mark`.
    pub(in crate::txn) node: AtomicU32,
    /// The last search for deadlocks that visited the transaction.
    pub(in crate::txn) mark: AtomicU64,
    pub(in crate::txn) parking: Mutex<Parking>,
    _listing: Listing,
}

/// What the descriptor's lock guards.
#[derive(Default)]
pub(in crate::txn) struct Parking {
    /// Present while no thread is running or borrowing the transaction.
    pub(in crate::txn) log: Option<Box<TxnLog>>,
    pub(in crate::txn) wait_state: WaitState,
    /// The task that runs the block.
    pub(in crate::txn) driver: Option<Waker>,
    /// Tasks that wait for the log to be parked, or for the transaction to finish.
    pub(in crate::txn) queued: Vec<Waker>,
    /// Why the transaction was aborted, until its task takes that.
    pub(in crate::txn) loss: Option<Box<Loss>>,
    /// The commit or rollback is complete.
    pub(in crate::txn) settled: bool,
    /// The block's task must replay some writes before the block can commit.
    pub(in crate::txn) replay: bool,
    /// The block sleeps in `retry`, and its task must recheck whether a need is met.
    pub(in crate::txn) is_called: bool,
    /// The transaction went to a store. Even if aborted it may be stored, which only the loss tells.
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

    /// Marks the commit or rollback complete, and wakes every task that waits for that.
    pub(in crate::txn) fn settle(&mut self, wakers: &mut Wakers) {
        self.settled = true;
        wakers.extend(self.driver.take());
        wakers.append(&mut self.queued);
    }
}

/// The result of `Txn::try_abort`.
#[must_use]
pub(in crate::txn) enum Abort {
    /// Aborted. Holds the log if that was parked, and the caller must then roll it back.
    Done(Option<Box<TxnLog>>),
    /// Ask again under the graph's lock.
    NeedsGraph,
    /// The transaction is aborted already, or has begun to commit.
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

    /// Takes over the id, age and patience of the block's earlier attempts.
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

    /// Whether the transaction has depended on an undecided block, or another block on it.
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

    /// Has the transaction notify its variables' waiters, and search for deadlocks, when it parks.
    #[inline]
    pub(crate) fn mark_contested(&self) {
        if !self.is_contested() {
            self.status.fetch_or(CONTESTED, AcqRel);
        }
    }

    /// If the transaction loses now, its next attempt has twice the patience.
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

    /// Ready once the commit or rollback is complete, on whichever thread has the log.
    pub(crate) fn poll_settled(&self, waker: &Waker) -> Poll<()> {
        let mut parking = self.parking.lock();
        if parking.settled {
            return Poll::Ready(());
        }
        parking.enqueue(waker);
        Poll::Pending
    }

    /// Marks the transaction contested, and returns its wait state. No later change goes unreported.
    pub(crate) fn contest_and_get_state(&self) -> WaitState {
        let parking = self.parking.lock();
        self.mark_contested();
        parking.wait_state
    }

    /// Leaves the wait state `from`, so that others do not take a woken block for stuck.
    pub(crate) fn note_woken(&self, from: WaitState) {
        let mut parking = self.parking.lock();
        if parking.wait_state == from {
            parking.wait_state = WaitState::Parked;
        }
    }

    /// Has a block that sleeps in `retry` recheck its needs.
    pub(crate) fn call(&self, wakers: &mut Wakers) {
        let mut parking = self.parking.lock();
        parking.is_called = true;
        wakers.extend(parking.driver.take());
    }

    /// Identifies the block across its attempts. This is the first age that the block had.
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

    /// Like `age`, for a caller that holds the descriptor's lock, under which ages are given out.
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

    /// The age, if there is one yet. A block without an age is younger than all that have one.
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

    /// How long others wait for the transaction while it is parked.
    pub(crate) fn patience(&self) -> Duration {
        if self.is_retrying() {
            return tuning().patience_with_woken;
        }
        tuning().patience * (1 << self.patience_doublings.load(Relaxed).min(24))
    }

    /// Changes the phase, unless that is no longer `from`, or one of the flags in `unless` is set.
    #[inline]
    fn transition_unless(&self, from: Phase, to: Phase, unless: u8) -> bool {
        let changed = self.status.try_update(AcqRel, Acquire, |status| {
            (status & (PHASE | unless) == from as u8).then_some(status & !PHASE | to as u8)
        });
        full_fence();
        changed.is_ok()
    }

    #[inline]
    pub(crate) fn try_transition(&self, from: Phase, to: Phase) -> bool {
        self.transition_unless(from, to, 0)
    }

    /// Leaves `Running` without the graph's lock, which a transaction in the graph may not.
    #[inline]
    pub(in crate::txn) fn try_transition_unlocked(&self, to: Phase) -> bool {
        self.transition_unless(Phase::Running, to, IN_GRAPH)
    }

    /// Sets the graph's flag, and returns the phase at that instant.
    pub(in crate::txn) fn enter_graph(&self, is_store_only: bool) -> Phase {
        Phase::of(
            self.status
                .fetch_or(if is_store_only { IN_GRAPH | STORE_ONLY } else { IN_GRAPH }, AcqRel),
        )
    }

    /// Marks this transaction aborted, and records why. Its dependents are left to the caller.
    pub(in crate::txn) fn try_abort(
        self: &Arc<Self>,
        cause: &AbortCause,
        holds_graph: bool,
    ) -> Abort {
        let mut parking = self.parking.lock();
        let needs_graph = if holds_graph { 0 } else { IN_GRAPH };
        let aborted = self.status.try_update(AcqRel, Acquire, |status| {
            let allowed = Phase::of(status).can_be_aborted() && status & needs_graph == 0;
            allowed.then_some(status & !PHASE | Phase::Aborted as u8)
        });
        match aborted {
            Err(status) if status & needs_graph != 0 => return Abort::NeedsGraph,
            Err(_) => return Abort::TooLate,
            Ok(_) => {}
        }
        if cause.kind == RerunCause::Patience {
            self.mark_overstayed();
        }
        let (rerun_state, last, backoff) = Default::default();
        parking.loss = Some(Box::new(Loss { cause: cause.clone(), rerun_state, last, backoff }));
        if cause.kind == RerunCause::Idle && parking.wait_state == WaitState::Idle {
            // An idle block sleeps on until something that it awaits wakes it.
            parking.driver = None;
        }
        Abort::Done(parking.log.take())
    }

    /// Takes the log of an ended transaction. Needs the graph's lock.
    pub(in crate::txn) fn borrow_log(&self) -> Option<Box<TxnLog>> {
        self.parking.lock().log.take()
    }
}
