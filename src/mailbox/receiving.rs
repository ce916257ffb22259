//! One wait for a message, inside or outside a block.

use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::Message;
use super::cell::Cell;
use super::queue::{Queue, Reading};
use super::receivers::{Filter, Interest};
use super::shared::Shared;
use super::take::Take;
use crate::sync::Arc;
use crate::timer::Timer;
use crate::txn::wait::{Need, Waiting};
use crate::txn::{Effects, Log, Wakers, context};
use crate::{Error, Result, budget};

/// One wait for a message. Dropping it hands on any wake-up that it has had.
pub(super) struct Receiving<'a, M> {
    shared: &'a Arc<Shared<M>>,
    /// Zero while it is not among the mailbox's receivers.
    pub(super) ticket: u64,
    is_filter: bool,
    pub(super) waiting: Waiting,
    /// Set while it might be waiting for a server that waits for this block's commit.
    suspicion: Option<Box<Option<Timer>>>,
}

impl<'a, M: Message> Receiving<'a, M> {
    #[inline]
    pub(super) fn new(shared: &'a Arc<Shared<M>>) -> Self {
        Self { shared, ticket: 0, is_filter: false, waiting: Waiting::default(), suspicion: None }
    }

    /// Gives `None` if the mailbox is closed, as does `poll_in`.
    #[inline]
    fn poll_outside(&mut self, cx: &mut Context<'_>) -> Poll<Option<M>> {
        ready!(budget::poll_remaining(cx));
        let mut wakers = Wakers::default();
        let mut queue = self.shared.queue.lock();
        queue.note_reading(Reading::Outside);
        if queue.stable.is_empty() && !queue.is_exhausted(None) {
            queue.wait(&mut self.ticket, Interest::Outside, cx.waker());
            return Poll::Pending;
        }
        let cell = ManuallyDrop::new(queue.stable.pop_first());
        self.leave(&mut queue, &mut wakers);
        drop(queue);
        budget::spend(cx);
        Poll::Ready(ManuallyDrop::into_inner(cell).map(Cell::into_message))
    }

    #[inline(never)]
    fn poll_in(&mut self, log: &mut Log, cx: &mut Context<'_>) -> Poll<Option<M>> {
        ready!(log.poll_proceed(cx));
        let mut fx = Effects::new();
        let mut queue = self.shared.queue.lock();
        queue.note_reading(Reading::InBlocks);
        let message = loop {
            let Some((seq, _)) = queue.next_for(Interest::Block, 0) else {
                if queue.is_exhausted(Some(log.txn.id())) {
                    break None;
                }
                queue.wait(&mut self.ticket, Interest::Block, cx.waker());
                drop(queue);
                drop(fx);
                return self.park(log, cx);
            };
            match self.shared.take_for(&mut queue, seq, log, &mut fx) {
                Take::Message(message) => break Some(message),
                Take::Nothing => {}
                Take::NeedsGraph => {
                    drop(queue);
                    fx.graph();
                    queue = self.shared.queue.lock();
                }
            }
        };
        self.leave(&mut queue, &mut fx.wakers);
        drop(queue);
        self.waiting.end(log);
        Poll::Ready(message)
    }

    pub(super) fn poll_filtered(
        &mut self,
        wanted: impl Fn(&M) -> bool,
        cx: &mut Context<'_>,
    ) -> Poll<Result<M>> {
        loop {
            let (seq, copy) = ready!(context::with(|log| self.poll_candidate(log, cx)))?;
            if wanted(&copy)
                && let Some(message) = context::with(|log| self.take_candidate(seq, log))
            {
                return Poll::Ready(Ok(message));
            }
        }
    }

