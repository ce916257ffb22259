//! The mailbox's side of `serve`: handing out jobs, and taking back those that did not commit.

use std::task::{Poll, Waker};

use super::mailbox::Mailbox;
use crate::mailbox::cell::{Cell, Message, Pending, Taken};
use crate::mailbox::state::{Interest, OpenState, ParkedHandler, Queue, ReadMode, Shared, Take};
use crate::txn::tuning::tuning;
use crate::txn::{CallId, Deferred, Held, Subject, Txn, TxnLog};
use crate::util::sync::{Arc, Release};
use crate::util::wakers::Wakers;

/// A stable cell that the server is handling, and that may be put back under its old number.
pub(crate) struct InFlight<M> {
    seq: u64,
    pub(crate) cell: Cell<M>,
}

/// Puts in-flight cells back, even after their server has been dropped.
pub(crate) struct PutBackHandle<M>(Arc<Shared<M>>);

impl<M: Message> PutBackHandle<M> {
    pub(crate) fn subject(&self) -> Subject {
        self.0.subject()
    }

    pub(crate) fn put_back(&self, in_flight: InFlight<M>) {
        let mut deferred = Deferred::new();
        self.0.restore(
            &mut self.0.queue.lock(),
            in_flight.seq,
            in_flight.cell,
            None,
            &mut deferred,
        );
    }

    /// Holds the next server back until the guard is dropped.
    pub(crate) fn handover_guard(&self) -> HandoverGuard<M> {
        self.0.queue.lock().lanes().server.handover_guards += 1;
        HandoverGuard(self.0.clone())
    }
}

/// Keeps the next server from starting while a message of the last one may yet be put back.
pub(crate) struct HandoverGuard<M>(Arc<Shared<M>>);

impl<M> Drop for HandoverGuard<M> {
    fn drop(&mut self) {
        let mut wakers = Wakers::default();
        let mut queue = self.0.queue.lock();
        queue.lanes().server.handover_guards -= 1;
        queue.receivers.wake_all(&mut wakers);
    }
}

/// Receives a server's next job, under the mailbox's lock.
pub(crate) trait JobSlot<M> {
    /// Accepts a stable message, to be handled in a block of its own.
    fn accept_message(&mut self, in_flight: InFlight<M>);

    /// Accepts a pending ask, to be handled inside the asker's block.
    fn accept_ask(&mut self, seq: u64, ask: Pending<M>);
}

