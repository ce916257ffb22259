//! The tree of a transaction's asks and method calls.
//!
//! Calls with the same caller are *siblings*. One sibling runs at a time, and the others are *held*.

use std::collections::VecDeque;
use std::task::Waker;

use tokio::task::coop::has_budget_remaining;

use super::{Deferred, Event, Method, Notifiable, ScopeId, Subject, TxnLog, Undo, WaitKind};
use crate::Error;
use crate::error::Detail;
use crate::txn::coverage::Way;
use crate::util::in_place::{PushInPlace, overwrite};
use crate::util::sync::Arc;
use crate::util::wakers::Wakers;

/// An index into `Calls`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct CallId(u32);

impl CallId {
    /// Stands for the block itself, as the caller of its own asks.
    pub(crate) const ROOT: Self = Self(0);
}

/// How far a call has got.
#[derive(Default)]
pub(crate) enum CallState {
    /// The handler or method has not begun. An ask may yet be received as an ordinary message.
    #[default]
    Sent,
    /// The call is set aside until a sibling has returned.
    Held,
    Handling,
    /// The handler or method has ended.
    Handled,
    /// The handler called `retry`.
    Retried,
    Failed(Error),
}

/// Whether a parked handler of the transaction keeps its server from other blocks.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::txn) enum ServerHold {
    #[default]
    None,
    /// The handler has only just parked, and nobody is queued at its server.
    Unopposed,
    /// Other blocks may be waiting for the server.
    Held,
}

/// Where to find an ask that has been set aside.
pub(crate) struct Held {
    pub(crate) call: CallId,
    pub(crate) mailbox: Arc<dyn Notifiable>,
    pub(crate) seq: u64,
}

/// A call that waits for a sibling to return.
pub(super) enum Queued {
    Ask(Held),
    Method(CallId),
}

/// One ask or method call.
pub(super) struct Call {
    caller: CallId,
    pub(super) scope: ScopeId,
    /// The address of the mailbox that was asked, or of the transactor whose method is called.
    pub(super) server: usize,
    /// `None` for an ask.
    pub(super) method: Option<&'static Method>,
    /// The address of the ask's reply, by which a handler knows its own.
    answers: usize,
    pub(super) state: CallState,
    /// The call is a method that may begin, but its caller has parked without polling it.
    pub(super) is_late: bool,
    /// The server's task while the handler is parked, or the task that polls a method.
    pub(super) handler: Option<Waker>,
    /// Of the calls that this one has made, the one that may run.
    pub(super) running: Option<CallId>,
    /// The calls that wait behind `running`.
    #[expect(clippy::box_collection, reason = "a call is made for every ask, and this seldom")]
    held: Option<Box<VecDeque<Queued>>>,
}

impl Call {
    #[inline]
    fn new(caller: CallId, scope: ScopeId, server: usize, answers: usize) -> Self {
        Self {
            caller,
            scope,
            server,
            method: None,
            answers,
            state: CallState::Sent,
            is_late: false,
            handler: None,
            running: None,
            held: None,
        }
    }
}

/// Every call that a transaction has made.
pub(crate) struct Calls {
    /// By `CallId`. The first stands for the block itself.
    pub(super) all: Vec<Call>,
    /// How many of the calls are asks.
    asks: usize,
    /// The mailbox whose stable message the block handles.
    serving: Option<Subject>,
}

impl Default for Calls {
    fn default() -> Self {
        Self { all: vec![Call::new(CallId::ROOT, ScopeId::ROOT, 0, 0)], asks: 0, serving: None }
    }
}

impl Calls {
    #[inline]
    pub(in crate::txn) fn clear(&mut self) {
        if self.has_called() || self.is_handler() {
            self.reset();
        }
    }

    fn reset(&mut self) {
        self.all.truncate(1);
        self.all.shrink_to(super::log::KEPT_ENTRIES);
        let root = self.call(CallId::ROOT);
        (root.server, root.running, root.held) = (0, None, None);
        (self.asks, self.serving) = (0, None);
    }

