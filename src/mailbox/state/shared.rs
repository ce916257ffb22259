//! The shared body of a mailbox, and how it answers the engine.

use std::mem::ManuallyDrop;

use super::life::Status;
use super::queue::{Door, Queue, Reading};
use crate::Error;
use crate::mailbox::cell::{Cell, Message, Origin, Pending, Taken};
use crate::mailbox::dead_letter;
use crate::sync::{Arc, AtomicBool, AtomicUsize, Mutex, Release};
use crate::txn::{Effects, Event, Name, Notifiable, Subject, Throttled, Txn};
use crate::wakers::Wakers;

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
        let mut fx = Effects::new();
        let mut queue = self.queue.lock();
        queue.door = Door::Gone;
        queue.wake_all(&mut fx.wakers);
        while let Some(cell) = queue.stable.pop_first() {
            self.turn_away(cell, Error::Closed, &mut fx);
        }
        while let Some((seq, _)) = queue.tentative.as_ref().and_then(|lanes| lanes.asks.first()) {
            if let Some(ask) = queue.remove_pending(seq) {
                self.turn_away(ask.cell, Error::Closed, &mut fx);
            }
        }
    }

    pub(in crate::mailbox) fn turn_away(&self, cell: Cell<M>, cause: Error, fx: &mut Effects) {
        match self.is_quiet {
            true => fx.later(move || drop(cell)),
            false => {
                let subject = self.subject();
                fx.later(move || dead_letter::reject(cell, &subject, cause));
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
        fx: &mut Effects,
    ) {
        if queue.door == Door::Gone && origin.as_ref().is_none_or(|origin| origin.call.is_some()) {
            self.turn_away(cell, Error::Closed, fx);
        } else {
            queue.insert(seq, cell, origin);
            queue.show(seq, &mut fx.wakers);
        }
    }
}

impl<M: Message> Shared<M> {
    /// Returns the reference to the sender that the cell held.
    #[inline(always)]
    fn stabilize(&self, seq: u64, fx: &mut Effects) -> Option<Arc<Txn>> {
        let mut queue = self.queue.lock();
        if queue.door != Door::Gone
            && let Some(Pending { cell, origin }) = queue.remove_pending(seq)
        {
            let sender = ManuallyDrop::new(origin.txn);
            queue.stable.insert(seq, cell);
            queue.show(seq, &mut fx.wakers);
            return Some(ManuallyDrop::into_inner(sender));
        }
        self.stabilize_unqueued(&mut queue, seq, fx)
    }

    #[inline(never)]
    fn stabilize_unqueued(
        &self,
        queue: &mut Queue<M>,
        seq: u64,
        fx: &mut Effects,
    ) -> Option<Arc<Txn>> {
        if let Some(taken) = queue.tentative.as_mut()?.taken.get_mut(seq) {
            if taken.taker.is_none() {
                // The end of a peek shows the cell to nobody.
                queue.receivers.show_filters(seq, &mut fx.wakers);
            }
            return Some(taken.origin.take()?.txn);
        }
        match queue.remove_pending(seq) {
            Some(Pending { cell, .. }) => self.turn_away(cell, Error::Closed, fx),
            None => self.settle_condemned(queue, seq, true, fx),
        }
        None
    }

    /// Returns the reference to the receiver that the cell held.
    #[inline(always)]
    fn consume(&self, seq: u64, fx: &mut Effects) -> Option<Arc<Txn>> {
        let mut queue = self.queue.lock();
        let taken = ManuallyDrop::new(queue.remove_taken(seq)?);
        queue.offer(&mut fx.wakers);
        drop(queue);
        let Taken { cell, origin, taker } = ManuallyDrop::into_inner(taken);
        let Cell { message, asker, history, .. } = cell;
        fx.discard(message);
        if asker.is_some() || history.is_some() || origin.is_some() {
            fx.discard((asker, history, origin));
        }
        taker
    }

    #[inline(never)]
    fn put_back(&self, seq: u64, failed: bool, fx: &mut Effects) {
        let mut queue = self.queue.lock();
        if let Some(mut taken) = queue.remove_taken(seq)
            && let Some(cell) = taken.cell.take()
        {
            self.restore(&mut queue, seq, cell, taken.origin, fx);
            if failed {
                self.suspect(&mut queue, seq);
            }
        }
    }

    #[inline(never)]
    fn annihilate(&self, seq: u64, fx: &mut Effects) {
        let mut queue = self.queue.lock();
        self.settle_condemned(&mut queue, seq, false, fx);
        let queued = queue.remove_pending(seq).map(|pending| pending.cell.map(Some));
        if let Some(cell) = queued.or_else(|| Some(queue.remove_taken(seq)?.cell)) {
            queue.offer(&mut fx.wakers);
            // Only after the whole cascade, or a reply in it might seem to be the last one left.
            fx.later(move || drop(cell));
        }
    }
}

impl<M: Message> Notifiable for Shared<M> {
    fn notify(&self, seq: u64, event: Event, fx: &mut Effects) -> Option<Arc<Txn>> {
        match event {
            Event::Stable => return self.stabilize(seq, fx),
            Event::Consumed => return self.consume(seq, fx),
            Event::PutBack { failed } => self.put_back(seq, failed, fx),
            Event::Annihilated => self.annihilate(seq, fx),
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
