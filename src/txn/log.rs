//! The record of what one attempt has read, written, sent and received.

use std::task::{Context, Poll, Waker, ready};

use super::calls::{Calls, ServerHold};
use super::linked::Group;
use super::notifiable::{Notifiable, Poke, Rank, VarId, Variable};
use super::scope::{Place, Scopes};
use super::wait::Waits;
use super::{Career, Cause, Effects, Handles, Read, ScopeId, Subject, Txn};
use crate::budget;
use crate::in_place::PushInPlace;
use crate::sync::Arc;

/// A block spends one unit of its task's budget on this many operations.
const OPERATIONS_PER_UNIT: u32 = 64;
/// A recycled log gives up any capacity beyond this.
pub(super) const KEPT_ENTRIES: usize = 1024;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    #[default]
    Block,
    /// One call on a variable, outside any block.
    Lone,
    Manual,
}

pub(super) struct Write {
    pub(super) var: Arc<dyn Variable>,
    pub(super) rank: Rank,
    /// What it read before writing. That needs no validation for as long as the write stands.
    pub(super) seen: Option<Rank>,
    pub(super) place: Place,
}

pub(crate) enum Role {
    Sent,
    /// A request of its own whose handler has begun, so that the mailbox need not hear of it again.
    Served,
    /// With its sender, if the message was pending.
    Received(Option<Arc<Txn>>),
    /// A reply inside the copy of a message that is kept for a put-back.
    Spare,
}

pub(super) struct Mail {
    pub(super) holder: Arc<dyn Notifiable>,
    pub(super) seq: u64,
    pub(super) role: Role,
    pub(super) place: Place,
}

pub(super) struct Action {
    pub(super) run: Box<dyn FnOnce() + Send>,
    pub(super) place: Place,
}

pub(crate) struct Log {
    pub(crate) txn: Arc<Txn>,
    pub(super) handles: Handles,
    /// Unique among all attempts in the process.
    pub(crate) attempt: u64,
    pub(crate) kind: Kind,
    pub(crate) scopes: Scopes,
    pub(super) reads: Vec<Read>,
    pub(super) writes: Vec<Write>,
    pub(super) mail: Vec<Mail>,
    pub(super) actions: Vec<Action>,
    /// Every read was current after all commits up to this time had announced themselves.
    pub(super) snapshot: u64,
    operations: u32,
    /// The current scope has called `retry`.
    pub(crate) retried: bool,
    /// Anything below may differ from its default. It spares a short block the clearing.
    pub(super) seasoned: bool,

    pub(crate) career: Career,
    /// `career` is not the default one.
    has_career: bool,
    /// Its task's waker, kept from one park to the next.
    pub(super) driver: Option<Waker>,
    pub(crate) calls: Calls,
    pub(crate) waits: Waits,
    /// The keys under which the first so many reads are watched.
    pub(super) watches: Vec<usize>,
    /// Tentative reads that a rollback of its own undid. They matter only to `retry`.
    pub(super) forgotten: Vec<Read>,
    pub(super) turn: Option<Arc<Group>>,
    pub(crate) flags: Flags,
}

#[derive(Default)]
pub(crate) struct Flags {
    pub(super) has_parked: bool,
    pub(super) has_ended: bool,
    /// It ended in an error or a panic, and commits only what it read.
    pub(crate) has_failed: bool,
    /// It is parking only to let other tasks run.
    pub(super) yielding: bool,
    /// It is parked in `receive` and has sent nothing.
    pub(super) idle: bool,
    pub(super) retrying: bool,
    /// It has written after an uncommitted writer.
    pub(crate) follows: bool,
    /// How many messages it has sent, less those that a rollback has annihilated.
    pub(super) sent: u32,
    pub(super) timed_blocks: u32,
    pub(crate) sent_one_way: bool,
    /// It has sent a one-way message to a mailbox that is, or may turn out to be, served.
    pub(crate) sent_to_server: bool,
    pub(super) server_hold: ServerHold,
    /// A `receive` that mail had woken was dropped.
    pub(crate) had_mail: bool,
}

/// Empties a vector of a recycled log.
#[inline(always)]
pub(super) fn empty<T>(entries: &mut Vec<T>) {
    if !entries.is_empty() {
        entries.clear();
        if entries.capacity() > KEPT_ENTRIES {
            *entries = Vec::new();
        }
    }
}

impl Log {
    #[cold]
    pub(super) fn new(txn: Arc<Txn>) -> Box<Self> {
        Box::new(Self {
            handles: Handles::new(&txn),
            txn,
            driver: None,
            attempt: 0,
            kind: Kind::Block,
            scopes: Scopes::default(),
            reads: Vec::new(),
            writes: Vec::new(),
            mail: Vec::new(),
            actions: Vec::new(),
            snapshot: 0,
            operations: 0,
            retried: false,
            seasoned: false,
            career: Career::default(),
            has_career: false,
            calls: Calls::default(),
            waits: Waits::default(),
            watches: Vec::new(),
            forgotten: Vec::new(),
            turn: None,
            flags: Flags::default(),
        })
    }