    /// A copy of the next cell that the filter has not seen, to be judged outside the lock.
    fn poll_candidate(
        &mut self,
        mut log: Option<&mut Log>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(u64, M)>> {
        match &mut log {
            Some(log) => ready!(log.poll_proceed(cx)),
            None => ready!(budget::poll_spend(cx)),
        }
        let own = log.as_ref().map(|log| log.txn.id());
        let mut queue = self.shared.queue.lock();
        queue.note_reading(if own.is_some() { Reading::InBlocks } else { Reading::Outside });
        if !std::mem::replace(&mut self.is_filter, true) {
            self.ticket = queue.next_seq();
            let (cursor, waker) = (0, None);
            queue.receivers.filters().insert(self.ticket, Filter { cursor, waker });
        }
        let cursor = self.filter(&mut queue).cursor;
        let interest = if own.is_some() { Interest::Block } else { Interest::Outside };
        if let Some((seq, cell)) = queue.next_for(interest, cursor) {
            let copy = cell.message.clone();
            self.filter(&mut queue).cursor = seq + 1;
            return Poll::Ready(Ok((seq, copy)));
        }
        if queue.is_exhausted(own) {
            return Poll::Ready(Err(Error::Closed));
        }
        self.filter(&mut queue).waker = Some(cx.waker().clone());
        drop(queue);
        log.map_or(Poll::Pending, |log| self.park(log, cx))
    }

    /// Takes the cell, unless it has gone or an earlier one has turned up meanwhile.
    fn take_candidate(&mut self, seq: u64, mut log: Option<&mut Log>) -> Option<M> {
        let mut fx = Effects::new();
        loop {
            let mut queue = self.shared.queue.lock();
            if self.filter(&mut queue).cursor <= seq {
                return None;
            }
            let message =
                match log.as_mut().map(|log| self.shared.take_for(&mut queue, seq, log, &mut fx)) {
                    None => {
                        let Cell { message, asker, .. } = queue.stable.remove(seq)?;
                        asker.into_iter().for_each(|asker| fx.drop_later(asker));
                        message
                    }
                    Some(Take::Message(message)) => message,
                    Some(Take::Nothing) => return None,
                    Some(Take::NeedsGraph) => {
                        drop(queue);
                        fx.graph();
                        continue;
                    }
                };
            self.leave(&mut queue, &mut fx.wakers);
            return Some(message);
        }
    }

    fn filter<'q>(&self, queue: &'q mut Queue<M>) -> &'q mut Filter {
        let filter = queue.receivers.filters().get_mut(self.ticket);
        filter.expect("a filter stays registered until it leaves")
    }

    #[inline]
    fn park<T>(&mut self, log: &mut Log, cx: &mut Context<'_>) -> Poll<T> {
        self.waiting.note(log, Need::Message, || self.shared.clone());
        if log.flags.sent_to_server {
            self.watch_withheld_mail(log, cx);
        }
        Poll::Pending
    }

    #[cold]
    fn watch_withheld_mail(&mut self, log: &Log, cx: &mut Context<'_>) {
        let limit = log.career.stall_limit();
        let timer = self.suspicion.get_or_insert_with(|| Box::new(Some(Timer::after(limit))));
        if timer.take_if(|timer| timer.poll(cx).is_ready()).is_some()
            && let Some(server) = log.withheld_mail()
        {
            tracing::warn!(
                block = log.career.name,
                "a block has waited {limit:?} in `receive` after a one-way `send` to {server}, \
                     which is served and will not handle it before the block commits. Use `ask`"
            );
        }
    }
}

impl<M: Message> Future for Receiving<'_, M> {
    type Output = Result<M>;

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<M>> {
        let message = match context::is_in_block() {
            false => ready!(self.poll_outside(cx)),
            true => {
                ready!(context::with(|log| log.map_or(Poll::Pending, |log| self.poll_in(log, cx))))
            }
        };
        Poll::Ready(message.ok_or_else(|| Error::Closed))
    }
}

impl<M> Receiving<'_, M> {
    /// Returns whether it had been woken.
    #[inline(always)]
    fn leave(&mut self, queue: &mut Queue<M>, wakers: &mut Wakers) -> bool {
        let woken = match std::mem::take(&mut self.ticket) {
            0 => false,
            ticket if self.is_filter => !queue.receivers.leave_filter(ticket),
            ticket => !queue.receivers.leave(ticket),
        };
        queue.offer(wakers);
        woken
    }
}

impl<M> Drop for Receiving<'_, M> {
    #[inline]
    fn drop(&mut self) {
        #[inline(never)]
        fn give_up<M>(receiving: &mut Receiving<'_, M>) {
            let mut wakers = Wakers::default();
            let shared = receiving.shared;
            if receiving.leave(&mut shared.queue.lock(), &mut wakers) {
                context::with(|log| log.map(|log| log.flags.had_mail = true));
            }
        }
        if self.ticket != 0 {
            give_up(self);
        }
    }
}
