//! A variable as the engine sees it.

use std::ops::Range;
use std::task::{Context, Poll};

use super::{Awaited, Deferred, Handles, ScopeId, Throttled, Txn, TxnId, TxnLog, Waiting};
use crate::util::sync::Arc;

/// The place of a transaction's writes among all those ever made to one variable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct VersionId(pub(crate) u64);

impl VersionId {
    /// That of a variable which no longer stands for anything, so that every read of it is stale.
    pub(crate) const INVALIDATED: Self = Self(1 << 59);
}

/// Tells variables apart for as long as they live.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct VarId(usize);

impl VarId {
    #[inline]
    pub(crate) fn of<V: ?Sized>(var: &V) -> Self {
        Self(std::ptr::from_ref(var).addr())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Use {
    Read,
    Write,
}

/// One operation's place in a variable's line, and its entry among its block's waits.
#[derive(Default)]
pub(crate) struct Ticket {
    pub(crate) number: Option<u64>,
    pub(crate) waiting: Waiting,
}

impl Ticket {
    /// A number is a block's age, followed by so many bits that tell its operations apart.
    const OPERATION_BITS: u32 = 16;

    pub(crate) fn of_block(txn: &Txn) -> Range<u64> {
        txn.age() << Self::OPERATION_BITS..(txn.age() + 1) << Self::OPERATION_BITS
    }

    #[inline]
    pub(crate) fn age_of(number: u64) -> u64 {
        number >> Self::OPERATION_BITS
    }

    /// Whether its block had another place in the line when it took this one.
    pub(crate) fn is_sibling(number: u64) -> bool {
        number.trailing_zeros() < Self::OPERATION_BITS
    }

    /// A number for one more operation of the block of `log`.
    pub(crate) fn vacant(log: &TxnLog, is_taken: impl Fn(u64) -> bool) -> u64 {
        let numbers = Self::of_block(&log.txn);
        if !is_taken(numbers.start) {
            return numbers.start;
        }
        let mut number =
            numbers.start + 1 + log.waits.next_key() % (numbers.end - numbers.start - 1);
        while is_taken(number) {
            number += 1;
        }
        number
    }
}

/// For whom a read is being validated.
#[derive(Clone, Copy)]
pub(crate) enum Reader {
    Single(TxnId),
    /// One who has written nothing.
    Outsider,
    /// A member of the cluster that is committing, whose writes do not count against it.
    InCluster,
}

/// The uncommitted writers of a variable around one rank.
#[derive(Default)]
pub(crate) struct Neighbours {
    pub(crate) before: Option<TxnId>,
    pub(crate) at: Option<TxnId>,
    pub(crate) after: Option<TxnId>,
}

/// Whether a write in a chain can commit.
#[must_use]
pub(crate) enum Readiness {
    Ready,
    /// Only after, or together with, this writer.
    Behind(Arc<Txn>),
    /// The value before it has changed.
    NeedsReplay(Option<Arc<Txn>>),
}

/// What has become of a transaction that others wait for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum HolderEvent {
    /// It has written the variable, and parked for a message, a reply or a barrier.
    WriterListens,
    /// It has written the variable, and may now give way to whoever wants that.
    WriterYields,
    WriterEnded,
    /// Anyone may now take its value.
    WriterPrepared,
    /// It has reserved the variable, and has ended or waits for a partner.
    ReserverPauses,
    /// The same at a barrier, whose other parties most likely read what it has read.
    ReserverMeets,
}

/// What a variable needs to know of the commit that writes it.
#[derive(Clone, Copy)]
pub(crate) struct Commit {
    pub(crate) time: u64,
    pub(crate) manual: bool,
    /// The writer has parked while it held something, so whoever waits has waited long.
    pub(crate) slow: bool,
}

/// What a variable needs to know of the end of a reservation.
#[derive(Clone, Copy)]
pub(crate) struct Release {
    pub(crate) age: u64,
    /// As for a commit.
    pub(crate) slow: bool,
    /// In the milliseconds of the timer, if a reader has kept writers waiting.
    pub(crate) left_to_writers_until: Option<u32>,
}

impl Release {
    pub(in crate::txn) fn unused(age: u64) -> Self {
        Self { age, slow: false, left_to_writers_until: None }
    }
}

/// A `TVar`, without its type.
pub(crate) trait Variable: Awaited + Throttled {
    fn is_chained(&self) -> bool;

