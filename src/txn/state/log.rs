//! The record of what one attempt has read, written, sent and received.

use super::calls::Calls;
use super::scope::Scopes;
use super::store::StoreWrites;
use super::{
    AbortCause, Deferred, Handles, Notifiable, Position, Read, Scheduling, ScopeId, Subject, Txn,
    VarId, Variable, VersionId,
};
use crate::util::in_place::PushInPlace;
use crate::util::sync::Arc;

/// A recycled log gives up any capacity beyond this.
pub(in crate::txn) const KEPT_ENTRIES: usize = 1024;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum TxnKind {
    #[default]
    Block,
    /// One call on a variable, outside any block.
    Standalone,
    Manual,
}

/// An entry of the write set. The value itself is in the variable.
pub(in crate::txn) struct Write {
    pub(in crate::txn) var: Arc<dyn Variable>,
    pub(in crate::txn) version_id: VersionId,
    /// The version that was read before the write. Nobody can overwrite that while the write
    /// stands, so it joins the read set only if the write is undone.
    pub(in crate::txn) seen: Option<VersionId>,
    pub(in crate::txn) position: Position,
}

/// What the attempt has done with a message.
pub(crate) enum Role {
    Sent,
    /// Sent, and the mailbox need not hear of it again: its handler has begun, or it is stable.
    Served,
    /// Holds the sender, if the message was pending.
    Received(Option<Arc<Txn>>),
    /// A reply inside the copy of a message that is kept for a put-back.
    KeptReply,
}

/// A cell whose holder must be told whether the attempt commits.
pub(in crate::txn) struct Mail {
    pub(in crate::txn) holder: Arc<dyn Notifiable>,
    pub(in crate::txn) seq: u64,
    pub(in crate::txn) role: Role,
    pub(in crate::txn) position: Position,
}

/// A closure given to `on_commit`.
pub(in crate::txn) struct Action {
    pub(in crate::txn) run: Box<dyn FnOnce() + Send>,
    pub(in crate::txn) position: Position,
}

/// Everything that a commit or rollback of one attempt needs. Logs are pooled and reused.
pub(crate) struct TxnLog {
    pub(crate) txn: Arc<Txn>,
    /// Spare references to `txn`.
    pub(in crate::txn) handles: Handles,
    /// Unique among all attempts in the process.
    pub(crate) attempt: u64,
    pub(crate) kind: TxnKind,
    pub(crate) scopes: Scopes,
    pub(crate) calls: Calls,

    pub(in crate::txn) reads: Vec<Read>,
    pub(in crate::txn) writes: Vec<Write>,
    pub(in crate::txn) mail: Vec<Mail>,
    pub(in crate::txn) actions: Vec<Action>,
    pub(in crate::txn) store: StoreWrites,
    /// Every read was current after all commits up to this time had announced themselves.
    pub(in crate::txn) snapshot: u64,
    /// The keys under which the first so many `reads` are watched.
    pub(in crate::txn) watches: Vec<u64>,
    /// Reads of tentative values that the attempt's own rollback undid. Only `retry` needs them.
    pub(in crate::txn) undone_reads: Vec<Read>,
    /// The current scope has called `retry`.
    pub(crate) retried: bool,
    pub(crate) flags: Flags,

    /// Who goes first. No decision to commit depends on it.
    pub(crate) scheduling: Scheduling,
    /// Whether `store`, `undone_reads` or `scheduling` may hold anything. If not, recycling the log
    /// skips them.
    pub(in crate::txn) has_extras: bool,
}

/// How far an attempt has got, and which steps of a commit it needs.
#[derive(Default)]
pub(crate) struct Flags {
    /// The block has returned, and its commit is decided in the graph.
    pub(in crate::txn) has_ended: bool,
    /// The block ended in an error or a panic, and only its reads commit.
    pub(in crate::txn) has_failed: bool,
    /// The block has been rolled back, and waits in `retry`.
    pub(in crate::txn) retrying: bool,
    /// The block has written on top of an uncommitted write.
    pub(crate) follows: bool,
    pub(in crate::txn) has_received: bool,
    pub(crate) sent_one_way: bool,
    /// The block has sent a one-way message to a mailbox that is, or may turn out to be, served.
    pub(crate) sent_to_server: bool,
    /// The block is prepared, and is among the prepared readers of what it has read.
    pub(in crate::txn) guards_reads: bool,
    /// The block is prepared, and has handed a store something to write.
    pub(in crate::txn) has_changed_store: bool,
    /// The block handles a message that is put back if a store fails.
    pub(crate) outwaits_store: bool,
}

