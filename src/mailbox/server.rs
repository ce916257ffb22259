//! What `serve` needs of a mailbox: the next job, and a record of the handler that holds it up.

use std::task::{Poll, Waker};

use tokio::task;

use super::cell::{Cell, Pending, Taken};
use super::queue::{Door, Queue, Reading, Tentative};
use super::receivers::{Filter, Interest};
use super::shared::Shared;
use super::take::Take;
use super::{Mailbox, Message};
use crate::seq_map::SeqMap;
use crate::sync::{Arc, Release};
use crate::txn::wait::{Blocker, Until};
use crate::txn::{CallId, Effects, Held, Log, Subject, Txn, Wakers};

/// A server that has had fewer jobs than this may be one of very many, so it frees its buffers
/// whenever it runs out of work. A busier one keeps them, and allocates nothing.
const WARM_UP: u8 = 32;

/// A stable cell that is out with the server.
pub(crate) struct Lent<M> {
    seq: u64,
    pub(crate) cell: Cell<M>,
}

/// Where a server takes delivery of its next job.
pub(crate) trait Inbox<M> {
    /// It is handled in a block of its own.
    fn take_message(&mut self, lent: Lent<M>);

    /// It is handled inside the asker's block.
    fn take_ask(&mut self, seq: u64, ask: Pending<M>);
}

struct ParkedHandler {
    txn: Arc<Txn>,
    message_from: MessageFrom,
}

/// The task that sent the stable message which a handler has, or `None` if it has an ask.
type MessageFrom = Option<Option<task::Id>>;

/// The state of a server that those who wait for it need to see.
#[derive(Default)]
pub(super) struct Service {
    parked: Option<ParkedHandler>,
    /// The ask for which a handler has given way, and the sender of that handler's message.
    favoured: Option<(u64, MessageFrom)>,
}

impl<M> Tentative<M> {
    /// Whether handling the ask numbered `seq` would put something from `task` ahead of that task's
    /// earlier messages. An ask takes its block's one-way messages along, whoever has sent those.
    fn speaks_for(&self, seq: u64, task: Option<task::Id>) -> bool {
        self.asks.get(seq).is_some_and(|ask| {
            let mut earlier = self.one_ways.iter().take_while(|(earlier, _)| *earlier < seq);
            let is_carried = |other: &Pending<M>| other.origin.txn.id() == ask.origin.txn.id();
            ask.cell.task == task
                || earlier.any(|(_, other)| other.cell.task == task && is_carried(other))
        })
    }

    /// The handler that keeps the server from the ask numbered `ask`, or from making room.
    pub(super) fn blocker(&self, ask: Option<u64>) -> Option<Blocker> {
        let ParkedHandler { txn, message_from } = self.service.parked.as_ref()?;
        Some(Blocker {
            txn: txn.clone(),
            until: if message_from.is_some() { Until::Finished } else { Until::Ended },
            // An ask may not overtake its own sender's message.
            can_yield: ask.zip(*message_from).is_none_or(|(ask, task)| !self.speaks_for(ask, task)),
        })
    }
}

impl Service {
    pub(super) fn favour(&mut self, ask: u64) {
        if let Some(parked) = &self.parked {
            self.favoured = Some((ask, parked.message_from));
        }
    }
}

impl<M> Queue<M> {
    #[inline]
    pub(super) fn note_reading(&mut self, reading: Reading) {
        if !self.has_server {
            self.reading = reading;
        }
    }

    /// For a server that has found no job.
    #[cold]
    fn free_buffers(&mut self) {
        self.stable = SeqMap::default();
        self.tentative.take_if(|lanes| {
            lanes.one_ways.is_empty() && lanes.taken.is_empty() && lanes.poison.is_none()
        });
    }

    /// The cell to serve next: the oldest, unless an ask has been put ahead of it.
    #[inline(always)]
    fn next_job(&mut self) -> Option<u64> {
        let first_stable = self.stable.first().map(|(seq, _)| seq);
        let Some(lanes) = &self.tentative else {
            return first_stable;
        };
        match (first_stable, lanes.asks.first(), lanes.service.favoured) {
            (_, _, Some(_)) => {
                self.favoured_job().or_else(|| Some(self.next_for(Interest::Server, 0)?.0))
            }
            (Some(stable), Some((ask, _)), None) => Some(stable.min(ask)),
            (stable, ask, None) => stable.or(ask.map(|(seq, _)| seq)),
        }
    }

