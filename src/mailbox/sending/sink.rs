//! How an address waits for room when it is used as a `Sink`.
//!
//! A sink is not told when a `send` is dropped, so it buffers no message and reserves no room. It
//! queues for room like any sender, and at the front it is granted one send, to be made at any
//! later time.

use std::task::{Context, Poll, ready};

use crate::mailbox::cell::Message;
use crate::mailbox::state::{OpenState, Shared};
use crate::txn::{TxnId, TxnLog, WaitReason, Waiting, note_progress, poll_gate};
use crate::util::sync::Arc;
use crate::util::wakers::Wakers;
use crate::{Error, Result};

/// What a sink keeps between calls.
#[derive(Default)]
pub(in crate::mailbox) struct SinkState {
    /// The sink's ticket in the queue for room, and the block that took it.
    ticket: Option<(u64, Option<TxnId>)>,
    /// The next send may go ahead even if the mailbox is full.
    pub(super) is_granted: bool,
    waiting: Waiting,
}

impl SinkState {
    /// Ready once the sink may send one message.
    pub(super) fn poll<M: Message>(
        &mut self,
        shared: &Arc<Shared<M>>,
        mut log: Option<&mut TxnLog>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<()>> {
        ready!(poll_gate(log.as_deref_mut(), cx));
        let txn = log.as_ref().map(|log| log.txn.id());
        if self.ticket.is_some_and(|(_, taker)| taker != txn) {
            self.leave(shared);
        }
        let mut queue = shared.queue.lock();
        let (is_open, length, fresh) =
            (queue.open_state == OpenState::Open, queue.len(), queue.next_seq());
        if let Some(room) = queue.room.as_mut().filter(|_| is_open && !self.is_granted) {
            let ticket = self.ticket.map(|(ticket, _)| ticket);
            let was_granted = ticket.is_some_and(|ticket| !room.is_waiting(ticket));
            if !was_granted && !room.admits(ticket, txn, length) {
                room.wait_as_sink(self.ticket.get_or_insert((fresh, txn)).0, txn, cx.waker());
                drop(queue);
                if let Some(log) = log {
                    self.waiting.note(log, WaitReason::Room, || shared.clone());
                }
                return Poll::Pending;
            }
        }
        drop(queue);
        self.leave(shared);
        note_progress(log.as_deref(), cx);
        log.into_iter().for_each(|log| self.waiting.end(log));
        self.is_granted = is_open;
        Poll::Ready(if is_open { Ok(()) } else { Err(Error::Closed) })
    }

    /// Leaves the queue for room, and passes on any wake-up.
    pub(in crate::mailbox) fn leave<M>(&mut self, shared: &Shared<M>) {
        if let Some((ticket, _)) = self.ticket.take() {
            let mut wakers = Wakers::default();
            let mut queue = shared.queue.lock();
            queue.room.iter_mut().for_each(|room| room.leave(ticket));
            queue.wake_waiters(&mut wakers);
        }
    }
}
