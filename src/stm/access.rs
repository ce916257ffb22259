//! One read or write of a variable on the slow path, from its first poll until it is granted.

use std::task::{Context, Poll, ready};

use super::request::Request;
use super::scheduling::sleepers::Outcome;
use super::value::{Data, Value};
use super::var::Var;
use super::versions::Change;
use crate::txn::{
    Attempt, Deferred, GroupLockWait, ManualReads, Reader, ThrottleWait, Ticket, TxnKind, TxnLog,
    Variable, VersionId, context, logical_clock,
};
use crate::util::budget;
use crate::util::sync::{Arc, full_fence};

/// A `Request`, with the value or closure that it carries.
pub(super) enum Intent<T> {
    Read,
    Set(Value<T>),
    Update,
    /// Only in a block, on a variable that blocks can sleep on.
    UpdateIf(usize, Outcome),
    /// Only on a chained variable.
    Apply(Change<T>),
}

/// What an access has been given.
pub(super) enum Grant<T> {
    Value(Value<T>),
    Written,
    /// The version lacks its value until the caller has changed this copy, and stored it. An `apply`
    /// gets its closure back.
    Lease(VersionId, Value<T>, Option<Change<T>>),
    /// A replayable version is in place, and has yet to be computed.
    Appended(VersionId),
    /// The committed value does not meet the need.
    Unmet,
}

/// Dropping an access leaves whatever queue it is in.
pub(super) struct Access<'a, T: Data> {
    pub(super) var: &'a Arc<Var<T>>,
    pub(super) intent: Intent<T>,
    ticket: Ticket,
    group_lock_wait: Option<Box<GroupLockWait>>,
    throttle_wait: Option<Box<ThrottleWait>>,
    /// For a call outside any block that has to wait: its own transaction.
    standalone: Option<Box<Attempt>>,
}

impl<'a, T: Data> Access<'a, T> {
    #[inline]
    pub(super) fn new(var: &'a Arc<Var<T>>, intent: Intent<T>) -> Self {
        let ticket = Ticket::default();
        Self { var, intent, ticket, group_lock_wait: None, throttle_wait: None, standalone: None }
    }

    /// Outside a block, also returns the transaction that the caller must end.
    #[inline(never)]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<(Grant<T>, Option<Attempt>)> {
        match context::with(|log| log.map(|log| self.poll_in(log, cx))) {
            Some(polled) => polled.map(|grant| (grant, None)),
            None => self.poll_standalone(cx),
        }
    }

    #[inline]
    fn request(&self) -> Request {
        match self.intent {
            Intent::Read => Request::Read,
            Intent::Set(_) => Request::Set,
            Intent::Update => Request::Update,
            Intent::UpdateIf(need, _) => Request::UpdateIf(need),
            Intent::Apply(_) => Request::Apply,
        }
    }

    fn poll_in(&mut self, log: &mut TxnLog, cx: &mut Context<'_>) -> Poll<Grant<T>> {
        ready!(log.poll_proceed(cx));
        // An access that is in the variable's queue has passed these two waits, even if a joined
        // future has since given up the lock or the permit to wait for a partner.
        let is_queued = self.ticket.number.is_some();
        if !is_queued && log.needs_group_lock() || self.group_lock_wait.is_some() {
            ready!(self.group_lock_wait.get_or_insert_default().poll(log, cx));
            self.group_lock_wait = None;
        }
        if !is_queued && log.needs_permit() || self.throttle_wait.is_some() {
            ready!(self.poll_throttle(log, cx));
        }
        if matches!(self.intent, Intent::Read)
            && !is_queued
            && log.kind == TxnKind::Block
            && let Some(value) = self.var.try_read_and_reserve(log)
        {
            return Poll::Ready(Grant::Value(value));
        }
        let (var, request, mut deferred) = (self.var, self.request(), Deferred::new());
        let (state, base) =
            ready!(var.poll_acquire(request, &mut self.ticket, log, &mut deferred, cx));
        self.perform(state, base, log, &mut deferred)
    }

    fn poll_throttle(&mut self, log: &mut TxnLog, cx: &mut Context<'_>) -> Poll<()> {
        if self.throttle_wait.is_none() {
            self.throttle_wait = ThrottleWait::before(&**self.var, log);
        }
        if let Some(wait) = &mut self.throttle_wait {
            ready!(wait.poll(log, || self.var.clone(), cx));
        }
        self.throttle_wait = None;
        Poll::Ready(())
    }

    /// A call outside any block is a transaction of its own, unless it can simply read.
    fn poll_standalone(&mut self, cx: &mut Context<'_>) -> Poll<(Grant<T>, Option<Attempt>)> {
        ready!(budget::poll_remaining(cx));
        if matches!(self.intent, Intent::Read)
            && let Some(value) = self.var.try_read_standalone()
        {
            budget::spend(cx);
            return Poll::Ready((Grant::Value(value), None));
        }
        let waiting = self.standalone.as_deref_mut().map(std::mem::take);
        let mut attempt = waiting.unwrap_or_else(|| Attempt::begin(TxnKind::Standalone));
        if let Poll::Ready(Err(_)) = attempt.poll_resume(cx.waker()) {
            // The aborted transaction held nothing but its ticket.
            self.leave_queue();
            attempt = Attempt::begin(TxnKind::Standalone);
        }
        if let Some(Poll::Ready(grant)) = attempt.log().map(|log| self.poll_in(log, cx)) {
            budget::spend(cx);
            return Poll::Ready((grant, Some(attempt)));
        }
        attempt.park(cx.waker());
        **self.standalone.get_or_insert_default() = attempt;
        Poll::Pending
    }

    #[inline]
    fn leave_queue(&mut self) {
        if let Some(number) = self.ticket.number.take() {
            self.var.leave_queue(number);
        }
    }
}

impl<T: Data> Drop for Access<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.leave_queue();
    }
}

impl<T: Data> Var<T> {
    /// The committed value, unless a reader has to wait for a writer.
    fn try_read_standalone(&self) -> Option<Value<T>> {
        if logical_clock::is_manual_open() {
            self.stamp_read(logical_clock::now());
            full_fence();
        }
        let state = self.lock();
        let (value, seen) = (state.committed.clone(), self.committed_id());
        let is_free = state.versions.is_empty();
        drop(state);
        (is_free || self.is_chained() && self.is_current(seen, Reader::Outsider)).then_some(value)
    }
}
