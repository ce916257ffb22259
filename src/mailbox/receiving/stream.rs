//! A mailbox as a `Stream`.
//!
//! A stream is not told when a `next` is dropped. So it never waits among the receivers, where it
//! could swallow the one wake-up that a message brings: it listens as a filter, which hears of all.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures::Stream;

use super::mailbox::Mailbox;
use super::receive::Receiving;
use crate::mailbox::cell::Message;
use crate::mailbox::state::Shared;
use crate::txn::Waiting;
use crate::util::sync::Arc;

/// What a stream keeps between polls.
#[derive(Default)]
pub(in crate::mailbox) struct Listener {
    /// Zero while it is not among the filters.
    ticket: u64,
    waiting: Waiting,
}

impl Listener {
    fn poll_next<M: Message>(
        &mut self,
        shared: &Arc<Shared<M>>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<M>> {
        let mut receiving = Receiving::new(shared);
        // One wait, however often it is polled, or its clock would never run out.
        receiving.waiting = std::mem::take(&mut self.waiting);
        self.leave(shared);
        if let Poll::Ready(received) = Pin::new(&mut receiving).poll(cx) {
            return Poll::Ready(received.ok());
        }
        self.waiting = std::mem::take(&mut receiving.waiting);
        let mut queue = shared.queue.lock();
        // If it has been woken already, dropping `receiving` hands the wake-up on as well.
        if queue.receivers.leave(receiving.ticket) {
            self.ticket = std::mem::take(&mut receiving.ticket);
            queue.receivers.filters().wait(self.ticket, 0, cx.waker());
            queue.await_peek();
        }
        Poll::Pending
    }

    fn leave<M>(&mut self, shared: &Shared<M>) {
        let Self { ticket, waiting: _ended } = std::mem::take(self);
        if ticket != 0 {
            shared.queue.lock().receivers.filters().leave(ticket);
        }
    }
}

/// Yields what [`receive`](Mailbox::receive) would, and ends where that would give `Closed`.
///
/// Dropping a `next` loses and reorders nothing. Without `&mut`, use [`Mailbox::stream`].
impl<M: Clone + Send + 'static> Stream for Mailbox<M> {
    type Item = M;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<M>> {
        let Self { shared, listener, .. } = self.get_mut();
        listener.get_or_insert_default().poll_next(shared, cx)
    }
}

impl<M: Clone + Send + 'static> Mailbox<M> {
    /// The messages as a stream, for where the mailbox is only borrowed: in a block or in `act`.
    ///
    /// It takes a message only as it yields it, so dropping it, or a `next`, loses nothing. What it
    /// yields inside a block is put back if the block is rolled back.
    ///
    /// ```
    /// use futures::StreamExt;
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
    /// let (addr, mailbox) = transactors::mailbox();
    /// futures::stream::iter(1..=5).map(Ok).forward(addr).await?;
    ///
    /// let batch = transactors::atomic(|| async {
    ///     Ok(mailbox.stream().take(3).collect::<Vec<_>>().await)
    /// });
    /// assert_eq!(batch.await?, [1, 2, 3]);
    /// # Ok(()) }
    /// ```
    pub fn stream(&self) -> impl Stream<Item = M> + Send + Sync + Unpin {
        Borrowed { shared: &self.shared, listener: Listener::default() }
    }
}

struct Borrowed<'a, M> {
    shared: &'a Arc<Shared<M>>,
    listener: Listener,
}

impl<M: Message> Stream for Borrowed<'_, M> {
    type Item = M;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<M>> {
        let Self { shared, listener } = self.get_mut();
        listener.poll_next(shared, cx)
    }
}

impl<M> Drop for Borrowed<'_, M> {
    fn drop(&mut self) {
        self.listener.leave(self.shared);
    }
}