    #[inline]
    pub(in crate::txn) fn has_called(&self) -> bool {
        self.all.len() > 1
    }

    #[inline]
    pub(in crate::txn) fn has_asked(&self) -> bool {
        self.asks > 0
    }

    #[inline]
    pub(in crate::txn) fn has_called_method(&self) -> bool {
        self.all.len() > 1 + self.asks
    }

    #[inline]
    pub(super) fn call(&mut self, call: CallId) -> &mut Call {
        &mut self.all[call.0 as usize]
    }

    #[inline]
    fn caller_of(&mut self, call: CallId) -> &mut Call {
        let caller = self.call(call).caller;
        self.call(caller)
    }

    /// Notes that the block itself is a handler of the mailbox at `address`.
    #[inline]
    pub(crate) fn serve_as(&mut self, address: usize, name: Subject) {
        self.call(CallId::ROOT).server = address;
        self.serving = Some(name);
    }

    /// The mailbox that was given to `serve_as`.
    pub(in crate::txn) fn served(&self) -> Option<Subject> {
        self.serving.clone()
    }

    /// Whether the block itself is a handler, and so has a server in place of a caller.
    #[inline]
    pub(in crate::txn) fn is_handler(&self) -> bool {
        self.serving.is_some()
    }

    #[inline]
    pub(crate) fn state(&mut self, call: CallId) -> &mut CallState {
        &mut self.call(call).state
    }

    /// Whether the handler of `call` may begin. Its siblings then wait for `finish_call`.
    #[inline]
    pub(crate) fn try_begin(&mut self, call: CallId) -> bool {
        *self.caller_of(call).running.get_or_insert(call) == call
    }

    /// Wakes the handlers that run in `since` or a later scope and that `undone` accepts.
    pub(in crate::txn) fn interrupt(
        &mut self,
        since: ScopeId,
        undone: impl Fn(ScopeId) -> bool,
        wakers: &mut Wakers,
    ) {
        let later = self.all.iter_mut().rev().take_while(|c| c.scope >= since);
        wakers.extend(later.filter_map(|call| call.handler.take_if(|_| undone(call.scope))));
    }

    /// `call` and its callers, innermost first.
    #[inline]
    fn chain(&self, call: CallId) -> impl Iterator<Item = &Call> {
        let outwards = |&id: &CallId| (id != CallId::ROOT).then(|| self.all[id.0 as usize].caller);
        std::iter::successors(Some(call), outwards).map(|id| &self.all[id.0 as usize])
    }

    /// Whether only methods, which keep no server, lie between `call` and the block.
    fn is_outermost_ask(&self, call: CallId) -> bool {
        let callers = self.chain(call).skip(1);
        callers.filter(|caller| caller.scope != ScopeId::ROOT).all(|caller| caller.method.is_some())
    }

    /// The ask of `caller` whose handler has ended, but which has not returned.
    #[inline]
    fn unreturned(&mut self, caller: CallId) -> Option<CallId> {
        let running = self.call(caller).running?;
        let state = self.state(running);
        matches!(state, CallState::Handled | CallState::Retried | CallState::Failed(_))
            .then_some(running)
    }
}

impl TxnLog {
    /// Opens the scope in which an ask of the mailbox at `address` is sent and handled.
    /// `None` if that mailbox's server is busy in the same chain of asks.
    #[inline]
    pub(crate) fn open_call(
        &mut self,
        address: usize,
        answers: usize,
    ) -> Option<(CallId, ScopeId)> {
        if self.busy_calls().any(|call| call.server == address) {
            return None;
        }
        self.calls.asks += 1;
        Some(self.push_call(address, answers, None))
    }

