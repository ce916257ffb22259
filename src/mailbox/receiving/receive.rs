//! One wait for a message, inside or outside a block.

use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use crate::mailbox::cell::{Cell, Message};
use crate::mailbox::state::{Interest, Queue, ReadMode, Shared, Take};
use crate::txn::{Deferred, TxnLog, WaitReason, Waiting, context, note_progress, poll_gate};
use crate::util::budget;
use crate::util::sync::Arc;
use crate::util::wakers::Wakers;
use crate::{Error, Result};

/// The future of `receive`, and the state of `receive_if`. The drop passes on any unused wake-up.
pub(in crate::mailbox) struct Receiving<'a, M> {
    shared: &'a Arc<Shared<M>>,
    /// Zero while this receiver is not queued.
    pub(in crate::mailbox) ticket: u64,
    /// The ticket is in the filters' queue.
    is_filter: bool,
    pub(in crate::mailbox) waiting: Waiting,
}

impl<'a, M: Message> Receiving<'a, M> {
    #[inline]
    pub(in crate::mailbox) fn new(shared: &'a Arc<Shared<M>>) -> Self {
        Self { shared, ticket: 0, is_filter: false, waiting: Waiting::default() }
    }

    /// Takes the first stable cell. Gives `None` if the mailbox is closed.
    #[inline]
    fn poll_outside(&mut self, cx: &mut Context<'_>) -> Poll<Option<M>> {
        ready!(budget::poll_remaining(cx));
        let mut wakers = Wakers::default();
        let mut queue = self.shared.queue.lock();
        queue.note_read_mode(ReadMode::Outside);
        if queue.stable.is_empty() | queue.is_peeked && !queue.is_exhausted(None) {
            queue.wait(&mut self.ticket, Interest::Outside, cx.waker());
            return Poll::Pending;
        }
        let cell = ManuallyDrop::new(queue.stable.pop_first());
        self.leave(&mut queue, &mut wakers);
        drop(queue);
        budget::spend(cx);
        Poll::Ready(ManuallyDrop::into_inner(cell).map(Cell::into_message))
    }

    /// Takes the first cell, stable or pending, for the block of `log`. Gives `None` if the mailbox
    /// is closed.
    #[inline(never)]
    fn poll_in(&mut self, log: &mut TxnLog, cx: &mut Context<'_>) -> Poll<Option<M>> {
        ready!(log.poll_proceed(cx));
        let mut deferred = Deferred::new();
        let mut queue = self.shared.queue.lock();
        queue.note_read_mode(ReadMode::InBlocks);
        let taken = loop {
            let Some((seq, _)) = queue.next_for(Interest::Block, 0) else {
                if queue.is_exhausted(Some(log.txn.id())) {
                    break None;
                }
                queue.wait(&mut self.ticket, Interest::Block, cx.waker());
                drop(queue);
                drop(deferred);
                return self.park(log);
            };
            match self.shared.take_for(&mut queue, seq, log, &mut deferred) {
                Take::Original(original) => break Some((seq, original)),
                Take::Nothing => {}
                Take::NeedsGraph => {
                    drop(queue);
                    deferred.graph();
                    queue = self.shared.queue.lock();
                }
            }
        };
        self.leave(&mut queue, &mut deferred.wakers);
        drop(queue);
        drop(deferred);
        self.waiting.end(log);
        Poll::Ready(taken.map(|(seq, original)| self.shared.copy_taken(seq, original, Some(log))))
    }

