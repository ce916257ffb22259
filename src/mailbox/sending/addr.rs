//! `Addr`, the handle that sends to a mailbox.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::Sink;

use super::ask::Asking;
use super::send::{Refusal, Sending, WhenFull};
use super::sink::SinkState;
use crate::mailbox::reply::Reply;
use crate::mailbox::state::Shared;
use crate::txn::context;
use crate::util::sync::{AcqRel, Arc, Relaxed};
use crate::{Error, Result, TrySendError};

/// The address of a mailbox. Cloning it is cheap, and the mailbox closes when the last one is gone.
///
/// A message sent inside a block is *pending*: only other blocks can receive it, and they then
/// commit with or after the sender. It turns *stable* if the block commits, and vanishes if not.
/// Messages from one task arrive in the order in which they were sent.
pub struct Addr<M> {
    pub(in crate::mailbox) shared: Arc<Shared<M>>,
    /// Present once the address has been polled as a sink.
    pub(in crate::mailbox) sink: Option<Box<SinkState>>,
}

impl<M> Addr<M> {
    /// Wraps a reference that `Shared::addrs` counts already.
    pub(in crate::mailbox) fn from_counted(shared: Arc<Shared<M>>) -> Self {
        Self { shared, sink: None }
    }

    /// How many messages wait in the mailbox, pending ones included.
    ///
    /// It is a gauge, and part of no block: it may have changed by the time it is returned. A
    /// message that is being handled, or that an uncommitted block has received, does not count.
    pub fn len(&self) -> usize {
        self.shared.queue.lock().len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl<M: Clone + Send + 'static> Addr<M> {
    /// Sends a one-way message, waiting for room if the mailbox is bounded.
    ///
    /// # Errors
    ///
    /// [`Error::Closed`] if the mailbox takes no more messages.
    ///
    /// # Dropping the future
    ///
    /// Drops the message unsent.
    #[inline]
    pub fn send(&self, message: M) -> impl Future<Output = Result<()>> + Send {
        Sending::new(&self.shared, message)
    }

    /// Sends a one-way message without waiting, from any thread. In a block, it is part of the block.
    ///
    /// # Errors
    ///
    /// Hands the message back if the mailbox is full or closed.
    pub fn try_send(&self, message: M) -> Result<(), TrySendError<M>> {
        self.send_now(message, WhenFull::Refuse)
    }

    /// Sends without waiting. In a block that has been aborted, drops the message and succeeds.
    #[inline]
    pub(in crate::mailbox) fn send_now(
        &self,
        message: M,
        when_full: WhenFull<'_>,
    ) -> Result<(), TrySendError<M>> {
        let unsent = context::with(|log| {
            if log.as_ref().is_some_and(|log| log.is_aborted()) {
                return Ok(Some(message));
            }
            match self.shared.try_lock_for_send(log.as_deref(), false, when_full) {
                Ok(guard) => guard.put(|| (message, None), log, None),
                Err(Refusal::Full) => return Err(TrySendError::Full(message)),
                Err(Refusal::Closed) => return Err(TrySendError::Closed(message)),
            };
            Ok(None)
        });
        // Dropped inside the aborted block, so that whatever the message's `Drop` sends is
        // discarded too.
        unsent.map(drop)
    }

    /// Sends the request that `request` makes around a [`Reply`], and waits for the answer.
    ///
    /// Asked inside a block, a [served](crate::Mailbox::serve) mailbox handles the request as a
    /// nested part of that block: the handler sees the block's writes, and commits or rolls back
    /// with it.
    ///
    /// ```
    /// use transactors::{Reply, mailbox};
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
    /// let (doubler, requests) = mailbox::<(u32, Reply<u32>)>();
    /// tokio::spawn(async move {
    ///     requests.serve(async |(number, reply)| Ok(reply.send(number * 2))).await
    /// });
    /// assert_eq!(doubler.ask(|reply| (21, reply)).await?, 42);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// - The handler's own error, or [`Panicked`](crate::Error::Panicked).
    /// - [`NoReply`](crate::Error::NoReply) if the request can no longer be answered.
    /// - [`Closed`](crate::Error::Closed) if the mailbox closed before it was received.
    /// - [`Deadlock`](crate::Error::Deadlock) if a chain of handlers has come back to this mailbox.
    ///
    /// # Dropping the future
    ///
    /// Inside a block, rolls back the request and whatever its handler has done. Outside a block,
    /// or for a mailbox that is read with `receive`, a request that has been sent stays sent.
    #[inline]
    pub fn ask<R: Clone + Send + 'static>(
        &self,
        request: impl FnOnce(Reply<R>) -> M,
    ) -> impl Future<Output = Result<R>> {
        Asking::new(&self.shared, request)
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
        let Self { shared, sink } = self.get_mut();
        context::with(|log| sink.get_or_insert_default().poll(shared, log, cx))
    }

    fn start_send(self: Pin<&mut Self>, message: M) -> Result<()> {
        let addr = self.get_mut();
        let is_granted = addr.sink.as_mut().is_some_and(|own| std::mem::take(&mut own.is_granted));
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

impl<M> Clone for Addr<M> {
    fn clone(&self) -> Self {
        self.shared.addrs.fetch_add(1, Relaxed);
        let shared = self.shared.clone();
        Self { shared, sink: None }
    }
}

impl<M> Drop for Addr<M> {
    fn drop(&mut self) {
        if let Some(sink) = &mut self.sink {
            sink.leave(&self.shared);
        }
        if self.shared.addrs.fetch_sub(1, AcqRel) == 1 {
            self.shared.close();
        }
    }
}

/// Two addresses are equal if they are of the same mailbox.
impl<M> PartialEq for Addr<M> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }
}

impl<M> Eq for Addr<M> {}

impl<M> std::hash::Hash for Addr<M> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.shared.address().hash(state);
    }
}

impl<M> fmt::Debug for Addr<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Addr({})", self.shared.subject())
    }
}
