//! A call on a variable outside any block, which is a transaction of its own.

use std::task::{Context, Poll, ready};

use super::access::{Access, Grant, Intent};
use super::value::{Data, Value};
use super::var::Var;
use crate::txn::{Attempt, Reader, TxnKind, Variable, logical_clock};
use crate::util::budget;
use crate::util::sync::full_fence;

impl<T: Data> Var<T> {
    /// The committed value, unless a reader has to wait for a writer.
    fn try_read_standalone(&self) -> Option<Value<T>> {
        if logical_clock::is_manual_open() {
            self.stamp_read(logical_clock::now());
            full_fence();
        }
        let state = self.lock();
        let (value, seen) = (state.committed.clone(), self.rank());
        let is_free = state.versions.is_empty();
        drop(state);
        (is_free || self.is_chained() && self.is_current(seen, Reader::Outsider)).then_some(value)
    }
}

impl<T: Data> Access<'_, T> {
    pub(super) fn poll_standalone(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<(Grant<T>, Option<Attempt>)> {
        ready!(budget::poll_remaining(cx));
        if let Some(value) =
            matches!(self.intent, Intent::Read).then(|| self.var.try_read_standalone()).flatten()
        {
            budget::spend(cx);
            return Poll::Ready((Grant::Value(value), None));
        }
        let waiting = self.standalone.as_deref_mut().map(std::mem::take);
        let mut attempt = waiting.unwrap_or_else(|| Attempt::begin(TxnKind::Standalone));
        if let Poll::Ready(Err(_)) = attempt.poll_resume(cx.waker()) {
            // It held nothing but its place in line.
            self.leave_line();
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
}
