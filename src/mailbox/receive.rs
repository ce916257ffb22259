//! The receiving side of a mailbox.

use std::fmt;
use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use super::Message;
use super::cell::{Pending, Taken};
use super::queue::{Queue, Reading};
use super::receivers::{Filter, Interest};
use super::reply::copy_for;
use super::shared::Shared;
use super::stream::Listener;
use crate::sync::Arc;
use crate::timer::Timer;
use crate::txn::wait::{Need, Waiting};
use crate::txn::{Effects, Log, Phase, Role, Wakers, context};
use crate::{Error, Result};

/// The receiving side of a mailbox. Share it to let several tasks receive; each message is
/// consumed once.
///
/// Outside a block, only stable messages are received. A block receives pending ones too, and then
/// commits with or after their senders. If it is rolled back, its messages go back where they were.
///
/// Dropping it closes the mailbox. Those who have asked get [`Error::Closed`].
pub struct Mailbox<M> {
    pub(super) shared: Arc<Shared<M>>,
    /// Lets the type do without the bounds that `Drop` would need.
    abandon: fn(&Shared<M>),
    /// Only once it has been polled as a stream.
    pub(super) listener: Option<Box<Listener>>,
}

impl<M: Clone + Send + 'static> Mailbox<M> {
    pub(super) fn new(shared: Arc<Shared<M>>) -> Self {
        let abandon = Shared::end_unexplained;
        Self { shared, abandon, listener: None }
    }

    /// Waits for the next message.
    ///
    /// # Errors
    ///
    /// [`Error::Closed`] once no [`Addr`](crate::Addr) is left, and no message can still arrive
    /// through another block's commit or rollback.
    ///
    /// # Dropping the future
    ///
    /// Loses and reorders nothing, so it is safe in `select!`.
    pub async fn receive(&self) -> Result<M> {
        let mut receiving = Receiving::new(&self.shared);
        poll_fn(move |cx| receiving.poll(cx)).await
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
        let mut receiving = Receiving::new(&self.shared);
        poll_fn(move |cx| receiving.poll_filtered(&wanted, cx)).await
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

/// What came of trying to take a cell for a block.
pub(super) enum Take<M> {
    Message(M),
    /// Its sender is another block, so the caller must lock the graph first.
    NeedsGraph,
    /// It has been annihilated.
    Nothing,
}

impl<M: Message> Shared<M> {
    /// Moves the cell numbered `seq` to those that the block of `log` has taken.
    pub(super) fn take_for(
        self: &Arc<Self>,
        queue: &mut Queue<M>,
        seq: u64,
        log: &mut Log,
        fx: &mut Effects,
    ) -> Take<M> {
        let mut sender = None;
        let message = match (queue.stable.get(seq), queue.pending(seq)) {
            (Some(cell), _) => copy_for(log, &cell.message),
            (None, None) => return Take::Nothing,
            (None, Some(Pending { cell, origin })) => {
                if origin.txn.id() == log.txn.id() {
                    log.scopes.note_use(origin.scope, || self.subject());
                } else if origin.txn.phase() != Phase::Committed {
                    if !fx.holds_graph() {
                        return Take::NeedsGraph;
                    }
                    if !origin.bind(log, fx) {
                        let annihilated = queue.remove_pending(seq);
                        fx.later(move || drop(annihilated));
                        queue.offer(&mut fx.wakers);
                        return Take::Nothing;
                    }
                    sender = Some(origin.txn.clone());
                }
                copy_for(log, &cell.message)
            }
        };
        let stable = queue.stable.remove(seq).map(|cell| (cell, None));
        let found = stable.or_else(|| queue.remove_pending(seq).map(|p| (p.cell, Some(p.origin))));
        if let Some((cell, origin)) = found {
            let taker = log.handle();
            queue.tentative().taken.insert(seq, Taken { cell, origin, taker });
            log.note_mail(self.clone(), seq, Role::Received(sender));
        }
        Take::Message(message)
    }
}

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

    #[inline]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<M>> {
        context::with(|log| match log {
            None => self.poll_outside(cx),
            Some(log) => self.poll_in(log, cx),
        })
    }

    #[inline]
    fn poll_outside(&mut self, cx: &mut Context<'_>) -> Poll<Result<M>> {
        let budget = ready!(tokio::task::coop::poll_proceed(cx));
        let mut wakers = Wakers::default();
        let mut queue = self.shared.queue.lock();
        queue.note_reading(Reading::Outside);
        let result = match queue.stable.pop_first() {
            Some((_, cell)) => Ok(cell),
            None if queue.is_exhausted(None) => Err(Error::Closed),
            None => {
                queue.wait(&mut self.ticket, Interest::Outside, cx.waker());
                return Poll::Pending;
            }
        };
        self.leave(&mut queue, &mut wakers);
        drop(queue);
        budget.made_progress();
        Poll::Ready(result.map(|cell| cell.message))
    }

    fn poll_in(&mut self, log: &mut Log, cx: &mut Context<'_>) -> Poll<Result<M>> {
        ready!(log.poll_proceed(cx));
        let mut fx = Effects::new();
        let mut queue = self.shared.queue.lock();
        queue.note_reading(Reading::InBlocks);
        let result = loop {
            let Some((seq, _)) = queue.next_for(Interest::Block, 0) else {
                if queue.is_exhausted(Some(log.txn.id())) {
                    break Err(Error::Closed);
                }
                queue.wait(&mut self.ticket, Interest::Block, cx.waker());
                drop((queue, fx));
                return self.park(log, cx);
            };
            match self.shared.take_for(&mut queue, seq, log, &mut fx) {
                Take::Message(message) => break Ok(message),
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
        Poll::Ready(result)
    }

    fn poll_filtered(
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
            None => ready!(tokio::task::coop::poll_proceed(cx)).made_progress(),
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
                    None => queue.stable.remove(seq)?.message,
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

    fn park<T>(&mut self, log: &mut Log, cx: &mut Context<'_>) -> Poll<T> {
        self.waiting.note(log, Need::Message, || self.shared.clone());
        if log.flags.sent_to_server {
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
        Poll::Pending
    }
}

impl<M> Receiving<'_, M> {
    /// Returns whether it had been woken.
    #[inline]
    fn leave(&mut self, queue: &mut Queue<M>, wakers: &mut Wakers) -> bool {
        let woken = match std::mem::take(&mut self.ticket) {
            0 => false,
            ticket if self.is_filter => {
                let filter = queue.receivers.filters().remove(ticket);
                filter.is_some_and(|filter| filter.waker.is_none())
            }
            ticket => !queue.receivers.leave(ticket),
        };
        queue.offer(wakers);
        woken
    }
}

impl<M> Drop for Receiving<'_, M> {
    #[inline]
    fn drop(&mut self) {
        if self.ticket != 0 {
            let mut wakers = Wakers::default();
            let shared = self.shared;
            if self.leave(&mut shared.queue.lock(), &mut wakers) {
                context::with(|log| log.map(|log| log.flags.had_mail = true));
            }
        }
    }
}