    /// Takes the first cell that `wanted` accepts. `accepted` remembers a cell that passed the
    /// filter but could not be taken yet.
    pub(in crate::mailbox) fn poll_filtered(
        &mut self,
        wanted: impl Fn(&M) -> bool,
        accepted: &mut Option<u64>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<M>> {
        loop {
            let (seq, copy) = ready!(context::with(|log| self.poll_candidate(*accepted, log, cx)))?;
            if copy.as_ref().is_none_or(&wanted) {
                *accepted = Some(seq);
                if let Some(message) = context::with(|log| self.take_candidate(seq, log)) {
                    return Poll::Ready(Ok(message));
                }
            }
        }
    }

    /// The next cell that the filter has not turned down, with a clone of its message to test
    /// outside the lock. There is no clone if the cell is `accepted` already.
    fn poll_candidate(
        &mut self,
        accepted: Option<u64>,
        mut log: Option<&mut TxnLog>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(u64, Option<M>)>> {
        ready!(poll_gate(log.as_deref_mut(), cx));
        let own = log.as_ref().map(|log| log.txn.id());
        let mut queue = self.shared.queue.lock();
        queue.note_read_mode(if own.is_some() { ReadMode::InBlocks } else { ReadMode::Outside });
        if !std::mem::replace(&mut self.is_filter, true) {
            self.ticket = queue.next_seq();
            queue.receivers.filters().insert_awake(self.ticket, 0);
        }
        let cursor = *self.cursor(&mut queue);
        let interest = if own.is_some() { Interest::Block } else { Interest::Outside };
        if let Some((seq, _)) = queue.next_for(interest, cursor) {
            // Two filters that peeked again each time could keep each other from taking anything.
            let original = (accepted != Some(seq)).then(|| queue.peek(seq)).flatten();
            *self.cursor(&mut queue) = seq + 1;
            drop(queue);
            note_progress(log.as_deref(), cx);
            return Poll::Ready(Ok((
                seq,
                original.map(|original| self.shared.copy_peeked(seq, original)),
            )));
        }
        if queue.is_exhausted(own) {
            drop(queue);
            note_progress(log.as_deref(), cx);
            return Poll::Ready(Err(Error::Closed));
        }
        queue.await_peek();
        queue.receivers.filters().renew(self.ticket, cx.waker());
        drop(queue);
        log.map_or(Poll::Pending, |log| self.park(log))
    }

    /// Takes the accepted cell, unless it has gone, an earlier one has turned up, or a peek is in
    /// progress.
    fn take_candidate(&mut self, seq: u64, mut log: Option<&mut TxnLog>) -> Option<M> {
        let mut deferred = Deferred::new();
        loop {
            let mut queue = self.shared.queue.lock();
            let is_peeked = queue.is_peeked;
            let cursor = self.cursor(&mut queue);
            if *cursor <= seq || is_peeked {
                *cursor = seq.min(*cursor);
                return None;
            }
            let Some(log) = log.as_deref_mut() else {
                let cell = queue.stable.remove(seq)?;
                self.leave(&mut queue, &mut deferred.wakers);
                drop(queue);
                return Some(cell.into_message());
            };
            match self.shared.take_for(&mut queue, seq, log, &mut deferred) {
                Take::Original(original) => {
                    self.leave(&mut queue, &mut deferred.wakers);
                    drop((queue, deferred));
                    return Some(self.shared.copy_taken(seq, original, Some(log)));
                }
                Take::Nothing => return None,
                Take::NeedsGraph => {
                    drop(queue);
                    deferred.graph();
                }
            }
        }
    }

    /// The lowest sequence number that this filter has yet to look at.
    fn cursor<'q>(&self, queue: &'q mut Queue<M>) -> &'q mut u64 {
        let cursor = queue.receivers.filters().get_mut(self.ticket);
        cursor.expect("a filter stays registered until it leaves")
    }

    /// Records in the block's log that it waits for a message.
    #[inline]
    fn park<T>(&mut self, log: &mut TxnLog) -> Poll<T> {
        self.waiting.note(log, WaitReason::Message, || self.shared.clone());
        Poll::Pending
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
    /// Leaves the receivers' queue and passes on any wake-up. Returns whether this receiver had
    /// been woken.
    #[inline(always)]
    fn leave(&mut self, queue: &mut Queue<M>, wakers: &mut Wakers) -> bool {
        let woken = match std::mem::take(&mut self.ticket) {
            0 => false,
            ticket if self.is_filter => !queue.receivers.leave_filter(ticket),
            ticket => !queue.receivers.leave(ticket),
        };
        queue.wake_waiters(wakers);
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
                context::with(|log| log.map(|log| log.scheduling.hints.had_mail = true));
            }
        }
        if self.ticket != 0 {
            give_up(self);
        }
    }
}