    fn committed_rank(&self) -> VersionId;

    /// That of the last write that was begun, whatever has become of it.
    fn last_rank(&self) -> VersionId;

    /// Whether it has uncommitted writes. Takes no lock.
    fn has_versions(&self) -> bool;

    /// Whether no write after `seen` has committed, or begun to.
    fn is_current(&self, seen: VersionId, reader: Reader) -> bool;

    fn neighbours(&self, rank: VersionId) -> Neighbours;

    /// Whether one of `writers` has an uncommitted write after `seen`.
    fn is_overwritten_by(&self, seen: VersionId, writers: &[TxnId]) -> bool;

    /// Has `txn` aborted by the first commit of a write after `seen`, which also reserves the
    /// variable for it if it `is_owed` that. Returns a key for `unwatch`.
    fn watch(&self, txn: &Arc<Txn>, seen: VersionId, is_owed: bool) -> u64;

    /// Returns whether the watcher has been granted something that it must `release`.
    fn unwatch(&self, key: u64) -> bool;

    /// Those whom a commit of the write at `rank` would abort.
    fn watchers_before(&self, rank: VersionId) -> Vec<TxnId>;

    /// Whether a user can `load` it, or its writer comes after a reader that guards it.
    fn concerns_load(&self) -> bool;

    /// Has every write after `seen` commit after `txn`, which is about to be validated for a store.
    /// Needs the graph's lock, like the next two.
    fn add_prepared_reader(&self, txn: &Arc<Txn>, seen: VersionId, deferred: &mut Deferred);

    fn remove_prepared_reader(&self, txn: &Txn, deferred: &mut Deferred);

    /// Makes the writer at `rank` depend on those readers.
    fn order_after_readers(&self, rank: VersionId, deferred: &mut Deferred);

    /// Like `watch`, but for a value that meets `need`, and for one sleeper at a time. Returns false
    /// if the value meets it already.
    fn sleep(&self, txn: &Arc<Txn>, need: usize, is_owed: bool) -> bool;

    /// For a sleeper that has been called, here or elsewhere. Returns whether it should run again.
    fn look(&self, txn: &Txn, need: usize, deferred: &mut Deferred) -> bool;

    /// What `unwatch` is to `watch`.
    fn stop_sleeping(&self, txn: &Txn, need: usize) -> bool;

    /// Waits until the block of `log` could use the variable, and reserves it.
    fn poll_reserve(
        self: Arc<Self>,
        intent: Use,
        place: &mut Ticket,
        log: &mut TxnLog,
        cx: &mut Context<'_>,
    ) -> Poll<()>;

    fn leave_line(&self, place: &mut Ticket);

    /// Makes `txn` the holder of what was granted to its block's last attempt.
    fn adopt(&self, txn: &Arc<Txn>);

    fn release(&self, release: Release, deferred: &mut Deferred);

    /// What a `Release` has last said.
    fn left_to_writers_until(&self) -> Option<u32>;

    /// Wakes those who wait for the variable and may get on, now that `holder` has changed.
    fn poke(&self, change: HolderEvent, holder: &Txn, deferred: &mut Deferred);

    /// Records, for manual transactions, that a block committing at `time` read the variable.
    fn stamp_read(&self, time: u64);

    fn has_manual_readers(&self) -> bool;

    /// Tells manual readers that a block committing at `time` overwrites what they read.
    fn overtake_manual_readers(&self, time: u64, deferred: &mut Deferred);

    /// Needs the graph's lock.
    fn prepare(&self, rank: VersionId, deferred: &mut Deferred) -> Readiness;

    /// Runs again the closures that led to the value at `rank`. Needs no lock to be held.
    fn poll_replay(&self, rank: VersionId, cx: &mut Context<'_>) -> Poll<()>;

    /// Aborts the watchers whose reads the write at `rank` makes stale.
    fn evict_watchers(&self, rank: VersionId, deferred: &mut Deferred);

    /// Makes the write at `rank` the committed value.
    fn publish(
        &self,
        rank: VersionId,
        commit: Commit,
        handles: &mut Handles,
        deferred: &mut Deferred,
    );

    /// Takes back the writes at `rank` that were made in a scope that `undone` accepts.
    fn undo(&self, rank: VersionId, undone: &dyn Fn(ScopeId) -> bool, deferred: &mut Deferred);
}