    #[inline(always)]
    pub(super) fn push_call(
        &mut self,
        address: usize,
        answers: usize,
        method: Option<&'static Method>,
    ) -> (CallId, ScopeId) {
        let caller = self.scopes.call_of(self.scopes.current);
        let call = CallId(self.calls.all.len() as u32);
        let scope = self.scopes.open(call);
        self.calls.all.push_in_place(Call { method, ..Call::new(caller, scope, address, answers) });
        (call, scope)
    }

    /// The calls that the current scope is in, innermost first.
    #[inline]
    pub(super) fn busy_calls(&self) -> impl Iterator<Item = &Call> {
        self.calls.chain(self.scopes.call_of(self.scopes.current))
    }

    /// Why `open_call` has refused an ask of `mailbox`, which lies at `address`.
    #[cold]
    pub(crate) fn deadlock(&self, address: usize, mailbox: &Subject) -> Error {
        let between = self.name_calls(self.busy_calls().take_while(|call| call.server != address));
        Error::Deadlock(Detail::new(format_args!(
            "a chain of asks came back to a transactor that is busy in it: \
             {mailbox} -> {between}{mailbox}. \
             Put what the handler needs in the request, or make the last step a one-way `send`"
        )))
    }

    /// Lists `calls` for an error, outermost first. They are given innermost first.
    pub(super) fn name_calls<'a>(&self, calls: impl Iterator<Item = &'a Call>) -> String {
        let name = |call: &Call| {
            if let Some(method) = call.method {
                return format!("`{}` -> ", method.name);
            }
            let mut awaited = self.scheduling.waits.iter().map(|wait| &wait.on);
            let found = awaited.find(|on| Arc::as_ptr(on).addr() == call.server);
            format!("{} -> ", found.map(|on| on.subject()).unwrap_or_default())
        };
        calls.map(name).collect::<Vec<_>>().into_iter().rev().collect()
    }

    /// Whether the current scope is that of the ask whose answer goes to `answers`.
    #[inline]
    pub(crate) fn is_handling(&self, answers: usize) -> bool {
        let current = self.scopes.current;
        let call = self.calls.all.get(self.scopes.call_of(current).0 as usize);
        call.is_some_and(|call| call.answers == answers && call.scope == current)
    }

    /// Has `waker` woken if the handling of `call` is rolled back while it is parked.
    /// `has_queue` says whether anyone waits for its server.
    pub(crate) fn park_handler(&mut self, call: CallId, has_queue: bool, waker: &Waker) {
        // A second open ask may be the caller of this one, and so hold another server.
        let is_harmless = !has_queue && self.scheduling.waits.count(WaitKind::Handler) == 1;
        self.scheduling.hints.server_hold =
            if is_harmless { ServerHold::Unopposed } else { ServerHold::Held };
        self.calls.call(call).handler = Some(waker.clone());
        self.skip_unpolled_calls(call, waker);
    }

    /// Sets an ask aside until its running sibling has returned.
    pub(crate) fn hold(&mut self, held: Held) {
        Way::AskHeld.note();
        let call = held.call;
        self.queue_call(call, Queued::Ask(held));
        self.wake_caller(call);
    }

    pub(super) fn queue_call(&mut self, call: CallId, queued: Queued) {
        *self.calls.state(call) = CallState::Held;
        self.calls.caller_of(call).held.get_or_insert_default().push_back(queued);
    }

    /// Records how the handler of `call` has ended. The siblings stay held, so that the caller can
    /// take the result, and perhaps drop them, before they build on the handler's work.
    #[inline]
    pub(crate) fn end_handling(&mut self, call: CallId, state: CallState) {
        let entry = self.calls.call(call);
        overwrite(&mut entry.state, state);
        if entry.handler.take().is_some() && self.calls.is_outermost_ask(call) {
            self.scheduling.hints.server_hold = ServerHold::None;
        }
        if self.calls.caller_of(call).held.is_some() {
            self.wake_caller(call);
        }
    }

    /// Wakes the caller of `call` if held asks wait for it to take a result. The finished ask's own
    /// waker is not enough, since that future may not be polled next.
    #[cold]
    fn wake_caller(&mut self, call: CallId) {
        let caller = self.calls.call(call).caller;
        if self.calls.unreturned(caller).is_some() {
            let task = match caller {
                CallId::ROOT => self.txn.parking.lock().driver.clone(),
                _ => self.calls.call(caller).handler.clone(),
            };
            task.into_iter().for_each(Waker::wake);
        }
    }

    /// For a `caller` that parks on `task`. If it has not polled a finished ask, or a method that may
    /// begin, lets its held calls go on anyway.
    #[inline]
    pub(in crate::txn) fn skip_unpolled_calls(&mut self, caller: CallId, task: &Waker) {
        if let Some(call) = self.calls.unreturned(caller) {
            // Without budget, `select!` polls no branch, so the ask gets another chance.
            if has_budget_remaining() { self.finish_call(call) } else { task.wake_by_ref() }
        }
        if self.calls.call(caller).held.as_ref().is_some_and(|held| !held.is_empty()) {
            self.pass_over_late_method(caller, task);
        }
    }

    /// Rolls back an ask that has been dropped, and the siblings that have built on it and whose
    /// results nobody has taken yet. Most likely those are about to be dropped too.
    pub(crate) fn undo_call(&mut self, call: CallId) {
        let mut doomed = vec![call];
        while let Some(&last) = doomed.last() {
            if let Some(sibling) = self.unreturned_user_of(last).filter(|s| !doomed.contains(s)) {
                doomed.push(sibling);
                continue;
            }
            doomed.pop();
            if last != call {
                let why = "an `ask` was undone with an earlier one that was joined with it and \
                           then dropped, because its handler had used that one's work";
                *self.calls.state(last) = CallState::Failed(Error::misuse(why));
            }
            let scope = self.calls.call(last).scope;
            self.roll_back(scope, Undo::Dropped);
        }
    }

    /// A sibling that has used the work of `call`, and has been handled but has not returned.
    fn unreturned_user_of(&self, call: CallId) -> Option<CallId> {
        let Call { scope, caller, .. } = self.calls.all[call.0 as usize];
        let sibling_uses =
            self.scopes.sibling_uses.iter().filter(|t| self.scopes.contains(scope, t.maker));
        sibling_uses
            .map(|sibling_use| self.scopes.call_of(self.scopes.owner_of(sibling_use.user)))
            .find(|&user| {
                let sibling = &self.calls.all[user.0 as usize];
                user != call
                    && sibling.caller == caller
                    && matches!(sibling.state, CallState::Handled)
                    && self.scopes.owner_of(sibling.scope) == sibling.scope
            })
    }

    /// If `call` is the running one among its siblings, lets the next of them begin.
    #[inline]
    pub(crate) fn finish_call(&mut self, call: CallId) {
        let caller = self.calls.caller_of(call);
        if caller.running.take_if(|running| *running == call).is_some() && caller.held.is_some() {
            self.call_next(call);
        }
    }

    /// Starts the first held sibling that has not been undone.
    #[inline(never)]
    fn call_next(&mut self, sibling: CallId) {
        while let Some(next) =
            self.calls.caller_of(sibling).held.as_mut().and_then(|h| h.pop_front())
        {
            let (Queued::Ask(Held { call, .. }) | Queued::Method(call)) = next;
            let entry = self.calls.call(call);
            if self.scopes.is_undone(entry.scope) || !matches!(entry.state, CallState::Held) {
                continue;
            }
            entry.state = CallState::Sent;
            match next {
                Queued::Ask(Held { mailbox, seq, .. }) => {
                    mailbox.notify(seq, Event::PutBack { failed: false }, &mut Deferred::new());
                }
                Queued::Method(_) => entry.handler.take().into_iter().for_each(Waker::wake),
            }
            self.calls.caller_of(sibling).running = Some(call);
            return;
        }
    }
}
