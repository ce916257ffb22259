//! `Mailbox`, the handle that receives.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::Stream;

use super::receive::Receiving;
use super::stream::{BorrowedStream, StreamState};
use crate::Result;
use crate::mailbox::state::Shared;
use crate::txn::context;
use crate::util::sync::Arc;

/// The receiving side of a mailbox. Share it to let several tasks receive; each message is
/// consumed once.
///
/// Outside a block, only stable messages are received. A block receives pending ones too, and then
/// commits with or after their senders. If it is rolled back, its messages go back where they were.
///
/// Dropping it closes the mailbox. Those who have asked get [`Error::Closed`](crate::Error::Closed).
pub struct Mailbox<M> {
    pub(in crate::mailbox) shared: Arc<Shared<M>>,
    /// Stored as a pointer, so that the type does not need the bounds that `Drop` would.
    on_drop: fn(&Shared<M>),
    /// Present once the mailbox has been polled as a stream.
    pub(in crate::mailbox) stream: Option<Box<StreamState>>,
}

impl<M: Clone + Send + 'static> Mailbox<M> {
    pub(in crate::mailbox) fn new(shared: Arc<Shared<M>>) -> Self {
        let on_drop = Shared::end_on_drop;
        Self { shared, on_drop, stream: None }
    }

    /// Waits for the next message.
    ///
    /// # Errors
    ///
    /// [`Error::Closed`](crate::Error::Closed) once no [`Addr`](crate::Addr) is left, and no message can still arrive
    /// through another block's commit or rollback.
    ///
    /// # Dropping the future
    ///
    /// Loses and reorders nothing, so it is safe in `select!`.
    #[inline]
    pub fn receive(&self) -> impl Future<Output = Result<M>> + Send {
        Receiving::new(&self.shared)
    }

    /// Waits for the first message that `wanted` accepts, and leaves the others in order.
    ///
    /// `wanted` is shown a clone of each message, once unless the queue is rearranged. Errors and
    /// dropping are as for [`receive`](Self::receive).
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
    /// let (addr, mailbox) = transactors::mailbox();
    /// for number in 1..=3 {
    ///     addr.send(number).await?;
    /// }
    /// assert_eq!(mailbox.receive_if(|number| number % 2 == 0).await?, 2);
    /// assert_eq!(mailbox.receive().await?, 1);
    /// # Ok(()) }
    /// ```
    pub async fn receive_if(&self, wanted: impl Fn(&M) -> bool) -> Result<M> {
        let (mut receiving, mut accepted) = (Receiving::new(&self.shared), None);
        poll_fn(move |cx| receiving.poll_filtered(&wanted, &mut accepted, cx)).await
    }

    /// Notes that the transactor of this mailbox starts only if the current block commits.
    pub(crate) fn note_spawning_attempt(&self) {
        if let Some(attempt) = context::with(|log| Some(log?.attempt)) {
            self.shared.queue.lock().lanes().spawning_attempt = Some(attempt);
        }
    }

    pub(crate) fn shared(&self) -> &Arc<Shared<M>> {
        &self.shared
    }
}

impl<M> Mailbox<M> {
    /// How many messages wait, as [`Addr::len`](crate::Addr::len) counts them.
    pub fn len(&self) -> usize {
        self.shared.queue.lock().len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

/// Yields what [`receive`](Mailbox::receive) would, and ends where that would give `Closed`.
///
/// Dropping a `next` loses and reorders nothing. Without `&mut`, use [`Mailbox::stream`].
impl<M: Clone + Send + 'static> Stream for Mailbox<M> {
    type Item = M;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<M>> {
        let Self { shared, stream, .. } = self.get_mut();
        stream.get_or_insert_default().poll_next(shared, cx)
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
        BorrowedStream::new(&self.shared)
    }
}

impl<M> Drop for Mailbox<M> {
    fn drop(&mut self) {
        (self.on_drop)(&self.shared);
    }
}

impl<M> fmt::Debug for Mailbox<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Mailbox({})", self.shared.subject())
    }
}
