//! A method call among the calls of a transaction. Unlike an ask, it runs on the caller's task.

use std::task::Waker;

use super::calls::{Call, Queued};
use super::{CallId, CallState, Scope, TxnLog};
use crate::Error;
use crate::error::Detail;

/// A method of a transactor.
#[derive(Debug)]
pub struct Method {
    /// Such as `Account::pay`.
    pub name: &'static str,
    /// Whether the method takes `&mut self`.
    pub writes: bool,
}

impl Call {
    /// Whether `method` of the transactor at `address` would have to wait for this call.
    #[inline]
    fn excludes(&self, address: usize, method: &Method) -> bool {
        self.server == address && self.method.is_some_and(|busy| busy.writes || method.writes)
    }
}

impl TxnLog {
    /// Opens the scope in which `method` of the transactor at `address` runs.
    /// `None` if that transactor is busy in the same chain of calls.
    #[inline]
    pub(crate) fn open_method(
        &mut self,
        address: usize,
        method: &'static Method,
    ) -> Option<(Scope, CallId)> {
        if self.busy_calls().any(|call| call.excludes(address, method)) {
            return None;
        }
        let (call, scope) = self.push_call(address, 0, Some(method));
        Some((Scope::of(self, scope), call))
    }

    /// The error for a call that `open_method` has refused.
    #[cold]
    pub(crate) fn method_deadlock(&self, address: usize, method: &Method) -> Error {
        let inner = self.busy_calls().take_while(|call| !call.excludes(address, method)).count();
        Error::Deadlock(Detail::new(format_args!(
            "a chain of calls came back to a transactor that is busy in it: {}`{}`. Pass what the \
             method needs as an argument, call it on `self`, or make the last step mail",
            self.name_calls(self.busy_calls().take(inner + 1)),
            method.name
        )))
    }

    /// Whether the method may begin. If not, `waker` is woken once its siblings have returned.
    #[inline]
    pub(crate) fn try_begin_method(&mut self, call: CallId, waker: &Waker) -> bool {
        let begins = self.calls.try_begin(call);
        if begins {
            *self.calls.state(call) = CallState::Handling;
        } else {
            self.queue_method(call, waker);
        }
        begins
    }

    #[cold]
    fn queue_method(&mut self, call: CallId, waker: &Waker) {
        let entry = self.calls.call(call);
        entry.handler = Some(waker.clone());
        if !matches!(entry.state, CallState::Held) {
            self.queue_call(call, Queued::Method(call));
        }
    }

    /// Notes that the method has to wait. As a caller, it lets its own held calls go on.
    pub(crate) fn park_method(&mut self, call: CallId, waker: &Waker) {
        self.calls.call(call).handler.get_or_insert_with(|| waker.clone()).clone_from(waker);
        self.skip_unpolled_calls(call, waker);
    }

    /// For a method that has returned or been dropped. Its scope must be rolled back first, if at
    /// all.
    #[inline]
    pub(crate) fn end_method(&mut self, scope: Scope, call: CallId) {
        self.scopes.close(scope.id);
        let entry = self.calls.call(call);
        entry.handler = None;
        if !matches!(entry.state, CallState::Retried) {
            entry.state = CallState::Handled;
        }
        self.finish_call(call);
    }

    /// Skips a method that could begin, but was not polled during a whole poll of its caller. Its
    /// future may lie in a stream that the caller reads only once a later call has returned.
    #[cold]
    pub(super) fn pass_over_late_method(&mut self, caller: CallId, task: &Waker) {
        let Some(call) = self.calls.call(caller).running else {
            return;
        };
        let entry = self.calls.call(call);
        if entry.method.is_some() && matches!(entry.state, CallState::Sent) {
            entry.is_late = !entry.is_late;
            if !entry.is_late {
                self.finish_call(call);
            }
            task.wake_by_ref();
        }
    }

    /// The methods that the block is in, outermost first, or else those for which it waits in
    /// `retry`.
    pub(in crate::txn) fn open_methods(&self) -> Vec<&'static str> {
        let is_open = |call: &&Call| match call.state {
            CallState::Retried => self.flags.retrying,
            CallState::Handling => !self.scopes.is_undone(call.scope),
            _ => false,
        };
        self.calls.all.iter().filter(is_open).filter_map(|call| Some(call.method?.name)).collect()
    }
}