    #[inline(always)]
    pub(super) fn clear(&mut self) {
        empty(&mut self.reads);
        empty(&mut self.writes);
        empty(&mut self.mail);
        empty(&mut self.actions);
        self.scopes.clear();
        self.calls.clear();
        self.flags = Flags::default();
        (self.kind, self.snapshot, self.operations) = (Kind::Block, 0, 0);
        self.retried = false;
        if std::mem::take(&mut self.seasoned) {
            self.clear_seasoned();
        }
    }

    fn clear_seasoned(&mut self) {
        if std::mem::take(&mut self.has_career) {
            self.career = Career::default();
        }
        self.driver = None;
        self.waits.clear();
        empty(&mut self.forgotten);
        // A rollback empties these without shrinking them.
        if self.writes.capacity().max(self.mail.capacity()) > KEPT_ENTRIES {
            (self.writes, self.mail) = (Vec::new(), Vec::new());
        }
    }

    pub(crate) fn set_career(&mut self, career: Career) {
        self.txn.inherit(&career);
        *self.career_mut() = career;
    }

    pub(super) fn career_mut(&mut self) -> &mut Career {
        (self.has_career, self.seasoned) = (true, true);
        &mut self.career
    }

    #[inline]
    pub(crate) fn is_aborted(&self) -> bool {
        self.txn.is_aborted()
    }

    pub(crate) fn abort(&self, cause: &Cause) {
        Effects::new().abort(&self.txn, cause);
    }

    /// The gate before each operation. An aborted block never passes it, and is dropped there; a
    /// busy one is held now and then, to let other tasks run.
    #[inline]
    pub(crate) fn poll_proceed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.is_aborted() {
            return Poll::Pending;
        }
        self.operations += 1;
        if self.operations < OPERATIONS_PER_UNIT {
            return Poll::Ready(());
        }
        self.spend_budget(cx)
    }

    /// Counts an operation on a variable, if it needs neither a pause nor a turn.
    #[inline]
    pub(crate) fn try_proceed(&mut self) -> bool {
        self.operations += 1;
        (self.operations < OPERATIONS_PER_UNIT) & !self.career.takes_turns & !self.is_aborted()
    }

    #[cold]
    fn spend_budget(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.flags.yielding = true;
        ready!(budget::poll_spend(cx));
        self.flags.yielding = false;
        self.operations = 0;
        Poll::Ready(())
    }

    #[inline(always)]
    pub(crate) fn note_write(&mut self, var: Arc<dyn Variable>, rank: Rank, seen: Option<Rank>) {
        let place = self.scopes.here();
        self.writes.push_in_place(Write { var, rank, seen, place });
    }

    /// The rank of its writes to `var`, if looking it up here takes fewer than `steps`.
    pub(crate) fn written_rank(&self, var: VarId, steps: usize) -> Option<Option<Rank>> {
        let mut writes = self.writes.iter().rev();
        let found = || writes.find(|write| VarId::of(&*write.var) == var);
        (self.writes.len() < steps).then(found).map(|w| Some(w?.rank))
    }

    #[inline(always)]
    pub(crate) fn note_mail(&mut self, holder: Arc<dyn Notifiable>, seq: u64, role: Role) {
        let place = self.scopes.here();
        self.flags.sent += u32::from(matches!(role, Role::Sent));
        self.mail.push_in_place(Mail { holder, seq, role, place });
    }

    /// Notes that the request which `scope` sent has left its mailbox, if its entry is the last.
    #[inline]
    pub(crate) fn note_served(&mut self, scope: ScopeId, seq: u64) {
        if let Some(mail) = self.mail.last_mut()
            && matches!(mail.role, Role::Sent)
            && (mail.place.scope, mail.seq) == (scope, seq)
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
        let place = self.scopes.here();
        self.actions.push(Action { run, place });
    }

    /// Lets go of everything by which it holds others up, or hears of them, but its writes.
    #[inline]
    pub(super) fn release(&mut self, fx: &mut Effects) {
        if !self.watches.is_empty() {
            self.unwatch_reads();
        }
        if self.txn.is_claiming() {
            self.unclaim(fx);
        }
        self.release_turn(fx);
    }

    #[cold]
    fn unclaim(&self, fx: &mut Effects) {
        for var in self.txn.end_claiming() {
            var.poke(Poke::Claimant, fx);
            fx.drop_later(var);
        }
    }
}
