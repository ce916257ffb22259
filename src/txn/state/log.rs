//! The record of what one attempt has read, written, sent and received.

use std::task::{Context, Poll, Waker, ready};

use super::calls::Calls;
use super::journal::StoreWrites;
use super::reads::Finding;
use super::scope::Scopes;
use super::waits::Waits;
use super::{
    AbortCause, Deferred, Group, Handles, Notifiable, Position, Read, RerunState, Round, ScopeId,
    ServerHold, Subject, Throttle, Txn, VarId, Variable, VersionId,
};
use crate::txn::coverage::Way;
use crate::txn::tuning::tuning;
use crate::util::budget;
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

pub(in crate::txn) struct Write {
    pub(in crate::txn) var: Arc<dyn Variable>,
    pub(in crate::txn) rank: VersionId,
    /// What it read before writing. That needs no validation for as long as the write stands.
    pub(in crate::txn) seen: Option<VersionId>,
    pub(in crate::txn) position: Position,
}

pub(crate) enum Role {
    Sent,
    /// Its own, and the mailbox need not hear of it again: its handler has begun, or it is stable.
    Served,
    /// With its sender, if the message was pending.
    Received(Option<Arc<Txn>>),
    /// A reply inside the copy of a message that is kept for a put-back.
    KeptReply,
}

pub(in crate::txn) struct Mail {
    pub(in crate::txn) holder: Arc<dyn Notifiable>,
    pub(in crate::txn) seq: u64,
    pub(in crate::txn) role: Role,
    pub(in crate::txn) position: Position,
}

pub(in crate::txn) struct Action {
    pub(in crate::txn) run: Box<dyn FnOnce() + Send>,
    pub(in crate::txn) position: Position,
}

pub(crate) struct TxnLog {
    pub(crate) txn: Arc<Txn>,
    pub(in crate::txn) handles: Handles,
    /// Unique among all attempts in the process.
    pub(crate) attempt: u64,
    pub(crate) kind: TxnKind,
    pub(crate) scopes: Scopes,
    pub(in crate::txn) reads: Vec<Read>,
    pub(in crate::txn) writes: Vec<Write>,
    pub(in crate::txn) mail: Vec<Mail>,
    pub(in crate::txn) actions: Vec<Action>,
    /// Every read was current after all commits up to this time had announced themselves.
    pub(in crate::txn) snapshot: u64,
    operations: u32,
    /// The current scope has called `retry`.
    pub(crate) retried: bool,
    /// Anything below may differ from its default. It spares a short block the clearing.
    pub(in crate::txn) has_extras: bool,

    pub(crate) history: RerunState,
    /// `history` is not the default one, even apart from its name.
    has_history: bool,
    /// Its task's waker, kept from one park to the next.
    pub(in crate::txn) driver: Option<Waker>,
    pub(crate) calls: Calls,
    pub(crate) waits: Waits,
    /// The keys under which the first so many reads are watched.
    pub(in crate::txn) watches: Vec<u64>,
    /// What `retry` needs to know of the accesses that had a need, and what it has made of them.
    pub(in crate::txn) findings: Vec<(VarId, Finding)>,
    pub(in crate::txn) sleeps: Vec<(Arc<dyn Variable>, usize)>,
    /// The variables that have granted it something. Those reserved ahead come first.
    pub(in crate::txn) reservations: Vec<Arc<dyn Variable>>,
    /// Variables that it has let go of, kept since dropping one may run user code.
    pub(in crate::txn) released: Vec<Arc<dyn Variable>>,
    /// Tentative reads that a rollback of its own undid. They matter only to `retry`.
    pub(in crate::txn) forgotten: Vec<Read>,
    pub(in crate::txn) turn: Option<Arc<Group>>,
    /// Where it has a place.
    pub(in crate::txn) throttle: Option<(Arc<Throttle>, Round)>,
    /// Where it has last waited for one.
    pub(in crate::txn) last_throttle: Option<Arc<Throttle>>,
    pub(in crate::txn) dealings: StoreWrites,
    pub(crate) flags: Flags,
}

