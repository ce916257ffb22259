//! Sending a request and waiting for its answer.
//!
//! Inside a block an ask is a scope. The asker cannot know whether the mailbox is served, so it
//! sends a pending cell either way: a server handles it inside that scope, and any other receiver
//! takes it as an ordinary message.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use super::send::{SendState, Sent};
use super::unsent::Unsent;
use crate::mailbox::cell::{Asker, Message, Origin, Pending};
use crate::mailbox::reply::{Answers, Reply};
use crate::mailbox::state::{ReadMode, Shared};
use crate::txn::{
    CallId, CallState, GroupLockWait, Scope, ThrottleWait, TxnLog, WaitReason, Waiting, context,
};
use crate::util::in_place::overwrite;
use crate::util::sync::Arc;
use crate::util::wakers::Wakers;
use crate::{Error, Result};

/// The future of an ask.
pub(in crate::mailbox) struct Asking<'a, M: Message, R, F> {
    /// Makes the message. Taken by the first poll.
    request: Option<F>,
    ask: Ask<'a, M, R>,
}

/// Neither the closure nor the message is ever pinned.
impl<M: Message, R, F> Unpin for Asking<'_, M, R, F> {}

/// The state of an ask, apart from the closure that makes its message.
struct Ask<'a, M: Message, R> {
    send_state: SendState<'a, M>,
    /// Present from the first poll until the mailbox takes it.
    message: Option<M>,
    /// Present from the first poll on.
    answers: Option<Arc<Answers<R>>>,
    /// Present while the mailbox holds the request but hides it from receivers.
    unsent: Option<Box<Unsent<'a, M>>>,
    /// Present once receivers can see the request.
    sent: Option<Sent>,
    /// The ask's scope and call in its block, until the ask has returned.
    call: Option<(Scope, CallId)>,
    waiting: Waiting,
    /// The wait for the block's turn among linked blocks.
    turn: Option<Box<GroupLockWait>>,
    /// The wait for a permit, if the mailbox is throttled.
    throttled: Option<Box<ThrottleWait>>,
}

impl<'a, M: Message, R, F> Asking<'a, M, R, F> {
    #[inline]
    pub(in crate::mailbox) fn new(shared: &'a Arc<Shared<M>>, request: F) -> Self {
        let ask = Ask {
            send_state: SendState::new(shared),
            message: None,
            answers: None,
            unsent: None,
            sent: None,
            call: None,
            waiting: Waiting::default(),
            turn: None,
            throttled: None,
        };
        Self { request: Some(request), ask }
    }
}

impl<M: Message, R: Send + 'static, F: FnOnce(Reply<R>) -> M> Future for Asking<'_, M, R, F> {
    type Output = Result<R>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<R>> {
        let Self { request, ask } = self.get_mut();
        let is_first = request.is_some();
        if let Some(request) = request.take() {
            let answers = Answers::new(cx.waker());
            let reply = Reply::from_counted(answers.clone());
            overwrite(&mut ask.answers, Some(answers));
            overwrite(&mut ask.message, Some(request(reply)));
        }
        if ask.unsent.is_some() {
            ask.stop_waiting_if_sent();
        }
        let answer = if ask.call.is_none() && !context::is_in_block() {
            if ask.sent.is_none() && !ready!(ask.poll_send(None, None, cx)) {
                return Poll::Ready(Err(Error::Closed));
            }
            None
        } else {
            ready!(context::with(|log| ask.poll_in_block(log, is_first, cx)))?
        };
        match answer {
            // `answers` was made with this waker, and has woken it if there is a result.
            None if is_first => Poll::Pending,
            None => ask.answers().poll_answer(None, cx.waker()),
            Some(answer) => Poll::Ready(Ok(answer)),
        }
    }
}

impl<M: Message, R: Send + 'static> Ask<'_, M, R> {
    #[inline]
    fn answers(&self) -> &Arc<Answers<R>> {
        self.answers.as_ref().expect("the first poll makes them")
    }

    /// Sends the request. Gives false if the mailbox is closed.
    #[inline(always)]
    fn poll_send(
        &mut self,
        mut log: Option<&mut TxnLog>,
        call: Option<CallId>,
        cx: &mut Context<'_>,
    ) -> Poll<bool> {
        let guard = self.send_state.poll_lock(log.as_deref_mut(), call.is_some(), cx);
        let Some(guard) = ready!(guard) else {
            return Poll::Ready(false);
        };
        self.sent = Some(match (self.unsent.take(), log) {
            (Some(unsent), Some(log)) => guard.put_unsent(unsent.seq, log),
            (_, log) => guard.put(|| self.take_request(), log, call),
        });
        Poll::Ready(true)
    }

