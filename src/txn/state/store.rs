//! A store as the engine sees it, and what a block has done to one.

use std::task::{Poll, Waker};

use futures::future::BoxFuture;
use smallvec::SmallVec;

use super::{AbortCause, Deferred, Position, Txn, TxnLog, logical_clock};
use crate::table::{KeyRange, RowKey, Write};
use crate::util::sync::Arc;
use crate::util::wakers::Wakers;
use crate::{Error, Result};

/// A block that writes one large row many times keeps about this much of what it has replaced.
const COMPACTED_FROM_BYTES: usize = 4 << 20;

/// A store's writer, which decides the clusters that have been prepared.
pub(crate) trait CommitSink: Send + Sync {
    /// Whether other processes write to the store, so that even a read has to be confirmed.
    fn is_shared(&self) -> bool;

    /// False once the store refuses every cluster for good.
    fn is_open(&self) -> bool;

    /// Takes over a cluster, to commit or abort it after those that it has taken before. It is
    /// called under the graph's lock.
    #[allow(clippy::result_large_err, reason = "a refusal hands the cluster back")]
    fn submit(&self, cluster: Prepared, wakers: &mut Wakers) -> Result<(), (Prepared, Error)>;
}

/// A cluster that is valid and has its place in the serial order, but is not durable yet.
pub(crate) struct Prepared {
    pub(in crate::txn) members: SmallVec<[Member; 1]>,
    /// The logical time that the commit will have.
    pub(in crate::txn) time: u64,
    /// In an order that agrees with how the members have used variables.
    pub(crate) changes: Vec<Write>,
    /// The rows that the members have used, if other processes may write them.
    pub(crate) row_reads: Vec<RowKey>,
    /// The same for the ranges of keys that the members have read.
    pub(crate) range_reads: Vec<KeyRange>,
}

/// What a block waits for before its next attempt. An error ends the block.
pub(crate) type Suspension = BoxFuture<'static, Result<()>>;

/// One block of a prepared cluster.
pub(in crate::txn) struct Member {
    pub(in crate::txn) txn: Arc<Txn>,
    pub(in crate::txn) store_use: StoreUse,
}

/// Why a block needs a store's consent to commit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::txn) enum StoreUse {
    /// Only through blocks that it depends on.
    None,
    Reads,
    Changes,
}

/// What a block has read from a store, and is to write to it.
#[derive(Default)]
pub(in crate::txn) struct StoreWrites {
    pub(in crate::txn) sink: Option<Arc<dyn CommitSink>>,
    pub(in crate::txn) changes: Vec<(Write, Position)>,
    /// No rollback undoes a read of a row or a range.
    pub(in crate::txn) row_reads: Vec<RowKey>,
    pub(in crate::txn) range_reads: Vec<KeyRange>,
    /// Set as a read of a range begins. The block then watches variables that are not among its reads.
    pub(in crate::txn) watches_ranges: bool,
    /// How many keys the block has found in those ranges.
    keys_found: usize,
    /// The bytes that `changes` had when it was last compacted, and those that have been added since.
    kept_bytes: usize,
    added_bytes: usize,
    /// A prepared handler of this block's server, whose mail to other servers is still pending.
    pub(in crate::txn) sender_ahead: Option<Arc<Txn>>,
    /// Why the store has failed to give the block something.
    refusal: Option<Error>,
}

pub(in crate::txn) fn is_same(one: &Arc<dyn CommitSink>, other: &Arc<dyn CommitSink>) -> bool {
    std::ptr::addr_eq(Arc::as_ptr(one), Arc::as_ptr(other))
}

/// The error for a block, or a cluster, that uses more than one store.
pub(in crate::txn) fn two_stores() -> Error {
    Error::misuse(
        "two stores were used by one block, or by blocks that commit together. Use one store, or \
         pass the work on through an outbox",
    )
}

impl StoreWrites {
    #[inline]
    pub(in crate::txn) fn is_blank(&self) -> bool {
        self.sink.is_none() && self.sender_ahead.is_none() && self.refusal.is_none()
    }

    pub(in crate::txn) fn clear(&mut self) {
        (self.sink, self.sender_ahead, self.refusal) = (None, None, None);
        self.changes.clear();
        self.changes.shrink_to(super::KEPT_ENTRIES);
        self.row_reads.clear();
        self.row_reads.shrink_to(super::KEPT_ENTRIES);
        (self.range_reads, self.watches_ranges) = (Vec::new(), false);
        (self.kept_bytes, self.added_bytes, self.keys_found) = (0, 0, 0);
    }

    #[inline]
    pub(in crate::txn) fn is_shared(&self) -> bool {
        self.sink.as_ref().is_some_and(|sink| sink.is_shared())
    }

    #[inline]
    pub(in crate::txn) fn store_use(&self) -> StoreUse {
        match &self.sink {
            None => StoreUse::None,
            Some(_) if !self.changes.is_empty() => StoreUse::Changes,
            Some(sink) if sink.is_shared() => StoreUse::Reads,
            Some(_) => StoreUse::None,
        }
    }
}