#[derive(Default)]
pub(crate) struct Flags {
    /// It has parked while it held a write or a reservation.
    pub(in crate::txn) has_parked_holding: bool,
    /// It has parked for something other than a variable or a throttle.
    pub(in crate::txn) has_parked_otherwise: bool,
    pub(in crate::txn) has_listened: bool,
    pub(in crate::txn) has_received: bool,
    /// The holder of the variable that it waits for is slow.
    pub(crate) is_behind_slow: bool,
    /// How many reservations it took before it began, and whether it has come to any.
    pub(in crate::txn) reserved_ahead: usize,
    pub(crate) uses_reservations: bool,
    /// When a block that has lost first reserved, in the timer's milliseconds.
    pub(in crate::txn) reserving_since: Option<u32>,
    /// The change that ends its `retry` reserves the variable for it.
    pub(in crate::txn) is_owed_a_look: bool,
    pub(in crate::txn) has_ended: bool,
    /// It has been prepared, and the variables that it has read know that.
    pub(in crate::txn) guards_reads: bool,
    /// It has been prepared, and has handed a store something to write.
    pub(in crate::txn) has_changed_store: bool,
    /// It ended in an error or a panic, and commits only what it read.
    pub(in crate::txn) has_failed: bool,
    /// It handles a message that is put back if a store fails.
    pub(crate) outwaits_store: bool,
    /// It is parking only to let other tasks run.
    pub(in crate::txn) yielding: bool,
    /// It is parked in `receive` and has sent nothing.
    pub(in crate::txn) idle: bool,
    pub(in crate::txn) retrying: bool,
    /// It has written after an uncommitted writer.
    pub(crate) follows: bool,
    /// How many messages it has sent, less those that a rollback has annihilated.
    pub(in crate::txn) sent: u32,
    /// It has entered an `or_else`, so a `retry` may not end it.
    pub(crate) has_choices: bool,
    pub(in crate::txn) timed_blocks: u32,
    pub(crate) sent_one_way: bool,
    /// It has sent a one-way message to a mailbox that is, or may turn out to be, served.
    pub(crate) sent_to_server: bool,
    pub(in crate::txn) server_hold: ServerHold,
    /// A `receive` that mail had woken was dropped.
    pub(crate) had_mail: bool,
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
            driver: None,
            attempt: 0,
            kind: TxnKind::Block,
            scopes: Scopes::default(),
            reads: Vec::new(),
            writes: Vec::new(),
            mail: Vec::new(),
            actions: Vec::new(),
            snapshot: 0,
            operations: 0,
            retried: false,
            has_extras: false,
            history: RerunState::default(),
            has_history: false,
            calls: Calls::default(),
            waits: Waits::default(),
            watches: Vec::new(),
            findings: Vec::new(),
            sleeps: Vec::new(),
            reservations: Vec::new(),
            released: Vec::new(),
            forgotten: Vec::new(),
            turn: None,
            throttle: None,
            last_throttle: None,
            dealings: StoreWrites::default(),
            flags: Flags::default(),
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
        self.flags = Flags::default();
        (self.kind, self.snapshot, self.operations) = (TxnKind::Block, 0, 0);
        (self.retried, self.history.name) = (false, None);
        if std::mem::take(&mut self.has_extras) {
            self.clear_extras();
        }
    }

    /// For another attempt at the same block.
    pub(in crate::txn) fn clear_but_history(&mut self) {
        let name = self.history.name;
        self.has_history = false;
        self.clear();
        self.history_mut().name = name;
    }

    fn clear_extras(&mut self) {
        if std::mem::take(&mut self.has_history) {
            self.history = RerunState::default();
        }
        (self.driver, self.last_throttle) = (None, None);
        self.waits.clear();
        if !self.dealings.is_blank() {
            self.dealings.clear();
        }
        empty(&mut self.forgotten);
        empty(&mut self.findings);
        empty(&mut self.released);
        // A rollback empties these without shrinking them.
        if self.writes.capacity().max(self.mail.capacity()) > KEPT_ENTRIES {
            (self.writes, self.mail) = (Vec::new(), Vec::new());
        }
    }

    /// Cheaper than a whole history, since every method call outside a block has a name.
    #[inline]
    pub(crate) fn set_name(&mut self, name: &'static str) {
        self.history.name = Some(name);
    }

    /// Leaves the default one in `history`.
    pub(crate) fn set_history(&mut self, history: &mut RerunState) {
        self.txn.inherit(history);
        std::mem::swap(self.history_mut(), history);
        self.adopt_grants();
    }

    /// Keeps the block's id and age for its next attempt.
    pub(in crate::txn) fn note_identity(&mut self) {
        let (age, id) = (self.txn.age(), self.txn.block_id());
        let history = self.history_mut();
        (history.age, history.id) = (age, id);
    }

    pub(in crate::txn) fn history_mut(&mut self) -> &mut RerunState {
        (self.has_history, self.has_extras) = (true, true);
        &mut self.history
    }

    #[inline]
    pub(crate) fn is_aborted(&self) -> bool {
        self.txn.is_aborted()
    }

    pub(crate) fn abort(&self, cause: &AbortCause) {
        Deferred::new().abort(&self.txn, cause);
    }

    /// The gate before each operation. An aborted block never passes it, and is dropped there; a
    /// busy one is held now and then, to let other tasks run.
    #[inline]
    pub(crate) fn poll_proceed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.is_aborted() {
            return Poll::Pending;
        }
        self.operations += 1;
        if self.operations < tuning().operations_per_unit {
            return Poll::Ready(());
        }
        self.spend_budget(cx)
    }

    /// Takes back the count of an operation that has to wait, so that only progress spends budget.
    #[inline]
    pub(in crate::txn) fn refund_operation(&mut self) {
        self.operations = self.operations.saturating_sub(1);
    }

    /// Counts an operation on a variable, if it needs no pause and the block reserves nothing.
    #[inline]
    pub(crate) fn try_proceed(&mut self) -> bool {
        self.operations += 1;
        (self.operations < tuning().operations_per_unit)
            & !self.history.has_lost()
            & !self.is_aborted()
    }

    #[cold]
    fn spend_budget(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.flags.yielding = true;
        let spent = budget::poll_spend(cx);
        Way::BudgetSpent.note_if(spent.is_pending());
        ready!(spent);
        self.flags.yielding = false;
        self.operations = 0;
        Poll::Ready(())
    }

    #[inline(always)]
    pub(crate) fn note_write(
        &mut self,
        var: Arc<dyn Variable>,
        rank: VersionId,
        seen: Option<VersionId>,
    ) {
        let position = self.scopes.here();
        self.writes.push_in_place(Write { var, rank, seen, position });
    }

    /// The rank of its writes to `var`, if looking it up here takes fewer than `steps`.
    pub(crate) fn written_rank(&self, var: VarId, steps: usize) -> Option<Option<VersionId>> {
        let mut writes = self.writes.iter().rev();
        let found = || writes.find(|write| VarId::of(&*write.var) == var);
        (self.writes.len() < steps).then(found).map(|w| Some(w?.rank))
    }

    #[inline(always)]
    pub(crate) fn note_mail(&mut self, holder: Arc<dyn Notifiable>, seq: u64, role: Role) {
        let position = self.scopes.here();
        self.flags.sent += u32::from(matches!(role, Role::Sent));
        self.flags.has_received |= matches!(role, Role::Received(_));
        self.mail.push_in_place(Mail { holder, seq, role, position });
    }

    /// Notes that the request which `scope` sent has left its mailbox, if its entry is the last.
    #[inline]
    pub(crate) fn note_served(&mut self, scope: ScopeId, seq: u64) {
        if let Some(mail) = self.mail.last_mut()
            && matches!(mail.role, Role::Sent)
            && (mail.position.scope, mail.seq) == (scope, seq)
        {
            mail.role = Role::Served;
        }
    }

    /// Names a server that will not handle one of this block's messages before it commits.
    pub(crate) fn withheld_mail(&self) -> Option<Subject> {
        let mut sent = self.mail.iter().filter(|m| matches!(m.role, Role::Sent));
        sent.find_map(|mail| mail.holder.withheld(mail.seq))
    }

    pub(crate) fn on_commit(&mut self, run: Box<dyn FnOnce() + Send>) {
        let position = self.scopes.here();
        self.actions.push(Action { run, position });
    }

    /// Lets go of everything by which it holds others up, or hears of them, but its writes.
    #[inline]
    pub(in crate::txn) fn release(&mut self, deferred: &mut Deferred) {
        if !self.reservations.is_empty() {
            self.release_reservations(deferred);
        }
        if !self.watches.is_empty() {
            self.unwatch_reads();
        }
        if self.flags.guards_reads {
            self.stop_guarding_reads(deferred);
        }
        self.release_turn(deferred);
        self.leave_throttle(deferred);
    }
}

/// The gate before an operation that may stand inside or outside a block.
#[inline(always)]
pub(crate) fn poll_gate(log: Option<&mut TxnLog>, cx: &mut Context<'_>) -> Poll<()> {
    match log {
        Some(log) => log.poll_proceed(cx),
        None => budget::poll_remaining(cx),
    }
}

/// Charges the task for an operation that has passed `poll_gate` and has not had to wait.
#[inline(always)]
pub(crate) fn note_progress(log: Option<&TxnLog>, cx: &mut Context<'_>) {
    if log.is_none() {
        budget::spend(cx);
    }
}