    #[inline(always)]
    fn take_request(&mut self) -> (M, Option<Arc<dyn Asker>>) {
        let message = self.message.take().expect("an ask is sent only once");
        (message, self.answers.clone().map(|answers| answers as _))
    }

    /// Waits for the task's earlier messages, the turn and a permit, and then sends the request.
    /// Gives false if the mailbox is closed.
    #[inline(always)]
    fn poll_send_in_block(
        &mut self,
        log: &mut TxnLog,
        call: CallId,
        is_first: bool,
        cx: &mut Context<'_>,
    ) -> Poll<bool> {
        let shared = self.send_state.shared;
        ready!(log.poll_sender_ahead(cx.waker()));
        if log.needs_group_lock() || self.turn.is_some() {
            // Taken before the send: a handler that waited for the turn would keep its server from
            // the block that has the turn.
            ready!(self.turn.get_or_insert_default().poll(log, cx));
            self.turn = None;
        }
        if is_first && let Some(wait) = ThrottleWait::before(&**shared, log) {
            self.throttled = Some(wait);
        }
        if let Some(throttled) = &mut self.throttled {
            ready!(throttled.poll(log, || shared.clone(), cx));
            self.throttled = None;
        }
        self.poll_send(Some(log), Some(call), cx)
    }

    /// Hands the request to the mailbox unsent, which fixes its order among the block's asks.
    #[cold]
    fn wait_unsent(&mut self, log: &mut TxnLog, call: CallId, waker: &Waker) {
        self.answers().register(waker);
        if self.unsent.is_none() {
            let unsent = Unsent::new(self.send_state.shared, self.take_request(), call, log);
            self.unsent = Some(Box::new(unsent));
        }
    }

