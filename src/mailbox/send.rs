//! Putting one message into a mailbox, waiting for room if need be.

use std::task::{Context, Poll, Waker, ready};

use super::Message;
use super::cell::{Cell, Origin};
use super::queue::{Door, Queue, Reading};
use super::shared::Shared;
use crate::sync::Arc;
use crate::txn::wait::{Need, Waiting};
use crate::txn::{CallId, Log, Role, Wakers, context};
use crate::{Error, Result, TrySendError};

/// Where a message has landed.
#[derive(Clone, Copy)]
pub(super) struct Sent {
    pub(super) seq: u64,
    pub(super) reading: Reading,
}

/// A sender's place in the line for room.
pub(super) struct InLine<'a> {
    ticket: &'a mut Option<u64>,
    waker: &'a Waker,
}

/// What a sender does if a bounded mailbox has no room for it.
pub(super) enum WhenFull<'a> {
    Refuse,
    Wait(InLine<'a>),
    /// It has had its turn in the line already.
    Overfill,
}

impl<M: Message> Shared<M> {
    /// Adds `cell`, pending if there is a `log`.
    #[inline(always)]
    pub(super) fn try_push(
        self: &Arc<Self>,
        cell: Cell<M>,
        mut log: Option<&mut Log>,
        call: Option<CallId>,
        when_full: WhenFull<'_>,
    ) -> Result<Sent, TrySendError<Cell<M>>> {
        let mut wakers = Wakers::default();
        let mut queue = self.queue.lock();
        if queue.door != Door::Open {
            return Err(TrySendError::Closed(cell));
        }
        if queue.room.is_some() && !queue.take_room(log.as_deref(), call.is_some(), when_full) {
            return Err(TrySendError::Full(cell));
        }
        let (seq, reading) = (queue.next_seq(), queue.reading);
        let origin =
            log.as_mut().map(|log| Origin { txn: log.handle(), scope: log.scopes.current, call });
        queue.insert(seq, cell, origin, &mut wakers);
        drop(queue);
        if let Some(log) = log {
            log.note_mail(self.clone(), seq, Role::Sent);
            if call.is_none() {
                log.flags.sent_one_way = true;
                log.flags.sent_to_server |= matches!(reading, Reading::NotYet | Reading::Served);
            }
        }
        Ok(Sent { seq, reading })
    }
}

impl<M> Queue<M> {
    /// Whether the sender may send now, in which case it leaves the line. If not, it joins it.
    fn take_room(&mut self, log: Option<&Log>, is_call: bool, when_full: WhenFull<'_>) -> bool {
        let line = match when_full {
            WhenFull::Refuse => None,
            WhenFull::Wait(line) => Some(line),
            WhenFull::Overfill => return true,
        };
        let (length, fresh, txn) = (self.len(), self.next_seq(), log.map(|log| log.txn.id()));
        let Some(room) = &mut self.room else {
            return true;
        };
        let ticket = line.as_ref().and_then(|line| *line.ticket);
        let admitted =
            is_call && self.reading == Reading::Served || room.admits(ticket, txn, length);
        match line {
            Some(line) if admitted => line.ticket.take().into_iter().for_each(|t| room.leave(t)),
            Some(line) => room.wait(*line.ticket.get_or_insert(fresh), txn, line.waker),
            None => {}
        }
        admitted
    }
}

/// Dropping it gives up its place in the line for room, and the message.
pub(super) struct Sending<'a, M> {
    pub(super) shared: &'a Arc<Shared<M>>,
    cell: Option<Cell<M>>,
    ticket: Option<u64>,
    pub(super) waiting: Waiting,
}

impl<'a, M: Message> Sending<'a, M> {
    #[inline]
    pub(super) fn new(shared: &'a Arc<Shared<M>>, cell: Cell<M>) -> Self {
        Self { shared, cell: Some(cell), ticket: None, waiting: Waiting::default() }
    }

    #[inline]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Sent>> {
        // Two calls, so that the one outside a block is compiled without a trace of blocks.
        context::with(|log| match log {
            None => self.poll_in(None, None, cx),
            Some(log) => self.poll_in_block(log, None, cx),
        })
    }

    #[inline(never)]
    pub(super) fn poll_in_block(
        &mut self,
        log: &mut Log,
        call: Option<CallId>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Sent>> {
        self.poll_in(Some(log), call, cx)
    }

    #[inline(always)]
    pub(super) fn poll_in(
        &mut self,
        mut log: Option<&mut Log>,
        call: Option<CallId>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Sent>> {
        match &mut log {
            Some(log) => ready!(log.poll_proceed(cx)),
            None => ready!(tokio::task::coop::poll_proceed(cx)).made_progress(),
        }
        let cell = self.cell.take().expect("a send is not polled after it has completed");
        let line = WhenFull::Wait(InLine { ticket: &mut self.ticket, waker: cx.waker() });
        let result = match self.shared.try_push(cell, log.as_deref_mut(), call, line) {
            Ok(sent) => Ok(sent),
            Err(TrySendError::Closed(cell)) => {
                self.cell = Some(cell);
                Err(Error::Closed)
            }
            Err(TrySendError::Full(cell)) => {
                self.cell = Some(cell);
                if let Some(log) = log {
                    self.waiting.note(log, Need::Room, || self.shared.clone());
                }
                return Poll::Pending;
            }
        };
        if let Some(log) = log {
            self.waiting.end(log);
        }
        Poll::Ready(result)
    }
}

impl<M> Drop for Sending<'_, M> {
    #[inline]
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            let mut wakers = Wakers::default();
            let mut queue = self.shared.queue.lock();
            queue.room.iter_mut().for_each(|room| room.leave(ticket));
            queue.offer(&mut wakers);
        }
    }
}
