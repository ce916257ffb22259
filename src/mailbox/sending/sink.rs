//! An address as a `Sink`.
//!
//! A sink is not told when a `send` is dropped, so it buffers no message and reserves no room. It
//! stands in the line for room like any sender, and at the front it is given leave to send one
//! message, whenever that may be.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::Sink;

use super::addr::Addr;
use super::send::WhenFull;
use crate::mailbox::cell::Message;
use crate::mailbox::state::{Door, Shared};
use crate::txn::{TxnId, TxnLog, WaitReason, Waiting, context, note_progress, poll_gate};
use crate::util::sync::Arc;
use crate::util::wakers::Wakers;
use crate::{Error, Result};

/// What a sink keeps between calls.
#[derive(Default)]
pub(in crate::mailbox) struct Admission {
    /// Its place in the line for room, and the block that took it.
    place: Option<(u64, Option<TxnId>)>,
    is_granted: bool,
    waiting: Waiting,
}

impl Admission {
    fn poll<M: Message>(
        &mut self,
        shared: &Arc<Shared<M>>,
        mut log: Option<&mut TxnLog>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<()>> {
        ready!(poll_gate(log.as_deref_mut(), cx));
        let txn = log.as_ref().map(|log| log.txn.id());
        if self.place.is_some_and(|(_, taker)| taker != txn) {
            self.leave(shared);
        }
        let mut queue = shared.queue.lock();
        let (is_open, length, fresh) = (queue.door == Door::Open, queue.len(), queue.next_seq());
        if let Some(room) = queue.room.as_mut().filter(|_| is_open && !self.is_granted) {
            let ticket = self.place.map(|(ticket, _)| ticket);
            let was_called = ticket.is_some_and(|ticket| !room.is_waiting(ticket));
            if !was_called && !room.admits(ticket, txn, length) {
                room.wait_as_sink(self.place.get_or_insert((fresh, txn)).0, txn, cx.waker());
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

    pub(in crate::mailbox) fn leave<M>(&mut self, shared: &Shared<M>) {
        if let Some((ticket, _)) = self.place.take() {
            let mut wakers = Wakers::default();
            let mut queue = shared.queue.lock();
            queue.room.iter_mut().for_each(|room| room.leave(ticket));
            queue.offer(&mut wakers);
        }
    }
}

/// Sends one-way messages as [`Addr::send`] does, inside or outside a block.
///
/// It holds no message back, so there is nothing to flush, and a dropped `send` or `feed` has
/// either sent its message or not touched the mailbox. Closing the sink does nothing: the mailbox
/// closes when its last address is dropped, as `forward` does with the one that it is given.
///
/// A sink waits for room in a bounded mailbox, but does not reserve it. When several senders
/// compete, the mailbox can so exceed its capacity by one message for each sink.
impl<M: Clone + Send + 'static> Sink<M> for Addr<M> {
    type Error = Error;

    fn poll_ready(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let Self { shared, admission } = self.get_mut();
        context::with(|log| admission.get_or_insert_default().poll(shared, log, cx))
    }

    fn start_send(self: Pin<&mut Self>, message: M) -> Result<()> {
        let addr = self.get_mut();
        let is_granted =
            addr.admission.as_mut().is_some_and(|own| std::mem::take(&mut own.is_granted));
        let when_full = if is_granted { WhenFull::Overfill } else { WhenFull::Refuse };
        Ok(addr.send_now(message, when_full)?)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }
}
