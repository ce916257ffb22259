//! One read or write of a variable by a transaction, from its first poll until it is granted.

use std::task::{Context, Poll, ready};

use super::admission::Request;
use super::chain::Change;
use super::sleepers::Outcome;
use super::value::{Data, Value};
use super::var::Var;
use crate::txn::{
    Attempt, Deferred, ThrottleWait, Ticket, TurnWait, TxnKind, TxnLog, VersionId, context,
};
use crate::util::sync::Arc;

pub(super) enum Intent<T> {
    Read,
    Set(Value<T>),
    Update,
    /// Only in a block, on a variable that blocks can sleep on.
    UpdateIf(usize, Outcome),
    /// Only on a chained variable.
    Apply(Change<T>),
}

pub(super) enum Grant<T> {
    Value(Value<T>),
    Written,
    /// The version at this rank lacks its value until the caller has changed it and stored it.
    Lease(VersionId, Value<T>, Option<Change<T>>),
    /// A replayable version is in place, and has yet to be computed.
    Appended(VersionId),
    /// The committed value does not meet the need.
    Unmet,
}

/// Dropping it gives up its place in line.
pub(super) struct Access<'a, T: Data> {
    pub(super) var: &'a Arc<Var<T>>,
    pub(super) intent: Intent<T>,
    place: Ticket,
    turn: Option<Box<TurnWait>>,
    throttled: Option<Box<ThrottleWait>>,
    /// For a call outside any block that has to wait: its own transaction.
    pub(super) standalone: Option<Box<Attempt>>,
}

impl<'a, T: Data> Access<'a, T> {
    #[inline]
    pub(super) fn new(var: &'a Arc<Var<T>>, intent: Intent<T>) -> Self {
        Self {
            var,
            intent,
            place: Ticket::default(),
            turn: None,
            throttled: None,
            standalone: None,
        }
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
    pub(super) fn request(&self) -> Request {
        match self.intent {
            Intent::Read => Request::Read,
            Intent::Set(_) => Request::Set,
            Intent::Update => Request::Update,
            Intent::UpdateIf(need, _) => Request::UpdateIf(need),
            Intent::Apply(_) => Request::Apply,
        }
    }

    pub(super) fn poll_in(&mut self, log: &mut TxnLog, cx: &mut Context<'_>) -> Poll<Grant<T>> {
        ready!(log.poll_proceed(cx));
        // One that stands in line has had its turn, and passed it on to wait for a partner too.
        if self.place.number.is_none() && log.needs_turn() || self.turn.is_some() {
            ready!(self.turn.get_or_insert_default().poll(log, cx));
            self.turn = None;
        }
        if self.place.number.is_none() && log.needs_throttle() || self.throttled.is_some() {
            ready!(self.poll_throttle(log, cx));
        }
        if matches!(self.intent, Intent::Read)
            && self.place.number.is_none()
            && log.kind == TxnKind::Block
            && let Some(value) = self.var.try_read_in_turn(log)
        {
            return Poll::Ready(Grant::Value(value));
        }
        let (var, mut deferred) = (self.var, Deferred::new());
        let (state, base) =
            ready!(var.poll_admit(self.request(), &mut self.place, log, &mut deferred, cx));
        self.perform(state, base, log, &mut deferred)
    }

    fn poll_throttle(&mut self, log: &mut TxnLog, cx: &mut Context<'_>) -> Poll<()> {
        if self.throttled.is_none() {
            self.throttled = ThrottleWait::before(&**self.var, log);
        }
        if let Some(throttled) = &mut self.throttled {
            ready!(throttled.poll(log, || self.var.clone(), cx));
        }
        self.throttled = None;
        Poll::Ready(())
    }

    #[inline]
    pub(super) fn leave_line(&mut self) {
        if let Some(number) = self.place.number.take() {
            self.var.give_up_place(number);
        }
    }
}

impl<T: Data> Drop for Access<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.leave_line();
    }
}