/// The exclusive right to serve a mailbox. A second server waits until the first is dropped.
pub(crate) struct Server<'a, M> {
    shared: &'a Arc<Shared<M>>,
    /// Zero while the server is not queued among the receivers.
    ticket: u64,
    /// This server has got the right, and no longer waits for another.
    is_serving: bool,
    /// The mailbox shows this server's handler as parked.
    has_parked: bool,
    /// How many more jobs the server does before it keeps its buffers while idle.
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

    /// Whether the server has been busy enough to keep its buffers while idle.
    #[inline]
    pub(crate) fn is_warm(&self) -> bool {
        self.warm_up == 0
    }

    pub(crate) fn subject(&self) -> Subject {
        self.shared.subject()
    }

    /// Notes in `log` that its block is a handler of this mailbox, so that call cycles are
    /// detected.
    pub(crate) fn mark_as_handler(&self, log: &mut TxnLog) {
        log.calls.serve_as(self.shared.address(), self.subject());
    }

    /// Gives the next job to `slot`, which must run no user code. Gives false once the mailbox has
    /// closed. `has_in_flight` says whether the server still holds earlier cells.
    #[inline(always)]
    pub(crate) fn poll_job(
        &mut self,
        has_in_flight: bool,
        slot: &mut impl JobSlot<M>,
        waker: &Waker,
    ) -> Poll<bool> {
        let mut wakers = Wakers::default();
        let mut queue = self.shared.queue.lock();
        if !self.is_serving && !self.try_begin(&mut queue, waker, &mut wakers) {
            return Poll::Pending;
        }
        self.unpark(&mut queue);
        let had_in_flight = std::mem::replace(&mut queue.has_in_flight, false);
        let job = queue.next_job();
        let is_over = job.is_none() && queue.is_exhausted(None);
        queue.has_in_flight = has_in_flight;
        if let Some(seq) = job {
            self.warm_up = self.warm_up.saturating_sub(1);
            if let Some(cell) = queue.stable.remove(seq) {
                queue.has_in_flight = true;
                slot.accept_message(InFlight { seq, cell });
            } else if let Some(ask) = queue.remove_pending(seq) {
                slot.accept_ask(seq, ask);
            }
        }
        if job.is_some()
            || is_over
            || had_in_flight && queue.open_state != OpenState::Open && !has_in_flight
        {
            queue.receivers.leave(std::mem::take(&mut self.ticket));
            queue.wake_waiters(&mut wakers);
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

    /// Becomes the mailbox's server, or queues until the present one has gone.
    #[cold]
    fn try_begin(&mut self, queue: &mut Queue<M>, waker: &Waker, wakers: &mut Wakers) -> bool {
        if self.ticket != 0 {
            queue.receivers.filters().leave(std::mem::take(&mut self.ticket));
        }
        let awaits_handover =
            queue.lanes.as_ref().is_some_and(|lanes| lanes.server.handover_guards > 0);
        if queue.has_server || awaits_handover {
            // Queued as a filter, which every change wakes, so that it takes no wake-up from the
            // running server.
            self.ticket = queue.next_seq();
            queue.receivers.filters().wait(self.ticket, 0, waker);
            return false;
        }
        (self.is_serving, queue.has_server, queue.read_mode) = (true, true, ReadMode::Served);
        queue.room.iter_mut().for_each(|room| room.wake_all(wakers));
        true
    }

    /// Whether `park` has been called for the current handler.
    pub(crate) fn has_parked(&self) -> bool {
        self.has_parked
    }

    /// Records the parked handler, so that waiters can find what blocks them. Returns whether any
    /// wait already.
    pub(crate) fn park(&mut self, txn: &Arc<Txn>, message: Option<&InFlight<M>>) -> bool {
        self.has_parked = true;
        let mut queue = self.shared.queue.lock();
        queue.lanes().server.parked = Some(ParkedHandler {
            txn: txn.clone(),
            message_from: message.map(|in_flight| in_flight.cell.task),
        });
        self.shared.handler_parked.store(true, Release);
        !queue.lanes().asks.is_empty() || queue.room.as_ref().is_some_and(|room| room.has_waiters())
    }

    #[inline]
    pub(crate) fn put_back_handle(&self) -> PutBackHandle<M> {
        PutBackHandle(self.shared.clone())
    }

    /// Sets an ask aside until its block has finished with the ask before it.
    #[cold]
    pub(crate) fn hold(&self, seq: u64, ask: Pending<M>, call: CallId, log: &mut TxnLog) {
        let taken = Taken {
            cell: ask.cell.map(Some),
            origin: Some(ask.origin),
            taker: Some(log.txn.clone()),
        };
        self.shared.queue.lock().lanes().taken.insert(seq, taken);
        let mailbox = self.shared.clone();
        log.hold(Held { call, mailbox, seq });
    }

    /// Receives, for the block of `log`, that block's own next one-way message numbered in `range`.
    #[inline(never)]
    pub(crate) fn take_one_way(
        &self,
        range: std::ops::Range<u64>,
        log: &mut TxnLog,
    ) -> Option<(u64, M)> {
        let mut deferred = Deferred::new();
        let mut queue = self.shared.queue.lock();
        let lane = &queue.lanes.as_ref()?.one_ways;
        let seq = std::iter::successors(lane.first_from(range.start), |(seq, _)| {
            lane.first_from(seq + 1)
        })
        .take_while(|(seq, _)| *seq < range.end)
        .find_map(|(seq, pending)| (pending.origin.txn.id() == log.txn.id()).then_some(seq))?;
        let Take::Original(original) = self.shared.take_for(&mut queue, seq, log, &mut deferred)
        else {
            return None;
        };
        queue.wake_waiters(&mut deferred.wakers);
        drop((queue, deferred));
        Some((seq, self.shared.copy_taken(seq, original, Some(log))))
    }

    /// Clones once more a message that the running handler's block has taken.
    pub(crate) fn copy_of_taken(&self, seq: u64) -> Option<M> {
        let original = self.shared.queue.lock().lanes().taken.get_mut(seq)?.cell.message.take()?;
        Some(self.shared.copy_taken(seq, original, None))
    }
}

impl<M> Server<'_, M> {
    #[inline]
    fn unpark(&mut self, queue: &mut Queue<M>) {
        if std::mem::take(&mut self.has_parked) {
            queue.lanes().server.parked = None;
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
            (queue.has_server, queue.has_in_flight) = (false, false);
            queue.receivers.wake_all(&mut wakers);
            // The askers have relied on a server, and must now check whether anyone will receive
            // their requests.
            let asks = queue.lanes.iter().flat_map(|lanes| lanes.asks.values());
            let askers: Vec<_> = asks.filter_map(|ask| ask.cell.asker.clone()).collect();
            drop(queue);
            askers.iter().for_each(|asker| asker.wake());
        } else if self.ticket != 0 {
            queue.receivers.filters().leave(self.ticket);
        }
    }
}