    #[cold]
    fn favoured_job(&mut self) -> Option<u64> {
        let lanes = self.tentative.as_mut()?;
        let (favoured, displaced) = lanes.service.favoured?;
        let Some(ask) = lanes.asks.get(favoured) else {
            lanes.service.favoured = None;
            return None;
        };
        // Its sender's earlier cells come with it, unless one of them is what gave way:
        // then the cycle could not be broken in any other way.
        let task = ask.cell.task;
        let goes_first =
            |cell: &Cell<M>| Some(cell.task) != displaced && lanes.speaks_for(favoured, cell.task);
        let mut messages = self.stable.iter().take_while(|(seq, _)| *seq < favoured);
        let mut asks = lanes.asks.iter().map(|(seq, ask)| (seq, &ask.cell));
        let message = messages.find(|(_, cell)| goes_first(cell));
        let firsts = message.into_iter().chain(asks.find(|(_, cell)| cell.task == task));
        firsts.map(|(seq, _)| seq).min()
    }
}

/// A server's hold on its mailbox. A second one waits until the first is dropped.
pub(crate) struct Server<'a, M> {
    shared: &'a Arc<Shared<M>>,
    ticket: u64,
    is_serving: bool,
    has_parked: bool,
    /// How many more jobs it does before it keeps its buffers while it waits.
    warm_up: u8,
}

impl<'a, M: Message> Server<'a, M> {
    pub(crate) fn new(mailbox: &'a Mailbox<M>) -> Self {
        Self {
            shared: &mailbox.shared,
            ticket: 0,
            is_serving: false,
            has_parked: false,
            warm_up: WARM_UP,
        }
    }

    #[inline]
    pub(crate) fn is_warm(&self) -> bool {
        self.warm_up == 0
    }

    pub(crate) fn subject(&self) -> Subject {
        self.shared.subject()
    }

    /// Notes in the log of a stable message's block that the block keeps this server busy.
    pub(crate) fn sign(&self, log: &mut Log) {
        log.calls.serve_as(self.shared.address(), self.subject());
    }

    /// Puts the next job in `inbox`, which must run no user code. Gives false once the mailbox has
    /// closed. `has_lent` says whether the server still holds cells.
    #[inline(always)]
    pub(crate) fn poll_job(
        &mut self,
        has_lent: bool,
        inbox: &mut impl Inbox<M>,
        waker: &Waker,
    ) -> Poll<bool> {
        let mut wakers = Wakers::default();
        let mut queue = self.shared.queue.lock();
        if !self.is_serving && !self.try_begin(&mut queue, waker, &mut wakers) {
            return Poll::Pending;
        }
        self.unpark(&mut queue);
        let had_lent = std::mem::replace(&mut queue.has_lent, false);
        let job = queue.next_job();
        let is_over = job.is_none() && queue.is_exhausted(None);
        queue.has_lent = has_lent;
        if let Some(seq) = job {
            self.warm_up = self.warm_up.saturating_sub(1);
            if let Some(cell) = queue.stable.remove(seq) {
                queue.has_lent = true;
                inbox.take_message(Lent { seq, cell });
            } else if let Some(ask) = queue.remove_pending(seq) {
                inbox.take_ask(seq, ask);
            }
        }
        if job.is_some() || is_over || had_lent && queue.door != Door::Open && !has_lent {
            queue.receivers.leave(std::mem::take(&mut self.ticket));
            queue.offer(&mut wakers);
        }
        if job.is_some() || is_over {
            return Poll::Ready(!is_over);
        }
        if !self.is_warm() {
            queue.free_buffers();
        }
        queue.wait(&mut self.ticket, Interest::Server, waker);
        Poll::Pending
    }

