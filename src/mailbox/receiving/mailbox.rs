//! The receiving side of a mailbox.

use std::fmt;
use std::future::poll_fn;

use super::receive::Receiving;
use super::stream::Listener;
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
    /// Lets the type do without the bounds that `Drop` would need.
    abandon: fn(&Shared<M>),
    /// Only once it has been polled as a stream.
    pub(in crate::mailbox) listener: Option<Box<Listener>>,
}

impl<M: Clone + Send + 'static> Mailbox<M> {
    pub(in crate::mailbox) fn new(shared: Arc<Shared<M>>) -> Self {
        let abandon = Shared::end_unexplained;
        Self { shared, abandon, listener: None }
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
    pub(crate) fn await_parent(&self) {
        if let Some(attempt) = context::with(|log| Some(log?.attempt)) {
            self.shared.queue.lock().tentative().parent_attempt = Some(attempt);
        }
    }

    pub(crate) fn shared(&self) -> &Arc<Shared<M>> {
        &self.shared
    }
}

impl<M> Drop for Mailbox<M> {
    fn drop(&mut self) {
        (self.abandon)(&self.shared);
    }
}

impl<M> fmt::Debug for Mailbox<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Mailbox({})", self.shared.subject())
    }
}