/// Empties a vector of a recycled log.
#[inline(always)]
pub(in crate::txn) fn empty<T>(entries: &mut Vec<T>) {
    if !entries.is_empty() {
        entries.clear();
        if entries.capacity() > KEPT_ENTRIES {
            *entries = Vec::new();
        }
    }
}

impl TxnLog {
    #[cold]
    pub(in crate::txn) fn new(txn: Arc<Txn>) -> Box<Self> {
        Box::new(Self {
            handles: Handles::new(&txn),
            txn,
            attempt: 0,
            kind: TxnKind::Block,
            scopes: Scopes::default(),
            calls: Calls::default(),
            reads: Vec::new(),
            writes: Vec::new(),
            mail: Vec::new(),
            actions: Vec::new(),
            store: StoreWrites::default(),
            snapshot: 0,
            watches: Vec::new(),
            undone_reads: Vec::new(),
            retried: false,
            flags: Flags::default(),
            scheduling: Scheduling::default(),
            has_extras: false,
        })
    }

    #[inline(always)]
    pub(in crate::txn) fn clear(&mut self) {
        empty(&mut self.reads);
        empty(&mut self.writes);
        empty(&mut self.mail);
        empty(&mut self.actions);
        self.scopes.clear();
        self.calls.clear();
        self.scheduling.clear();
        self.flags = Flags::default();
        (self.kind, self.snapshot, self.retried) = (TxnKind::Block, 0, false);
        if std::mem::take(&mut self.has_extras) {
            self.clear_extras();
        }
    }

    fn clear_extras(&mut self) {
        self.scheduling.clear_extras();
        if !self.store.is_blank() {
            self.store.clear();
        }
        empty(&mut self.undone_reads);
        // A rollback empties these without shrinking them.
        if self.writes.capacity().max(self.mail.capacity()) > KEPT_ENTRIES {
            (self.writes, self.mail) = (Vec::new(), Vec::new());
        }
    }

    #[inline]
    pub(crate) fn is_aborted(&self) -> bool {
        self.txn.is_aborted()
    }

    pub(crate) fn abort(&self, cause: &AbortCause) {
        Deferred::new().abort(&self.txn, cause);
    }

    #[inline(always)]
    pub(crate) fn note_write(
        &mut self,
        var: Arc<dyn Variable>,
        version_id: VersionId,
        seen: Option<VersionId>,
    ) {
        let position = self.scopes.here();
        self.writes.push_in_place(Write { var, version_id, seen, position });
    }

    pub(crate) fn has_writes(&self) -> bool {
        !self.writes.is_empty()
    }

    /// The version that the attempt has written to `var`, if any. The outer `None` means that the
    /// search would take `steps` or more, and was not made.
    pub(crate) fn written_version(&self, var: VarId, steps: usize) -> Option<Option<VersionId>> {
        let mut writes = self.writes.iter().rev();
        let found = || writes.find(|write| VarId::of(&*write.var) == var);
        (self.writes.len() < steps).then(found).map(|write| Some(write?.version_id))
    }

    #[inline(always)]
    pub(crate) fn note_mail(&mut self, holder: Arc<dyn Notifiable>, seq: u64, role: Role) {
        let position = self.scopes.here();
        self.scheduling.hints.sent += u32::from(matches!(role, Role::Sent));
        self.flags.has_received |= matches!(role, Role::Received(_));
        self.mail.push_in_place(Mail { holder, seq, role, position });
    }

    /// Notes that the request which `scope` sent has left its mailbox, if its entry is the last.
    /// That spares the commit a visit to the mailbox.
    #[inline]
    pub(crate) fn note_served(&mut self, scope: ScopeId, seq: u64) {
        if let Some(mail) = self.mail.last_mut()
            && matches!(mail.role, Role::Sent)
            && (mail.position.scope, mail.seq) == (scope, seq)
        {
            mail.role = Role::Served;
        }
    }

    /// Names a server that will not handle one of this block's messages before the block commits.
    pub(crate) fn withheld_mail(&self) -> Option<Subject> {
        let mut sent = self.mail.iter().filter(|mail| matches!(mail.role, Role::Sent));
        sent.find_map(|mail| mail.holder.withheld(mail.seq))
    }

    pub(crate) fn on_commit(&mut self, run: Box<dyn FnOnce() + Send>) {
        let position = self.scopes.here();
        self.actions.push(Action { run, position });
    }

    /// Lets go of all that the attempt holds or watches, except its writes and messages.
    #[inline]
    pub(in crate::txn) fn release(&mut self, deferred: &mut Deferred) {
        self.release_scheduling(deferred);
        if !self.watches.is_empty() {
            self.unwatch_reads();
        }
        if self.flags.guards_reads {
            self.stop_guarding_reads(deferred);
        }
    }
}
