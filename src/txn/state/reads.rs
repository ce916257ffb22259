//! What an attempt has read, and whether that still holds.

use super::log::empty;
use super::{
    AbortCause, Deferred, Reader, RerunCause, TxnLog, VarId, Variable, VersionId, logical_clock,
};
use crate::util::in_place::PushInPlace;
use crate::util::sync::Arc;

/// Up to this many reads are validated afresh rather than by advancing the shared clock.
const FEW_READS: usize = 8;

/// An entry of the read set.
pub(crate) struct Read {
    pub(crate) var: Arc<dyn Variable>,
    pub(crate) seen: VersionId,
}

impl TxnLog {
    #[inline(always)]
    pub(crate) fn note_read(&mut self, read: Read) {
        self.reads.push_in_place(read);
    }

    /// Takes a recent read of `var` out of the log, for a write to stand in for it.
    #[inline]
    pub(crate) fn take_recent_read(&mut self, var: VarId, seen: VersionId) -> Option<Read> {
        let start = self.reads.len().saturating_sub(FEW_READS);
        let start = start.max(self.watches.len());
        let is_it = |read: &Read| VarId::of(&*read.var) == var && read.seen == seen;
        let offset = self.reads[start..].iter().rposition(is_it)?;
        Some(self.reads.swap_remove(start + offset))
    }

    /// Validates the read set. If a read has been overwritten, gives the cause for the abort.
    #[inline]
    pub(in crate::txn) fn stale_read(&self, reader: Reader) -> Option<AbortCause> {
        let mut reads = self.reads.iter();
        let stale = reads.find(|read| !read.var.is_current(read.seen, reader))?;
        Some(AbortCause::new(RerunCause::Conflict, stale.var.subject()))
    }

    /// Whether a value committed at `time` is known to fit with the reads so far.
    #[inline]
    pub(crate) fn snapshot_covers(&self, time: u64) -> bool {
        time <= self.snapshot || self.reads.is_empty()
    }

    /// Checks that a value committed at `time` fits with the reads so far, and aborts if not.
    pub(crate) fn extend_snapshot(&mut self, time: u64, deferred: &mut Deferred) {
        let mut settled = logical_clock::settled();
        if time > settled && self.reads.len() > FEW_READS {
            settled = logical_clock::advance() - 1;
        }
        match self.stale_read(Reader::Single(self.txn.id())) {
            None => self.snapshot = settled,
            Some(cause) => drop(deferred.abort(&self.txn, &cause)),
        }
    }

    /// Has the block aborted as soon as one of its reads goes stale, or now if one has already.
    pub(in crate::txn) fn watch_reads(&mut self, deferred: &mut Deferred) {
        for read in &self.reads[self.watches.len()..] {
            self.watches.push(read.var.watch(
                &self.txn,
                read.seen,
                self.scheduling.hints.reserves_on_wake,
            ));
            if !read.var.is_current(read.seen, Reader::Single(self.txn.id())) {
                let cause = AbortCause::new(RerunCause::Conflict, read.var.subject());
                deferred.abort(&self.txn, &cause);
                return;
            }
        }
    }

    /// Stops watching, and keeps for the next attempt any reservation that came with the wake.
    pub(in crate::txn) fn unwatch_reads(&mut self) {
        for at in 0..self.watches.len() {
            if self.reads[at].var.unwatch(self.watches[at]) {
                self.keep_grant(self.reads[at].var.clone());
            }
        }
        empty(&mut self.watches);
    }

    /// Keeps blocks that overwrite these reads from committing first. Validate the reads afterwards.
    pub(in crate::txn) fn guard_reads(&self, deferred: &mut Deferred) {
        self.reads
            .iter()
            .for_each(|read| read.var.add_prepared_reader(&self.txn, read.seen, deferred));
    }

    #[inline(never)]
    pub(in crate::txn) fn stop_guarding_reads(&self, deferred: &mut Deferred) {
        self.reads.iter().for_each(|read| read.var.remove_prepared_reader(&self.txn, deferred));
    }
}