impl TxnLog {
    /// Ties the block to a store. Call this before the block uses anything of the store. No rollback
    /// undoes it.
    pub(crate) fn enlist<J: CommitSink + 'static>(&mut self, sink: &Arc<J>) -> Result<()> {
        self.has_extras = true;
        let known = self.store.sink.get_or_insert_with(|| sink.clone());
        match std::ptr::addr_eq(Arc::as_ptr(known), Arc::as_ptr(sink)) {
            true => Ok(()),
            false => Err(two_stores()),
        }
    }

    /// Adds a write for the store to make at the commit. The block must have enlisted.
    pub(crate) fn note_change(&mut self, change: Write) {
        let Self { store, scopes, .. } = self;
        debug_assert!(store.sink.is_some());
        // Compact before adding the change, whose scope is still open, so that it replaces nothing.
        if store.added_bytes > store.kept_bytes.max(COMPACTED_FROM_BYTES) {
            let changes = &mut store.changes;
            Write::drop_superseded(changes, |(write, at)| (write, scopes.owner_of(at.scope)));
            store.kept_bytes = changes.iter().map(|(write, _)| write.bytes()).sum();
            store.added_bytes = 0;
        }
        store.added_bytes += change.bytes();
        store.changes.push((change, scopes.here()));
    }

    /// Notes a row that the store must confirm at the commit. The block must have enlisted.
    pub(crate) fn note_row_read(&mut self, key: &RowKey) {
        if self.store.row_reads.last() != Some(key) {
            self.store.row_reads.push(key.clone());
        }
    }

    /// Returns the descriptor that is to watch the variables which writers make in a range. The
    /// block validates none of them, so it has to commit under the graph's lock, as they do.
    pub(crate) fn begin_range_read(&mut self) -> Arc<Txn> {
        if !self.txn.is_in_graph() {
            Deferred::new().graph().enrol_for_store(&self.txn);
        }
        self.store.watches_ranges = true;
        self.txn.clone()
    }

    /// The block must have enlisted.
    pub(crate) fn note_range_read(&mut self, range: KeyRange, keys_found: usize) {
        self.store.range_reads.push(range);
        self.store.keys_found += keys_found;
    }

    pub(crate) fn keys_found(&self) -> usize {
        self.store.keys_found
    }

    /// Aborts the block unless its reads fit with all that has been committed by now.
    pub(crate) fn confirm_reads(&mut self) {
        self.extend_snapshot(logical_clock::now(), &mut Deferred::new());
    }

    /// Aborts the attempt. The next begins after `suspension`, so the block holds nothing meanwhile.
    /// Unlike `retry`, it starts no second branch of `or_else`, and lets no message overtake.
    pub(crate) fn suspend(&mut self, suspension: Suspension) {
        self.set_suspension(suspension);
        self.abort(&AbortCause::withdrawn());
    }

    pub(in crate::txn) fn set_suspension(&mut self, suspension: Suspension) {
        let rerun_state = self.rerun_mut();
        (rerun_state.suspension, rerun_state.stalled_since, rerun_state.defeats) =
            (Some(suspension), None, 0);
    }

    /// Whether the block's commit would change a variable, a mailbox or a store.
    pub(crate) fn has_effects(&self) -> bool {
        let has_talked = self.flags.sent_one_way || self.flags.has_received;
        has_talked || !self.writes.is_empty() || !self.store.changes.is_empty()
    }

    /// Ready once an ask would overtake no message that the same task has sent.
    #[inline]
    pub(crate) fn poll_sender_ahead(&self, waker: &Waker) -> Poll<()> {
        self.store.sender_ahead.as_ref().map_or(Poll::Ready(()), |txn| txn.poll_settled(waker))
    }

    /// Records that the store has failed the block. An outage replaces any earlier error.
    pub(crate) fn note_refusal(&mut self, error: &Error) {
        self.has_extras = true;
        if error.is_outage() || self.store.refusal.is_none() {
            self.store.refusal = Some(error.clone());
        }
    }

    /// Whether a failure of the block may be the store's, whatever the block has made of the error.
    pub(crate) fn has_been_refused(&self) -> bool {
        self.store.refusal.is_some()
    }

    /// The outage that the block has met, whatever it has made of the error.
    pub(crate) fn outage(&self) -> Option<Error> {
        self.store.refusal.clone().filter(Error::is_outage)
    }

    /// For a block that has failed and been rolled back. After an outage, a block that
    /// `outwaits_store` ends with the store's own error instead, so that its message is put back.
    pub(crate) fn note_failure(&mut self) {
        self.flags.has_failed = true;
        if let Some(outage) = self.outage().filter(|_| self.flags.outwaits_store) {
            self.abort(&AbortCause::fatal(outage));
        }
    }
}
