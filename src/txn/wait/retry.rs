//! Waiting in `retry`. The block has undone its work, and is aborted when it should run again.
//!
//! A plain read is *watched*: any commit to the variable aborts the block. A collection's update
//! that only found too little *sleeps* instead, on a need that a commit can test without running the
//! block. The variable calls one sleeper at a time, whose task then rechecks the need.

use crate::Error;
use crate::txn::state::{AbortCause, Deferred, Finding, Read, RerunCause, TxnLog, VarId};
use crate::txn::tuning::tuning;

impl TxnLog {
    /// Notes that the latest read has found only that `var` does not meet `need`.
    pub(crate) fn note_unmet(&mut self, var: VarId, need: usize) {
        self.has_extras = true;
        self.scheduling.findings.push((var, Finding::Unmet(need)));
    }

    /// Notes a read that counts only if the block calls `retry`.
    pub(crate) fn note_read_for_retry(&mut self, read: Read) {
        self.has_extras = true;
        self.undone_reads.push(read);
    }

    /// Notes that the first write to `var` will show the block only that a need was met.
    #[inline]
    pub(crate) fn note_met(&mut self, var: VarId) {
        // A block that can survive a `retry` learns from it that the need was not met.
        let hints = &self.scheduling.hints;
        if !hints.has_choices
            && hints.timed_blocks == 0
            && self.scheduling.findings.len() < tuning().sampled_entries
        {
            self.has_extras = true;
            self.scheduling.findings.push((var, Finding::Met));
        }
    }

    /// Notes that the block uses `var` again, and so may learn more than `note_met` says.
    #[inline]
    pub(crate) fn forget_met(&mut self, var: VarId) {
        let findings = &mut self.scheduling.findings;
        let mut first = findings.iter().take(tuning().sampled_entries);
        first.position(|known| *known == (var, Finding::Met)).map(|at| findings.remove(at));
    }

    /// Begins the wait of a block that has been rolled back. Parking it then watches its reads.
    pub(in crate::txn) fn begin_retry(&mut self) {
        let mut deferred = Deferred::new();
        self.release(&mut deferred);
        self.txn.mark_retrying();
        self.reads.append(&mut self.undone_reads);
        (self.flags.retrying, self.scheduling.hints.yielding) = (true, false);
        if self.reads.is_empty() {
            let misuse = Error::misuse(
                "a block called `retry` without having read a variable, so nothing could ever \
                 wake it. Read the `TVar` that it waits for inside the block",
            );
            deferred.abort(&self.txn, &AbortCause::fatal(misuse));
        }
        let deadline = self.take_next_alarm();
        self.scheduling.waits.check_by(deadline);
        if self.calls.is_handler() {
            // A handler runs again only when its server is free, so no variable may wait for it.
            self.scheduling.findings.clear();
        } else {
            let (retries, period) = (self.scheduling.rerun.retries, tuning().wakes_for_priority);
            self.scheduling.hints.reserves_on_wake = retries % period == period - 1;
            self.sleep_on_findings(&mut deferred);
        }
    }

    /// Takes the reads that have findings out of the read set, and sleeps on the unmet needs.
    fn sleep_on_findings(&mut self, deferred: &mut Deferred) {
        while let Some((var, finding)) = self.scheduling.findings.pop() {
            let Some(at) = self.reads.iter().rposition(|read| VarId::of(&*read.var) == var) else {
                continue;
            };
            let var = self.reads.remove(at).var;
            let Finding::Unmet(need) = finding else {
                deferred.drop_later(var);
                continue;
            };
            if !var.sleep(&self.txn, need, self.scheduling.hints.reserves_on_wake) {
                deferred.abort(&self.txn, &AbortCause::new(RerunCause::Conflict, var.subject()));
            }
            self.scheduling.sleeps.push((var, need));
        }
    }

    pub(in crate::txn) fn stop_sleeping(&mut self, deferred: &mut Deferred) {
        while let Some((var, need)) = self.scheduling.sleeps.pop() {
            match var.stop_sleeping(&self.txn, need) {
                true => self.keep_grant(var),
                false => deferred.drop_later(var),
            }
        }
    }
}

/// For a sleeper that has been called: aborts it if a need is met, and otherwise lets it sleep on.
pub(in crate::txn) fn recheck_needs(log: Box<TxnLog>) {
    let mut deferred = Deferred::new();
    let mut sleeps = log.scheduling.sleeps.iter();
    if sleeps.any(|(var, need)| var.recheck(&log.txn, *need, &mut deferred)) {
        deferred.abort(&log.txn, &AbortCause::withdrawn());
    }
    deferred.return_log(log);
}
