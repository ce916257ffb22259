//! The shared body of a mailbox, and how it answers the engine.

use std::mem::ManuallyDrop;

use super::life::Status;
use super::queue::{Door, Queue, Reading};
use crate::Error;
use crate::mailbox::cell::{Cell, Message, Origin, Pending, Taken};
use crate::mailbox::dead_letter;
use crate::txn::{Deferred, Event, Name, Notifiable, Subject, Throttled, Txn};
use crate::util::sync::{Arc, AtomicBool, AtomicUsize, Mutex, Release};
use crate::util::wakers::Wakers;

pub(crate) struct Shared<M> {
    pub(in crate::mailbox) queue: Mutex<Queue<M>>,
    pub(in crate::mailbox) addrs: AtomicUsize,
    /// Copies of what the lock guards, for `may_be_blocked`.
    pub(super) closing: AtomicBool,
    pub(in crate::mailbox) handler_parked: AtomicBool,
    pub(super) is_throttled: AtomicBool,
    /// Its messages are copies of what a store keeps, so none is a dead letter.
    pub(in crate::mailbox) is_quiet: bool,
    pub(in crate::mailbox) status: Status,
    pub(in crate::mailbox) name: Name,
}

impl<M> Shared<M> {
    pub(in crate::mailbox) fn new(name: Name, capacity: Option<usize>) -> Self {
        Self {
            queue: Mutex::new(Queue::new(capacity)),
            addrs: AtomicUsize::new(1),
            closing: AtomicBool::new(false),
            handler_parked: AtomicBool::new(false),
            is_throttled: AtomicBool::new(false),
            is_quiet: false,
            status: Status::new(),
            name,
        }
    }

    pub(in crate::mailbox) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    pub(crate) fn subject(&self) -> Subject {
        Subject::Mailbox(self.name.clone())
    }

    /// Refuses further sends. Receivers get `Closed` once they have taken what is left.
    pub(crate) fn close(&self) {
        let mut wakers = Wakers::default();
        let mut queue = self.queue.lock();
        if queue.door == Door::Open {
            queue.door = Door::Closing;
            self.closing.store(true, Release);
            queue.wake_all(&mut wakers);
        }
    }
}

impl<M: Message> Shared<M> {
    /// Turns away every cell, now that nobody will receive. Pending one-way messages stay until
    /// their senders finish, since only those that commit are dead letters.
    pub(in crate::mailbox) fn abandon(&self) {
        let mut deferred = Deferred::new();
        let mut queue = self.queue.lock();
        queue.door = Door::Gone;
        queue.wake_all(&mut deferred.wakers);
        while let Some(cell) = queue.stable.pop_first() {
            self.turn_away(cell, Error::Closed, &mut deferred);
        }
        while let Some((seq, _)) = queue.tentative.as_ref().and_then(|lanes| lanes.asks.first()) {
            if let Some(ask) = queue.remove_pending(seq) {
                self.turn_away(ask.cell, Error::Closed, &mut deferred);
            }
        }
    }

    pub(in crate::mailbox) fn turn_away(
        &self,
        cell: Cell<M>,
        cause: Error,
        deferred: &mut Deferred,
    ) {
        match self.is_quiet {
            true => deferred.later(move || drop(cell)),
            false => {
                let subject = self.subject();
                deferred.later(move || dead_letter::reject(cell, &subject, cause));
            }
        }
    }

    /// Returns a cell to its place in the queue, if there is still anyone to receive it.
    pub(in crate::mailbox) fn restore(
        &self,
        queue: &mut Queue<M>,
        seq: u64,
        cell: Cell<M>,
        origin: Option<Origin>,
        deferred: &mut Deferred,
    ) {
        if queue.door == Door::Gone && origin.as_ref().is_none_or(|origin| origin.call.is_some()) {
            self.turn_away(cell, Error::Closed, deferred);
        } else {
            queue.insert(seq, cell, origin);
            queue.show(seq, &mut deferred.wakers);
        }
    }
}

