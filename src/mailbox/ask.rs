//! Sending a request and waiting for its answer.
//!
//! Inside a block an ask is a scope. The asker cannot know whether the mailbox is served, so it
//! sends a pending cell either way: a server handles it inside that scope, and any other receiver
//! takes it as an ordinary message.

use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use super::Message;
use super::cell::Cell;
use super::queue::Reading;
use super::reply::{Reply, Slot};
use super::send::{Sending, Sent};
use super::shared::Shared;
use crate::sync::Arc;
use crate::timer::Timer;
use crate::txn::wait::Need;
use crate::txn::{CallId, CallState, Cause, Log, Phase, Scope, TurnWait, Undo, context};
use crate::{Error, Result};

pub(super) struct Ask<'a, M: Message, R> {
    sending: Sending<'a, M>,
    slot: Arc<Slot<R>>,
    sent: Option<Sent>,
    /// This is the first poll, whose waker the slot was made with and so need not be locked for.
    is_primed: bool,
    /// Inside a block, until the ask has returned.
    call: Option<(Scope, CallId)>,
    /// Looks now and then whether an unserved mailbox can ever receive the request.
    checkup: Option<Box<(Timer, Duration)>>,
    turn: Option<Box<TurnWait>>,
}

impl<'a, M: Message, R: Send + 'static> Ask<'a, M, R> {
    #[inline]
    pub(super) fn new(
        shared: &'a Arc<Shared<M>>,
        request: impl FnOnce(Reply<R>) -> M,
        waker: Waker,
    ) -> Self {
        let (slot, reply) = Slot::new(waker);
        Self {
            sending: Sending::new(shared, Cell::new(request(reply), Some(slot.clone()))),
            slot,
            sent: None,
            is_primed: true,
            call: None,
            checkup: None,
            turn: None,
        }
    }

    #[inline]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<R>> {
        let polled = self.poll_in_context(cx);
        self.is_primed = false;
        polled
    }

    #[inline]
    fn poll_answer(&self, log: Option<&mut Log>, cx: &mut Context<'_>) -> Poll<Result<R>> {
        if self.is_primed { Poll::Pending } else { self.slot.poll_answer(log, cx.waker()) }
    }

    #[inline]
    fn poll_in_context(&mut self, cx: &mut Context<'_>) -> Poll<Result<R>> {
        context::with(|log| match (log, self.call) {
            (None, None) => {
                if self.sent.is_none() {
                    self.sent = Some(ready!(self.sending.poll_in(None, None, cx))?);
                }
                self.poll_answer(None, cx)
            }
            (Some(log), None) if self.sent.is_none() => {
                let shared = self.sending.shared;
                let (call, scope) =
                    log.open_call(shared.address(), shared.subject(), self.slot.address())?;
                self.call = Some((Scope::of(log, scope), call));
                self.poll_call(log, Scope::of(log, scope), call, cx)
            }
            (Some(log), Some((scope, call))) if scope.is_of(log) => {
                self.poll_call(log, scope, call, cx)
            }
            // It was sent outside any block, and is only awaited in one.
            (Some(_), None) => self.poll_answer(None, cx),
            _ => Poll::Ready(Err(Error::misuse(
                "an `ask` was polled outside the block that began it",
            ))),
        })
    }

    #[inline(never)]
    fn poll_call(
        &mut self,
        log: &mut Log,
        scope: Scope,
        call: CallId,
        cx: &mut Context<'_>,
    ) -> Poll<Result<R>> {
        if let CallState::Retried = log.calls.state(call) {
            log.retried = true;
            return Poll::Pending;
        }
        let polled = log.in_scope(scope.id, |log| self.poll_in_scope(log, call, cx));
        if polled.is_ready() {
            self.call = None;
            self.sending.waiting.end(log);
            log.scopes.close(scope.id);
            log.finish_call(call);
        }
        polled
    }

    fn poll_in_scope(
        &mut self,
        log: &mut Log,
        call: CallId,
        cx: &mut Context<'_>,
    ) -> Poll<Result<R>> {
        if self.sent.is_none() && log.needs_turn() {
            // A handler that waited for the turn would keep its server from whoever has it.
            let shared = self.sending.shared;
            ready!(self.turn.get_or_insert_default().poll(log, || shared.subject(), cx));
        }
        let sent = match self.sent {
            Some(_) if log.is_aborted() => return Poll::Pending,
            Some(sent) => sent,
            None => *self.sent.insert(ready!(self.sending.poll_in_block(log, Some(call), cx))?),
        };
        let mut served = sent.reading == Reading::Served;
        match log.calls.state(call) {
            CallState::Failed(error) => return Poll::Ready(Err(error.clone())),
            CallState::Handled => {
                let answer = self.poll_answer(Some(log), cx);
                return Poll::Ready(if let Poll::Ready(answer) = answer {
                    answer
                } else {
                    Err(Error::NoReply)
                });
            }
            CallState::Handling | CallState::Retried => {
                self.slot.listen(cx.waker());
                served = true;
            }
            CallState::Sent => {
                if let Poll::Ready(answer) = self.poll_answer(Some(log), cx) {
                    return Poll::Ready(answer);
                }
                if !served {
                    ready!(self.check_up(sent.seq, log, cx))?;
                }
            }
        }
        let need = if served { Need::Handling(sent.seq) } else { Need::Reply(sent.seq) };
        let shared = self.sending.shared;
        self.sending.waiting.note(log, need, || shared.clone());
        Poll::Pending
    }

    /// Ends the block at its stall limit if the request cannot be received before it commits.
    #[cold]
    fn check_up(&mut self, seq: u64, log: &Log, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let shared = self.sending.shared;
        if self.checkup.is_none() {
            let parent = shared.queue.lock().tentative().parent_attempt;
            if parent == Some(log.attempt) {
                return Poll::Ready(Err(Error::misuse(format_args!(
                    "a block asked {}, whose transactor it has spawned and which starts only when \
                     the block commits. Use `send`, or ask after the block",
                    shared.subject()
                ))));
            }
        }
        let limit = log.career.stall_limit();
        let (timer, delay) =
            &mut **self.checkup.get_or_insert_with(|| Box::new((Timer::after(limit), limit)));
        while timer.poll(cx).is_ready() {
            if let Some(why) = shared.why_unreceivable(seq) {
                let mailbox = shared.subject();
                let way_out = "Read it with `Mailbox::serve`, or ask outside the block";
                let why = format_args!("in an `ask` of {mailbox}, {why}. {way_out}");
                log.abort(&Cause::fatal(log.career.stalled(why)));
                return Poll::Pending;
            }
            // The reply is only slow, which may last for ever and must cost next to nothing.
            *delay = delay.saturating_mul(4).max(Duration::from_millis(1));
            *timer = Timer::after(*delay);
        }
        Poll::Ready(Ok(()))
    }
}

impl<M: Message> Shared<M> {
    fn why_unreceivable(&self, seq: u64) -> Option<&'static str> {
        let queue = self.queue.lock();
        queue.pending(seq)?;
        let mut taken = queue.tentative.iter().flat_map(|lanes| lanes.taken.values());
        match queue.reading {
            Reading::Outside => Some("which is read outside blocks and so never sees the request"),
            Reading::InBlocks if taken.any(|taken| taken.taker.phase() == Phase::Ended) => {
                Some("whose receiver cannot go on until an earlier block commits")
            }
            _ => None,
        }
    }
}

impl<M: Message, R> Drop for Ask<'_, M, R> {
    #[inline]
    fn drop(&mut self) {
        if let Some((scope, call)) = self.call {
            scope.with_log(|log| {
                let reading = self.sending.shared.queue.lock().reading;
                let is_plain = matches!(reading, Reading::Outside | Reading::InBlocks);
                if is_plain && matches!(log.calls.state(call), CallState::Sent) {
                    log.scopes.close(scope.id);
                } else {
                    log.roll_back(scope.id, Undo::Dropped);
                }
                log.finish_call(call);
            });
        }
    }
}
