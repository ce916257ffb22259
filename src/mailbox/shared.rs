//! The shared body of a mailbox, and how it answers the engine.

use std::mem::ManuallyDrop;

use super::cell::{Cell, Origin, Pending, Taken};
use super::life::Status;
use super::queue::{Door, Queue, Reading};
use super::{Message, dead_letter};
use crate::Error;
use crate::sync::{Acquire, Arc, AtomicBool, AtomicUsize, Mutex, Release};
use crate::txn::notifiable::{Event, Notifiable};
use crate::txn::wait::{Awaited, Blocker, Need, Until};
use crate::txn::{Effects, Graph, Name, Subject, Txn, Wakers};

pub(crate) struct Shared<M> {
    pub(super) queue: Mutex<Queue<M>>,
    pub(super) addrs: AtomicUsize,
    /// Copies of what the lock guards, for `may_be_blocked`.
    closing: AtomicBool,
    pub(super) handler_parked: AtomicBool,
    pub(super) status: Status,
    pub(super) name: Name,
}

impl<M> Shared<M> {
    pub(super) fn new(name: Name, capacity: Option<usize>) -> Self {
        Self {
            queue: Mutex::new(Queue::new(capacity)),
            addrs: AtomicUsize::new(1),
            closing: AtomicBool::new(false),
            handler_parked: AtomicBool::new(false),
            status: Status::new(),
            name,
        }
    }

    pub(super) fn address(&self) -> usize {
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
    pub(super) fn abandon(&self) {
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

    pub(super) fn turn_away(&self, cell: Cell<M>, cause: Error, fx: &mut Effects) {
        let subject = self.subject();
        fx.later(move || dead_letter::reject(cell, &subject, cause));
    }

    /// Returns a cell to its place in the queue, if there is still anyone to receive it.
    pub(super) fn restore(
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
        let Cell { message, asker, career, .. } = cell;
        fx.discard(message);
        if asker.is_some() || career.is_some() || origin.is_some() {
            fx.discard((asker, career, origin));
        }
        Some(taker)
    }

    #[inline(never)]
    fn put_back(&self, seq: u64, failed: bool, fx: &mut Effects) {
        let mut queue = self.queue.lock();
        if let Some(taken) = queue.remove_taken(seq) {
            self.restore(&mut queue, seq, taken.cell, taken.origin, fx);
            if failed {
                self.suspect(&mut queue, seq);
            }
        }
    }

    #[inline(never)]
    fn annihilate(&self, seq: u64, fx: &mut Effects) {
        let mut queue = self.queue.lock();
        self.settle_condemned(&mut queue, seq, false, fx);
        let queued = queue.remove_pending(seq).map(|pending| pending.cell);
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
            Event::SpareIdle | Event::SpareLive => {}
        }
        None
    }

    fn withheld(&self, seq: u64) -> Option<Subject> {
        let queue = self.queue.lock();
        let queued = queue.tentative.as_ref()?.one_ways.get(seq).is_some();
        (queued && queue.reading == Reading::Served).then(|| Self::subject(self))
    }
}

impl<M: Message> Awaited for Shared<M> {
    fn subject(&self) -> Subject {
        Self::subject(self)
    }

    fn may_be_blocked(&self, need: Need) -> bool {
        match need {
            Need::Message => self.closing.load(Acquire),
            Need::Handling(_) | Need::Reply(_) => self.handler_parked.load(Acquire),
            _ => true,
        }
    }

    fn blockers(&self, need: Need, waiter: &Txn, _: &Graph, found: &mut Vec<Blocker>) {
        let queue = self.queue.lock();
        let Some(lanes) = &queue.tentative else {
            return;
        };
        let finished = |txn| Blocker::new(txn, Until::Finished);
        let others = |blocker: &Blocker| blocker.txn.id() != waiter.id();
        match need {
            // Only a put-back can bring another message, and only a commit can rule one out.
            Need::Message if queue.len() == 0 => {
                found.extend(lanes.taken.values().map(|t| finished(&t.taker)).filter(others));
            }
            Need::Handling(seq) | Need::Reply(seq) if lanes.asks.get(seq).is_some() => {
                found.extend(lanes.blocker(Some(seq)).filter(others));
            }
            Need::Room if !queue.room.as_ref().is_some_and(|room| room.is_excused(waiter.id())) => {
                found.extend(lanes.blocker(None));
                if queue.stable.is_empty() {
                    let pending = lanes.one_ways.values().chain(lanes.asks.values());
                    found.extend(pending.map(|p| finished(&p.origin.txn)).filter(others));
                }
            }
            _ => {}
        }
    }

    fn relent(&self, need: Need, waiter: &Txn, wakers: &mut Wakers) -> bool {
        // Running either side again would find the mailbox just as full.
        if let Some(room) = self.queue.lock().room.as_mut().filter(|_| need == Need::Room) {
            room.excuse(waiter.id(), wakers);
        }
        need == Need::Room
    }

    fn favour(&self, need: Need) {
        if let Need::Handling(seq) | Need::Reply(seq) = need {
            self.queue.lock().tentative().service.favour(seq);
        }
    }
}
