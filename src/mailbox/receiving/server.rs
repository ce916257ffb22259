//! A server's hold on its mailbox, through which `serve` gets its jobs.

use std::task::{Poll, Waker};

use super::mailbox::Mailbox;
use crate::mailbox::cell::{Cell, Message, Pending, Taken};
use crate::mailbox::state::{Door, Interest, ParkedHandler, Queue, Reading, Shared, Take};
use crate::txn::tuning::tuning;
use crate::txn::{CallId, Deferred, Held, Subject, Txn, TxnLog};
use crate::util::sync::{Arc, Release};
use crate::util::wakers::Wakers;

/// A stable cell that is out with the server.
pub(crate) struct Lent<M> {
    seq: u64,
    pub(crate) cell: Cell<M>,
}

/// Where cells go back to, also once their server has gone.
pub(crate) struct Returns<M>(Arc<Shared<M>>);

impl<M: Message> Returns<M> {
    pub(crate) fn subject(&self) -> Subject {
        self.0.subject()
    }

    pub(crate) fn put_back(&self, lent: Lent<M>) {
        let mut deferred = Deferred::new();
        self.0.restore(&mut self.0.queue.lock(), lent.seq, lent.cell, None, &mut deferred);
    }

    pub(crate) fn bequest(&self) -> Bequest<M> {
        self.0.queue.lock().tentative().service.bequests += 1;
        Bequest(self.0.clone())
    }
}

/// Keeps the next server from starting, while a message of the last one may yet come back.
pub(crate) struct Bequest<M>(Arc<Shared<M>>);

impl<M> Drop for Bequest<M> {
    fn drop(&mut self) {
        let mut wakers = Wakers::default();
        let mut queue = self.0.queue.lock();
        queue.tentative().service.bequests -= 1;
        queue.receivers.wake_all(&mut wakers);
    }
}

/// Where a server takes delivery of its next job.
pub(crate) trait Inbox<M> {
    /// It is handled in a block of its own.
    fn take_message(&mut self, lent: Lent<M>);

    /// It is handled inside the asker's block.
    fn take_ask(&mut self, seq: u64, ask: Pending<M>);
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
            warm_up: tuning().server_warm_up,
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
    pub(crate) fn sign(&self, log: &mut TxnLog) {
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
            queue.receivers.filters().leave(std::mem::take(&mut self.ticket));
        }
        let has_bequests = queue.tentative.as_ref().is_some_and(|lanes| lanes.service.bequests > 0);
        if queue.has_server || has_bequests {
            // As a filter it hears of everything, and takes no wake-up from the one that serves.
            self.ticket = queue.next_seq();
            queue.receivers.filters().wait(self.ticket, 0, waker);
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

    #[inline]
    pub(crate) fn returns(&self) -> Returns<M> {
        Returns(self.shared.clone())
    }

    /// Sets an ask aside until its block has finished with the one before it.
    #[cold]
    pub(crate) fn hold(&self, seq: u64, ask: Pending<M>, call: CallId, log: &mut TxnLog) {
        let taken = Taken {
            cell: ask.cell.map(Some),
            origin: Some(ask.origin),
            taker: Some(log.txn.clone()),
        };
        self.shared.queue.lock().tentative().taken.insert(seq, taken);
        let mailbox = self.shared.clone();
        log.hold(Held { call, mailbox, seq });
    }

    /// Receives for the block of `log` its next one-way message numbered in `range`.
    #[inline(never)]
    pub(crate) fn take_one_way(
        &self,
        range: std::ops::Range<u64>,
        log: &mut TxnLog,
    ) -> Option<(u64, M)> {
        let mut deferred = Deferred::new();
        let mut queue = self.shared.queue.lock();
        let lane = &queue.tentative.as_ref()?.one_ways;
        let seq = std::iter::successors(lane.first_from(range.start), |(seq, _)| {
            lane.first_from(seq + 1)
        })
        .take_while(|(seq, _)| *seq < range.end)
        .find_map(|(seq, pending)| (pending.origin.txn.id() == log.txn.id()).then_some(seq))?;
        let Take::Original(original) = self.shared.take_for(&mut queue, seq, log, &mut deferred)
        else {
            return None;
        };
        queue.offer(&mut deferred.wakers);
        drop((queue, deferred));
        Some((seq, self.shared.copy_taken(seq, original, Some(log))))
    }

    /// Another copy of a message that the block of the running handler has taken.
    pub(crate) fn copy_of_taken(&self, seq: u64) -> Option<M> {
        let original =
            self.shared.queue.lock().tentative().taken.get_mut(seq)?.cell.message.take()?;
        Some(self.shared.copy_taken(seq, original, None))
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
            queue.receivers.filters().leave(self.ticket);
        }
    }
}