    #[cold]
    fn try_begin(&mut self, queue: &mut Queue<M>, waker: &Waker, wakers: &mut Wakers) -> bool {
        if self.ticket != 0 {
            queue.receivers.filters().remove(std::mem::take(&mut self.ticket));
        }
        if queue.has_server {
            // As a filter it hears of everything, and takes no wake-up from the one that serves.
            self.ticket = queue.next_seq();
            let (cursor, waker) = (0, Some(waker.clone()));
            queue.receivers.filters().insert(self.ticket, Filter { cursor, waker });
            return false;
        }
        (self.is_serving, queue.has_server, queue.reading) = (true, true, Reading::Served);
        queue.room.iter_mut().for_each(|room| room.wake_all(wakers));
        true
    }

    /// Whether waiters have been shown the handler that holds the server up.
    pub(crate) fn has_parked(&self) -> bool {
        self.has_parked
    }

    /// Shows waiters the handler that holds the server up. Returns whether there are any already.
    pub(crate) fn park(&mut self, txn: &Arc<Txn>, message: Option<&Lent<M>>) -> bool {
        self.has_parked = true;
        let mut queue = self.shared.queue.lock();
        queue.tentative().service.parked = Some(ParkedHandler {
            txn: txn.clone(),
            message_from: message.map(|lent| lent.cell.task),
        });
        self.shared.handler_parked.store(true, Release);
        !queue.tentative().asks.is_empty()
            || queue.room.as_ref().is_some_and(|room| room.has_waiters())
    }

    pub(crate) fn put_back(&self, lent: Lent<M>) {
        let mut fx = Effects::new();
        self.shared.restore(&mut self.shared.queue.lock(), lent.seq, lent.cell, None, &mut fx);
    }

    /// Sets an ask aside until its block has finished with the one before it.
    #[cold]
    pub(crate) fn hold(&self, seq: u64, ask: Pending<M>, call: CallId, log: &mut Log) {
        let taken = Taken { cell: ask.cell, origin: Some(ask.origin), taker: log.txn.clone() };
        self.shared.queue.lock().tentative().taken.insert(seq, taken);
        let mailbox = self.shared.clone();
        log.hold(Held { call, mailbox, seq });
    }

    /// Receives for the block of `log` its next one-way message numbered in `range`.
    #[inline(never)]
    pub(crate) fn take_one_way(
        &self,
        range: std::ops::Range<u64>,
        log: &mut Log,
    ) -> Option<(u64, M)> {
        let mut fx = Effects::new();
        let mut queue = self.shared.queue.lock();
        let lane = &queue.tentative.as_ref()?.one_ways;
        let seq = std::iter::successors(lane.first_from(range.start), |(seq, _)| {
            lane.first_from(seq + 1)
        })
        .take_while(|(seq, _)| *seq < range.end)
        .find_map(|(seq, pending)| (pending.origin.txn.id() == log.txn.id()).then_some(seq))?;
        let taken = self.shared.take_for(&mut queue, seq, log, &mut fx);
        queue.offer(&mut fx.wakers);
        match taken {
            Take::Message(message) => Some((seq, message)),
            Take::NeedsGraph | Take::Nothing => None,
        }
    }

    pub(crate) fn copy_of_taken(&self, seq: u64) -> Option<M> {
        let mut queue = self.shared.queue.lock();
        Some(queue.tentative().taken.get(seq)?.cell.message.clone())
    }
}

impl<M> Server<'_, M> {
    #[inline]
    fn unpark(&mut self, queue: &mut Queue<M>) {
        if std::mem::take(&mut self.has_parked) {
            queue.tentative().service.parked = None;
            self.shared.handler_parked.store(false, Release);
        }
    }
}

impl<M> Drop for Server<'_, M> {
    fn drop(&mut self) {
        let mut wakers = Wakers::default();
        let mut queue = self.shared.queue.lock();
        if self.is_serving {
            self.unpark(&mut queue);
            queue.receivers.leave(self.ticket);
            (queue.has_server, queue.has_lent) = (false, false);
            queue.receivers.wake_all(&mut wakers);
            // They have counted on a server, and must now watch whether anyone will receive them.
            let asks = queue.tentative.iter().flat_map(|lanes| lanes.asks.values());
            let askers: Vec<_> = asks.filter_map(|ask| ask.cell.asker.clone()).collect();
            drop(queue);
            askers.iter().for_each(|asker| asker.wake());
        } else if self.ticket != 0 {
            queue.receivers.filters().remove(self.ticket);
        }
    }
}