    /// Polls the ask in its own scope. Gives `None` for an ask that was sent outside any block, and
    /// is only awaited in one.
    #[inline(never)]
    fn poll_in_block(
        &mut self,
        log: Option<&mut TxnLog>,
        is_first: bool,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<R>>> {
        let (log, scope, call) = match (log, self.call) {
            (Some(log), Some((scope, call))) if scope.is_of(log) => (log, scope, call),
            (Some(log), None) if self.sent.is_none() => {
                let shared = self.send_state.shared;
                let Some((call, scope)) = log.open_call(shared.address(), self.answers().address())
                else {
                    return Poll::Ready(Err(log.deadlock(shared.address(), &shared.subject())));
                };
                let scope = Scope::of(log, scope);
                self.call = Some((scope, call));
                (log, scope, call)
            }
            (_, None) => return Poll::Ready(Ok(None)),
            (_, Some(_)) => {
                let why = "an `ask` was polled outside the block that began it";
                return Poll::Ready(Err(Error::misuse(why)));
            }
        };
        if let CallState::Retried = log.calls.state(call) {
            log.retried = true;
            return Poll::Pending;
        }
        let result = ready!(log.in_scope(scope.id, |log| self.poll_call(log, call, is_first, cx)));
        self.call = None;
        self.waiting.end(log);
        log.scopes.close(scope.id);
        log.finish_call(call);
        Poll::Ready(result.map(Some))
    }

    /// Sends the request if need be, and turns the state of its call into a result.
    #[inline(always)]
    fn poll_call(
        &mut self,
        log: &mut TxnLog,
        call: CallId,
        is_first: bool,
        cx: &mut Context<'_>,
    ) -> Poll<Result<R>> {
        let shared = self.send_state.shared;
        if self.sent.is_none() {
            let Poll::Ready(is_open) = self.poll_send_in_block(log, call, is_first, cx) else {
                self.wait_unsent(log, call, cx.waker());
                return Poll::Pending;
            };
            if !is_open {
                return Poll::Ready(Err(Error::Closed));
            }
        }
        let Some(Sent { seq, has_server }) = self.sent.filter(|_| !log.is_aborted()) else {
            return Poll::Pending;
        };
        let mut reason = WaitReason::Handling(seq);
        match log.calls.state(call) {
            CallState::Handled => {
                let answer = self.answers().poll_answer(Some(log), cx.waker());
                return if answer.is_ready() { answer } else { Poll::Ready(Err(Error::NoReply)) };
            }
            CallState::Failed(error) => return Poll::Ready(Err(error.clone())),
            CallState::Held | CallState::Handling | CallState::Retried => {
                self.answers().register(cx.waker());
            }
            CallState::Sent => {
                if !is_first && let Poll::Ready(answer) = self.poll_unhandled(seq, call, log, cx) {
                    return Poll::Ready(answer);
                }
                let is_served = if is_first { has_server } else { shared.queue.lock().has_server };
                if !is_served {
                    self.refuse_if_unstarted(seq, log)?;
                    reason = WaitReason::Reply(seq);
                }
            }
        }
        self.waiting.note(log, reason, || shared.clone());
        Poll::Pending
    }

    /// The result of a request that no server has begun: it was rejected, or a plain `receive` took
    /// it.
    #[inline(never)]
    fn poll_unhandled(
        &self,
        seq: u64,
        call: CallId,
        log: &mut TxnLog,
        cx: &mut Context<'_>,
    ) -> Poll<Result<R>> {
        let (shared, answers) = (self.send_state.shared, self.answers());
        let has_failed = ready!(answers.poll_ready(cx.waker()));
        if !shared.reclassify(seq, None, log) && !has_failed {
            return Poll::Pending;
        }
        let answer = answers.poll_answer(Some(log), cx.waker());
        if answer.is_pending() {
            shared.reclassify(seq, Some(call), log);
        }
        answer
    }

    /// Fails an ask of a transactor that this block has spawned, and that so cannot start in time.
    #[cold]
    fn refuse_if_unstarted(&self, seq: u64, log: &mut TxnLog) -> Result<()> {
        let shared = self.send_state.shared;
        if shared.queue.lock().lanes().spawning_attempt == Some(log.attempt) {
            shared.reclassify(seq, None, log);
            return Err(Error::misuse(format_args!(
                "a block asked {}, whose transactor it has spawned and which starts only when \
                 the block commits. Use `send`, or ask after the block",
                shared.subject()
            )));
        }
        Ok(())
    }
}

impl<M: Message> Shared<M> {
    /// Turns a pending request into the ask `call`, or with `None` into a one-way message, which a
    /// request must be if it outlives its ask. Returns false, and leaves the cell alone, if a
    /// server has it or will get it.
    fn reclassify(&self, seq: u64, call: Option<CallId>, log: &mut TxnLog) -> bool {
        log.flags.sent_one_way = true;
        let mut wakers = Wakers::default();
        let mut queue = self.queue.lock();
        if let Some(taken) = queue.lanes().taken.get_mut(seq) {
            taken.origin.iter_mut().for_each(|origin| origin.call = call);
            return true;
        }
        if queue.has_server && call.is_none() {
            return false;
        }
        if let Some(Pending { cell, origin }) = queue.remove_pending(seq) {
            queue.insert(seq, cell, Some(Origin { call, ..origin }));
            queue.announce(seq, &mut wakers);
        }
        true
    }
}

impl<M: Message, R> Ask<'_, M, R> {
    /// Leaves every wait queue if a later ask has sent the request. The log must not be borrowed.
    #[cold]
    fn stop_waiting_if_sent(&mut self) {
        if let Some(sent) = self.unsent.as_ref().and_then(|unsent| unsent.sent()) {
            (self.sent, self.unsent, self.turn, self.throttled) = (Some(sent), None, None, None);
            self.send_state = SendState::new(self.send_state.shared);
        }
    }

    /// Ends an ask that is dropped inside a block. The request is rolled back, unless the mailbox
    /// is read with `receive`: then it stays sent.
    #[cold]
    fn withdraw(&mut self, scope: Scope, call: CallId) {
        self.stop_waiting_if_sent();
        scope.with_log(|log| {
            let shared = self.send_state.shared;
            let is_plain =
                matches!(shared.queue.lock().read_mode, ReadMode::Outside | ReadMode::InBlocks);
            let is_sent = matches!(log.calls.state(call), CallState::Sent);
            if is_plain
                && is_sent
                && self.sent.is_none_or(|sent| shared.reclassify(sent.seq, None, log))
            {
                log.scopes.close(scope.id);
            } else {
                log.undo_call(call);
            }
            log.finish_call(call);
        });
    }
}

impl<M: Message, R> Drop for Ask<'_, M, R> {
    #[inline]
    fn drop(&mut self) {
        if let Some((scope, call)) = self.call {
            self.withdraw(scope, call);
        }
    }
}
