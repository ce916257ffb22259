//! The steps of any commit: announce, take a time, validate, pass the commit point, publish.

use smallvec::SmallVec;

use crate::txn::state::{Commit, Deferred, Event, Phase, Role, TxnKind, TxnLog, logical_clock};
use crate::util::sync::full_fence;

/// Changes the phase of every member of a cluster. Needs the graph's lock.
pub(super) fn transition_all(logs: &[Box<TxnLog>], from: Phase, to: Phase) {
    logs.iter().for_each(|log| _ = log.txn.try_transition(from, to));
}

/// Picks the logical time of a commit, and tells any open manual transactions of the commit.
#[inline]
pub(super) fn take_time<'a>(
    logs: impl Iterator<Item = &'a TxnLog> + Clone,
    deferred: &mut Deferred,
) -> u64 {
    let time = logical_clock::now();
    if logical_clock::is_manual_open() { inform_manuals(logs, time, deferred) } else { time }
}

/// Orders a commit after the manual readers that it overwrites. Returns the commit's final time.
#[cold]
fn inform_manuals<'a>(
    logs: impl Iterator<Item = &'a TxnLog> + Clone,
    mut time: u64,
    deferred: &mut Deferred,
) -> u64 {
    let writes = logs.clone().flat_map(|log| &log.writes);
    let mut watched = writes.filter(|w| w.var.has_manual_readers()).peekable();
    if watched.peek().is_some() {
        time = logical_clock::advance();
    }
    watched.for_each(|write| write.var.overtake_manual_readers(time, deferred));
    logs.for_each(|log| stamp_reads(log, time));
    time
}

/// Records the commit's time on each variable read, for manual writers to order themselves after.
pub(super) fn stamp_reads(log: &TxnLog, time: u64) {
    log.reads.iter().for_each(|read| read.var.stamp_read(time));
    full_fence();
}

/// Aborts the blocks that watch what `log` overwrites. This precedes `publish`, so that no block can
/// combine a new value with one from an ended block that has read the old.
#[inline]
pub(super) fn abort_watchers(log: &TxnLog, deferred: &mut Deferred) {
    for write in &log.writes {
        write.var.abort_watchers(write.version_id, deferred);
    }
}

impl TxnLog {
    #[inline]
    pub(super) fn may_have_sent_from_method(&self) -> bool {
        self.flags.sent_one_way && self.calls.has_called_method()
    }
}

/// Makes sent messages stable, oldest first, before `publish`. A transactor's next method may run on
/// any task as soon as the state is published, and its messages must not overtake these.
#[inline(never)]
pub(super) fn deliver_ahead<'a>(
    logs: impl Iterator<Item = &'a mut TxnLog>,
    deferred: &mut Deferred,
) {
    let mail = logs.flat_map(|log| &mut log.mail);
    let mut sent: SmallVec<[_; 8]> = mail.filter(|mail| matches!(mail.role, Role::Sent)).collect();
    sent.sort_unstable_by_key(|mail| mail.seq);
    for mail in sent {
        mail.holder.notify(mail.seq, Event::Stable, deferred);
        mail.role = Role::Served;
    }
}

/// Makes each write its variable's committed value.
#[inline]
pub(super) fn publish(log: &mut TxnLog, time: u64, deferred: &mut Deferred) {
    let commit = Commit { time, is_manual: log.kind == TxnKind::Manual };
    for write in &log.writes {
        write.var.publish(write.version_id, commit, &mut log.handles, deferred);
    }
}

/// Tells mailboxes that the sends and receives have committed, and releases all else that `log`
/// holds.
#[inline(always)]
pub(super) fn deliver(log: &mut TxnLog, deferred: &mut Deferred) {
    for mail in &log.mail {
        let event = match mail.role {
            Role::Sent => Event::Stable,
            Role::Received(_) => Event::Consumed,
            Role::KeptReply if log.flags.has_ended => Event::KeptLive,
            Role::KeptReply | Role::Served => continue,
        };
        if let Some(handle) = mail.holder.notify(mail.seq, event, deferred) {
            log.handles.keep(handle);
        }
    }
    log.release(deferred);
}
