//! How a mailbox waits for messages when it is used as a `Stream`.
//!
//! A stream is not told when a `next` is dropped. Among the receivers it could swallow the one
//! wake-up that a message brings, so it waits among the filters, which are all woken.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures::Stream;

use super::receive::Receiving;
use crate::mailbox::cell::Message;
use crate::mailbox::state::Shared;
use crate::txn::Waiting;
use crate::util::sync::Arc;

/// What a stream keeps between polls.
#[derive(Default)]
pub(in crate::mailbox) struct StreamState {
    /// Zero while the stream is not among the filters.
    ticket: u64,
    waiting: Waiting,
}

impl StreamState {
    /// Polls a fresh `receive`, and moves its ticket to the filters if it has to wait.
    pub(super) fn poll_next<M: Message>(
        &mut self,
        shared: &Arc<Shared<M>>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<M>> {
        let mut receiving = Receiving::new(shared);
        // The same wait across polls, or its stall clock would start afresh each time.
        receiving.waiting = std::mem::take(&mut self.waiting);
        self.leave(shared);
        if let Poll::Ready(received) = Pin::new(&mut receiving).poll(cx) {
            return Poll::Ready(received.ok());
        }
        self.waiting = std::mem::take(&mut receiving.waiting);
        let mut queue = shared.queue.lock();
        // If `receiving` has been woken already, its drop passes the wake-up on.
        if queue.receivers.leave(receiving.ticket) {
            self.ticket = std::mem::take(&mut receiving.ticket);
            queue.receivers.filters().wait(self.ticket, 0, cx.waker());
            queue.await_peek();
        }
        Poll::Pending
    }

    /// Leaves the filters, and ends the wait.
    fn leave<M>(&mut self, shared: &Shared<M>) {
        let Self { ticket, waiting: _ended } = std::mem::take(self);
        if ticket != 0 {
            shared.queue.lock().receivers.filters().leave(ticket);
        }
    }
}

/// The stream of a borrowed mailbox.
pub(super) struct BorrowedStream<'a, M> {
    shared: &'a Arc<Shared<M>>,
    stream: StreamState,
}

impl<'a, M> BorrowedStream<'a, M> {
    pub(super) fn new(shared: &'a Arc<Shared<M>>) -> Self {
        Self { shared, stream: StreamState::default() }
    }
}

impl<M: Message> Stream for BorrowedStream<'_, M> {
    type Item = M;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<M>> {
        let Self { shared, stream } = self.get_mut();
        stream.poll_next(shared, cx)
    }
}

impl<M> Drop for BorrowedStream<'_, M> {
    fn drop(&mut self) {
        self.stream.leave(self.shared);
    }
}