impl<M: Message> Shared<M> {
    /// Returns the reference to the sender that the cell held.
    #[inline(always)]
    fn stabilize(&self, seq: u64, deferred: &mut Deferred) -> Option<Arc<Txn>> {
        let mut queue = self.queue.lock();
        if queue.door != Door::Gone
            && let Some(Pending { cell, origin }) = queue.remove_pending(seq)
        {
            let sender = ManuallyDrop::new(origin.txn);
            queue.stable.insert(seq, cell);
            queue.show(seq, &mut deferred.wakers);
            return Some(ManuallyDrop::into_inner(sender));
        }
        self.stabilize_unqueued(&mut queue, seq, deferred)
    }

    #[inline(never)]
    fn stabilize_unqueued(
        &self,
        queue: &mut Queue<M>,
        seq: u64,
        deferred: &mut Deferred,
    ) -> Option<Arc<Txn>> {
        if let Some(taken) = queue.tentative.as_mut()?.taken.get_mut(seq) {
            if taken.taker.is_none() {
                // The end of a peek shows the cell to nobody.
                queue.receivers.show_filters(seq, &mut deferred.wakers);
            }
            return Some(taken.origin.take()?.txn);
        }
        match queue.remove_pending(seq) {
            Some(Pending { cell, .. }) => self.turn_away(cell, Error::Closed, deferred),
            None => self.settle_condemned(queue, seq, true, deferred),
        }
        None
    }

    /// Returns the reference to the receiver that the cell held.
    #[inline(always)]
    fn consume(&self, seq: u64, deferred: &mut Deferred) -> Option<Arc<Txn>> {
        let mut queue = self.queue.lock();
        let taken = ManuallyDrop::new(queue.remove_taken(seq)?);
        queue.offer(&mut deferred.wakers);
        drop(queue);
        let Taken { cell, origin, taker } = ManuallyDrop::into_inner(taken);
        let Cell { message, asker, history, .. } = cell;
        deferred.discard(message);
        if asker.is_some() || history.is_some() || origin.is_some() {
            deferred.discard((asker, history, origin));
        }
        taker
    }

    #[inline(never)]
    fn put_back(&self, seq: u64, failed: bool, deferred: &mut Deferred) {
        let mut queue = self.queue.lock();
        if let Some(mut taken) = queue.remove_taken(seq)
            && let Some(cell) = taken.cell.take()
        {
            self.restore(&mut queue, seq, cell, taken.origin, deferred);
            if failed {
                self.suspect(&mut queue, seq);
            }
        }
    }

    #[inline(never)]
    fn annihilate(&self, seq: u64, deferred: &mut Deferred) {
        let mut queue = self.queue.lock();
        self.settle_condemned(&mut queue, seq, false, deferred);
        let queued = queue.remove_pending(seq).map(|pending| pending.cell.map(Some));
        if let Some(cell) = queued.or_else(|| Some(queue.remove_taken(seq)?.cell)) {
            queue.offer(&mut deferred.wakers);
            // Only after the whole cascade, or a reply in it might seem to be the last one left.
            deferred.later(move || drop(cell));
        }
    }
}

impl<M: Message> Notifiable for Shared<M> {
    fn notify(&self, seq: u64, event: Event, deferred: &mut Deferred) -> Option<Arc<Txn>> {
        match event {
            Event::Stable => return self.stabilize(seq, deferred),
            Event::Consumed => return self.consume(seq, deferred),
            Event::PutBack { failed } => self.put_back(seq, failed, deferred),
            Event::Annihilated => self.annihilate(seq, deferred),
            Event::KeptIdle | Event::KeptLive => {}
        }
        None
    }

    fn as_throttled(&self) -> Option<&dyn Throttled> {
        Some(self)
    }

    fn withheld(&self, seq: u64) -> Option<Subject> {
        let queue = self.queue.lock();
        let queued = queue.tentative.as_ref()?.one_ways.get(seq).is_some();
        (queued && queue.reading == Reading::Served).then(|| Self::subject(self))
    }
}
