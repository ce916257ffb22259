//! The asks of one transaction: which handler runs, and which wait their turn behind it.

use std::collections::VecDeque;
use std::task::Waker;

use super::notifiable::{Event, Notifiable};
use super::{Effects, Log, ScopeId, Subject, Wakers};
use crate::Error;
use crate::error::Detail;
use crate::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct CallId(u32);

impl CallId {
    /// Stands for the block itself, as the caller of its own asks.
    pub(super) const ROOT: Self = Self(0);
}

#[derive(Default)]
pub(crate) enum CallState {
    /// No server has begun on it. It may yet be received as an ordinary message.
    #[default]
    Sent,
    Handling,
    Handled,
    /// The handler called `retry`.
    Retried,
    Failed(Error),
}

/// A request that its server has set aside until a sibling's handler ends.
pub(crate) struct Held {
    pub(crate) call: CallId,
    pub(crate) mailbox: Arc<dyn Notifiable>,
    pub(crate) seq: u64,
}

#[derive(Default)]
struct Call {
    caller: u32,
    scope: ScopeId,
    /// The address of the mailbox that was asked, and what to call it.
    server: (usize, Subject),
    /// The address of the slot that takes its answer.
    slot: usize,
    state: CallState,
    /// The server's task, while the handler is parked.
    handler: Option<Waker>,
    /// Of the asks that this call's handler made, the one whose turn it is, and those behind it.
    running: Option<CallId>,
    held: VecDeque<Held>,
}

/// Empty until the first ask, after which the root comes first.
#[derive(Default)]
pub(crate) struct Calls(Vec<Call>);

impl Calls {
    #[inline]
    pub(super) fn clear(&mut self) {
        super::log::empty(&mut self.0);
    }

    #[inline]
    fn call(&mut self, call: CallId) -> &mut Call {
        if self.0.is_empty() {
            self.add_root();
        }
        &mut self.0[call.0 as usize]
    }

    #[inline(never)]
    fn add_root(&mut self) {
        self.0.push(Call::default());
    }

    #[inline]
    fn caller_of(&mut self, call: CallId) -> &mut Call {
        let caller = CallId(self.call(call).caller);
        self.call(caller)
    }

    /// Notes that the block itself is a handler of the mailbox at `address`.
    pub(crate) fn serve_as(&mut self, address: usize, name: Subject) {
        self.call(CallId::ROOT).server = (address, name);
    }

    /// The mailbox that was given to `serve_as`.
    pub(super) fn served(&self) -> Option<Subject> {
        let (address, name) = &self.0.first()?.server;
        (*address != 0).then(|| name.clone())
    }

    /// Whether the block itself is a handler, and so has a server in place of a caller.
    pub(super) fn is_handler(&self) -> bool {
        self.0.first().is_some_and(|root| root.server.0 != 0)
    }

    #[inline]
    pub(crate) fn state(&mut self, call: CallId) -> &mut CallState {
        &mut self.call(call).state
    }

    /// Whether the handler of `call` may begin. Once it may, its siblings may not.
    #[inline]
    pub(crate) fn try_begin(&mut self, call: CallId) -> bool {
        *self.caller_of(call).running.get_or_insert(call) == call
    }

    pub(crate) fn hold(&mut self, held: Held) {
        self.caller_of(held.call).held.push_back(held);
    }

    /// Has `waker` woken if the handling of `call` is rolled back while it is parked.
    pub(crate) fn park_handler(&mut self, call: CallId, waker: &Waker) {
        self.call(call).handler = Some(waker.clone());
    }

    /// Wakes the handlers that run in `since` or a later scope and that `undone` accepts.
    pub(super) fn interrupt(
        &mut self,
        since: ScopeId,
        undone: impl Fn(ScopeId) -> bool,
        wakers: &mut Wakers,
    ) {
        let later = self.0.iter_mut().rev().take_while(|c| c.scope >= since);
        wakers.extend(later.filter_map(|call| call.handler.take_if(|_| undone(call.scope))));
    }

    /// The error for an ask of `address` from inside `caller`, if that server is busy in the chain.
    fn deadlock(&mut self, caller: CallId, address: usize) -> Option<Error> {
        self.call(CallId::ROOT);
        let chain = || {
            let outwards = |&index: &u32| (index != 0).then(|| self.0[index as usize].caller);
            std::iter::successors(Some(caller.0), outwards).map(|i| &self.0[i as usize].server)
        };
        let length = chain().position(|server| server.0 == address)? + 1;
        let mut names: Vec<_> = chain().take(length).map(|s| s.1.to_string()).collect();
        names.reverse();
        let cycle = names.join(" -> ");
        Some(Error::Deadlock(Detail::new(format_args!(
            "a chain of asks came back to a transactor that is busy in it: {cycle} -> {}. \
             Put what the handler needs in the request, or make the last step a one-way `send`",
            names[0]
        ))))
    }
}

impl Log {
    /// Opens the scope in which an ask of the mailbox at `address` is sent and handled.
    pub(crate) fn open_call(
        &mut self,
        address: usize,
        name: Subject,
        slot: usize,
    ) -> Result<(CallId, ScopeId), Error> {
        let caller = self.scopes.call_of(self.scopes.current);
        if let Some(deadlock) = self.calls.deadlock(caller, address) {
            return Err(deadlock);
        }
        let call = CallId(self.calls.0.len() as u32);
        let scope = self.scopes.open(call);
        self.calls.0.push(Call {
            caller: caller.0,
            scope,
            server: (address, name),
            slot,
            ..Call::default()
        });
        Ok((call, scope))
    }

    /// Whether the current scope is that of the ask whose answer goes to `slot`.
    #[inline]
    pub(crate) fn is_handling(&self, slot: usize) -> bool {
        let current = self.scopes.current;
        let call = self.calls.0.get(self.scopes.call_of(current).0 as usize);
        call.is_some_and(|call| call.slot == slot && call.scope == current)
    }

    /// Passes the turn of `call`, if it has it, to the next sibling that is still wanted.
    pub(crate) fn finish_call(&mut self, call: CallId) {
        self.calls.call(call).handler = None;
        if self.calls.caller_of(call).running.take_if(|c| *c == call).is_none() {
            return;
        }
        while let Some(next) = self.calls.caller_of(call).held.pop_front() {
            let waits = matches!(self.calls.call(next.call).state, CallState::Sent);
            if waits && !self.scopes.is_undone(self.calls.call(next.call).scope) {
                self.calls.caller_of(call).running = Some(next.call);
                let event = Event::PutBack { failed: false };
                next.mailbox.notify(next.seq, event, &mut Effects::new());
                return;
            }
        }
    }
}
