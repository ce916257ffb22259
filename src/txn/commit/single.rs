//! Committing a transaction that depends on nobody, without the graph's lock.

use super::steps::{abort_watchers, deliver, deliver_ahead, publish, stamp_reads, take_time};
use crate::txn::state::{AbortCause, Deferred, Phase, Reader, TxnKind, TxnLog, logical_clock};

/// The result of a commit without the graph's lock.
#[must_use]
pub(in crate::txn) enum Decision {
    Committed,
    Aborted,
    /// The transaction is in the graph, or already aborted, so nothing has been done.
    NeedsGraph,
}

/// Commits a transaction that depends on nobody.
#[inline(always)]
pub(in crate::txn) fn commit_single(log: &mut TxnLog) -> Decision {
    let announced = match log.kind {
        // A standalone call has announced itself before its closure ran.
        TxnKind::Standalone => true,
        // No other block has seen this one, so it need not announce its commit.
        _ if log.writes.is_empty() && log.mail.is_empty() && !log.has_extras => {
            if log.txn.is_in_graph() {
                // The block has read an uncommitted value.
                return Decision::NeedsGraph;
            }
            return commit_unseen(log);
        }
        // With nothing to validate, announcing is the commit point.
        _ if log.reads.is_empty() => log.txn.try_transition_unlocked(Phase::Committed),
        _ => log.txn.try_transition_unlocked(Phase::Committing),
    };
    if !announced {
        return Decision::NeedsGraph;
    }
    let mut deferred = Deferred::new();
    let time = take_time(std::iter::once(&*log), &mut deferred);
    if !log.reads.is_empty()
        && let Some(cause) = log.stale_read(Reader::Single(log.txn.id()))
    {
        return refuse(log, &cause, &mut deferred);
    }
    complete(log, time, &mut deferred)
}

/// Commits a transaction that has only read committed values, which takes validation alone.
fn commit_unseen(log: &TxnLog) -> Decision {
    if logical_clock::is_manual_open() {
        stamp_reads(log, logical_clock::now());
    }
    match log.stale_read(Reader::Single(log.txn.id())) {
        None if log.is_aborted() => Decision::Aborted,
        None => Decision::Committed,
        Some(cause) => {
            log.abort(&cause);
            Decision::Aborted
        }
    }
}

/// Commits a manual transaction if `certify` accepts the time of its commit.
pub(in crate::txn) fn commit_manual(
    log: &mut TxnLog,
    certify: impl FnOnce(u64) -> bool,
    deferred: &mut Deferred,
) -> Decision {
    if !log.txn.try_transition(Phase::Running, Phase::Committing) {
        return Decision::Aborted;
    }
    let time = logical_clock::advance();
    if certify(time) {
        complete(log, time, deferred)
    } else {
        refuse(log, &AbortCause::withdrawn(), deferred)
    }
}

/// Takes back the announcement of a commit that has failed validation, and aborts.
#[cold]
fn refuse(log: &TxnLog, cause: &AbortCause, deferred: &mut Deferred) -> Decision {
    log.txn.try_transition(Phase::Committing, Phase::Running);
    deferred.abort(&log.txn, cause);
    Decision::Aborted
}

/// Passes the commit point, and publishes the writes and messages.
#[inline(always)]
fn complete(log: &mut TxnLog, time: u64, deferred: &mut Deferred) -> Decision {
    // The commit point.
    log.txn.try_transition(Phase::Committing, Phase::Committed);
    if !log.writes.is_empty() {
        abort_watchers(log, deferred);
        if log.may_have_sent_from_method() {
            deliver_ahead(std::iter::once(&mut *log), deferred);
        }
        publish(log, time, deferred);
    }
    deliver(log, deferred);
    if log.calls.has_asked() {
        // The server of an ask that was dropped may be waiting for the log.
        deferred.wakers.append(&mut log.txn.parking.lock().queued);
    }
    // Another block may have taken one of its messages during the validation.
    if log.txn.is_in_graph() {
        deferred.graph().resolve(&log.txn);
    }
    Decision::Committed
}
