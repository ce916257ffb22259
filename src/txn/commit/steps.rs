//! The steps of any commit: announce, take a time, validate, pass the commit point, publish.

use smallvec::SmallVec;

use crate::txn::state::{Commit, Deferred, Event, Role, TxnKind, TxnLog, logical_clock};
use crate::util::sync::full_fence;

/// Picks the time of a commit, and leaves it where manual transactions will look for it.
#[inline]
pub(super) fn take_time<'a>(
    logs: impl Iterator<Item = &'a TxnLog> + Clone,
    deferred: &mut Deferred,
) -> u64 {
    let time = logical_clock::now();
    if logical_clock::is_manual_open() { inform_manuals(logs, time, deferred) } else { time }
}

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

pub(super) fn stamp_reads(log: &TxnLog, time: u64) {
    log.reads.iter().for_each(|read| read.var.stamp_read(time));
    full_fence();
}

/// Comes before any value is published: a block that reads from an ended one relies on it.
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

/// A transactor's methods run on any task, and the next may run as soon as the state is published.
/// So what they have sent turns stable before that, oldest first, or it could be overtaken.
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

#[inline]
pub(super) fn publish(log: &mut TxnLog, time: u64, deferred: &mut Deferred) {
    let commit = Commit { time, is_manual: log.kind == TxnKind::Manual };
    for write in &log.writes {
        write.var.publish(write.version_id, commit, &mut log.handles, deferred);
    }
}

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
