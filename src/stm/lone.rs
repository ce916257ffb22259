//! A call on a variable outside any block, which is a transaction of its own.

use std::task::{Context, Poll, ready};

use super::access::{Access, Grant};
use super::value::{Data, Value};
use super::var::Var;
use crate::budget;
use crate::sync::full_fence;
use crate::txn::notifiable::{Reader, Variable};
use crate::txn::{Attempt, Kind, time};

impl<T: Data> Var<T> {
    /// The committed value, unless a reader has to wait for a writer.
    fn try_read_alone(&self) -> Option<Value<T>> {
        if time::is_manual_open() {
            self.stamp_read(time::now());
            full_fence();
        }
        let state = self.lock();
        let (value, seen) = (state.committed.clone(), state.rank);
        let is_free = state.versions.is_empty();
        drop(state);
        (is_free || self.is_chained() && self.is_current(seen, Reader::Outsider)).then_some(value)
    }
}

impl<T: Data> Access<'_, T> {
    pub(super) fn poll_lone(&mut self, cx: &mut Context<'_>) -> Poll<(Grant<T>, Option<Attempt>)> {
        ready!(budget::poll_remaining(cx));
        if let Some(value) = (!self.writes()).then(|| self.var.try_read_alone()).flatten() {
            budget::spend(cx);
            return Poll::Ready((Grant::Value(value), None));
        }
        let mut attempt = match &mut self.stay {
            Some(stay) if stay.lone.parked().is_some() => std::mem::take(&mut stay.lone),
            _ => Attempt::begin(Kind::Lone),
        };
        if let Poll::Ready(Err(_)) = attempt.poll_resume(cx.waker()) {
            // It held nothing but its place in line.
            self.leave_line();
            attempt = Attempt::begin(Kind::Lone);
        }
        if let Some(Poll::Ready(grant)) = attempt.log().map(|log| self.poll_in(log, cx)) {
            budget::spend(cx);
            return Poll::Ready((grant, Some(attempt)));
        }
        attempt.park(cx.waker());
        self.stay.get_or_insert_default().lone = attempt;
        Poll::Pending
    }
}
