//! Waiting in `retry`: a block that has undone its work, and is aborted when its reads change.

use crate::Error;
use crate::txn::state::{
    AbortCause, Deferred, Finding, RerunCause, Subject, TxnLog, VarId, context,
};
use crate::txn::tuning::tuning;

impl TxnLog {
    /// Call it once the block has been rolled back.
    pub(in crate::txn) fn begin_retry(&mut self) {
        let mut deferred = Deferred::new();
        self.release(&mut deferred);
        self.txn.mark_retrying();
        self.reads.append(&mut self.forgotten);
        (self.flags.retrying, self.flags.yielding) = (true, false);
        if self.reads.is_empty() {
            let misuse = Error::misuse(
                "a block called `retry` without having read a variable, so nothing could ever \
                 wake it. Read the `TVar` that it waits for inside the block",
            );
            deferred.abort(&self.txn, &AbortCause::fatal(misuse));
        }
        let deadline = self.take_next_alarm();
        self.waits.look_by(deadline);
        // A handler runs again only when its server is free, so nobody may wait for that.
        if self.calls.is_handler() {
            self.findings.clear();
        } else {
            let period = tuning().wakes_between_grants;
            self.flags.is_owed_a_look = self.history.retries % period == period - 1;
            self.sleep_until_met(&mut deferred);
        }
    }

    /// Needs no rollback, since `retry` has done that.
    fn start_over(&mut self) {
        self.unwatch_reads();
        self.stop_sleeping();
        self.txn.end_retrying();
        self.note_identity();
        self.history.note_rerun(RerunCause::Retry, &Subject::Partner);
        // These may be the last handles, and a panic in a `Drop` must not leave it half cleared.
        while let Some(read) = self.reads.pop() {
            self.released.push(read.var);
        }
        context::quietly(|| self.released.clear());
        self.clear_but_history();
        self.next_attempt();
        self.take_over_grants();
    }

    /// Turns each read that only found too little into a wait until there is enough.
    fn sleep_until_met(&mut self, deferred: &mut Deferred) {
        while let Some((var, finding)) = self.findings.pop() {
            let Some(at) = self.reads.iter().rposition(|read| VarId::of(&*read.var) == var) else {
                continue;
            };
            let var = self.reads.remove(at).var;
            let Finding::Unmet(need) = finding else {
                self.released.push(var);
                continue;
            };
            if !var.sleep(&self.txn, need, self.flags.is_owed_a_look) {
                deferred.abort(&self.txn, &AbortCause::new(RerunCause::Conflict, var.subject()));
            }
            self.sleeps.push((var, need));
        }
    }
}

/// Wakes a sleeper if one of its needs is met, and otherwise lets it sleep on.
///
/// Returns its log, ready for the next attempt, if no other block or server knows of the last one.
/// Otherwise it is aborted, like one that watches.
pub(in crate::txn) fn answer_call(mut log: Box<TxnLog>) -> Option<Box<TxnLog>> {
    let mut deferred = Deferred::new();
    if log.sleeps.iter().any(|(var, need)| var.look(&log.txn, *need, &mut deferred)) {
        if !log.txn.is_in_graph() && !log.calls.has_asked() && !log.is_aborted() {
            drop(deferred);
            log.start_over();
            return Some(log);
        }
        deferred.abort(&log.txn, &AbortCause::withdrawn());
    }
    deferred.return_log(log);
    None
}
