//! The state that a mailbox's handles share, and how it reacts to commits and rollbacks.

use std::mem::ManuallyDrop;

use super::lifecycle::{Flag, Status};
use super::queue::{OpenState, Queue, ReadMode};
use crate::Error;
use crate::mailbox::cell::{Cell, Message, Origin, Pending, Taken};
use crate::mailbox::dead_letter;
use crate::mailbox::exit::{Exit, ExitSignal};
use crate::txn::{Deferred, Event, Name, Notifiable, Subject, Throttled, Txn};
use crate::util::sync::{Arc, AtomicBool, AtomicUsize, Mutex, Release};
use crate::util::wakers::Wakers;

/// What every `Addr`, `WeakAddr` and the `Mailbox` point to.
pub(crate) struct Shared<M> {
    pub(in crate::mailbox) queue: Mutex<Queue<M>>,
    /// How many `Addr`s exist. The mailbox closes when this reaches zero.
    pub(in crate::mailbox) addrs: AtomicUsize,
    /// This flag and the next two mirror state in `queue`, so that hot paths can test it without
    /// the lock.
    pub(super) closing: AtomicBool,
    pub(in crate::mailbox) handler_parked: AtomicBool,
    pub(super) is_throttled: AtomicBool,
    /// The messages are copies of what a store keeps, so a rejected one is no dead letter.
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

    /// Identifies the mailbox in a block's chain of calls.
    pub(in crate::mailbox) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Names the mailbox in errors and snapshots.
    pub(crate) fn subject(&self) -> Subject {
        Subject::Mailbox(self.name.clone())
    }

    /// Refuses further sends. Receivers get `Closed` once they have taken what is left.
    pub(crate) fn close(&self) {
        let mut wakers = Wakers::default();
        let mut queue = self.queue.lock();
        if queue.open_state == OpenState::Open {
            queue.open_state = OpenState::Closing;
            self.closing.store(true, Release);
            queue.wake_all(&mut wakers);
        }
    }
}

impl<M: Message> Shared<M> {
    /// Rejects every cell, now that nobody will receive. Pending one-way messages stay until their
    /// senders finish, since only those that commit are dead letters.
    pub(in crate::mailbox) fn abandon(&self) {
        let mut deferred = Deferred::new();
        let mut queue = self.queue.lock();
        queue.open_state = OpenState::Abandoned;
        queue.wake_all(&mut deferred.wakers);
        while let Some(cell) = queue.stable.pop_first() {
            self.reject(cell, Error::Closed, &mut deferred);
        }
        while let Some((seq, _)) = queue.lanes.as_ref().and_then(|lanes| lanes.asks.first()) {
            if let Some(ask) = queue.remove_pending(seq) {
                self.reject(ask.cell, Error::Closed, &mut deferred);
            }
        }
    }

    /// Fails the cell's ask or reports a dead letter, once the locks are released.
    pub(in crate::mailbox) fn reject(&self, cell: Cell<M>, cause: Error, deferred: &mut Deferred) {
        match self.is_quiet {
            true => deferred.later(move || drop(cell)),
            false => {
                let subject = self.subject();
                deferred.later(move || dead_letter::reject(cell, &subject, cause));
            }
        }
    }

    /// Returns a cell to its position in the queue, or rejects it if the mailbox is abandoned.
    pub(in crate::mailbox) fn restore(
        &self,
        queue: &mut Queue<M>,
        seq: u64,
        cell: Cell<M>,
        origin: Option<Origin>,
        deferred: &mut Deferred,
    ) {
        if queue.open_state == OpenState::Abandoned
            && origin.as_ref().is_none_or(|origin| origin.call.is_some())
        {
            self.reject(cell, Error::Closed, deferred);
        } else {
            queue.insert(seq, cell, origin);
            queue.announce(seq, &mut deferred.wakers);
        }
    }
}

/// Interrupting and ending the mailbox's transactor.
impl<M: Message> Shared<M> {
    /// Sets `flag`, and wakes the transactor's task so that it notices.
    pub(in crate::mailbox) fn interrupt(&self, flag: Flag) {
        self.status.set(flag);
        let mut wakers = Wakers::default();
        wakers.extend(self.queue.lock().lifecycle.task.take());
    }

    /// Ends a mailbox that is being dropped, unless its exit has been announced already.
    pub(in crate::mailbox) fn end_on_drop(&self) {
        let is_killed = self.status.has_either(Flag::Owned, Flag::Killed);
        self.end(if is_killed { Exit::Killed } else { Exit::Normal });
    }

    /// Rejects all mail and announces `exit`. Only the first call counts.
    pub(in crate::mailbox) fn end(&self, exit: Exit) {
        if self.status.has(Flag::Ended) {
            return;
        }
        self.abandon();
        let mut queue = self.queue.lock();
        if self.status.set(Flag::Ended) {
            return;
        }
        let _task = queue.lifecycle.task.take();
        match queue.lifecycle.exit_signal.clone() {
            Some(exit_signal) => {
                drop(queue);
                exit_signal.complete(exit);
            }
            None if matches!(exit, Exit::Normal) => drop(queue),
            None => {
                queue.lifecycle.exit_signal = Some(ExitSignal::new(Some(exit)));
                drop(queue);
            }
        }
    }
}

/// What the commit or rollback of a sender or receiver does to a cell.
impl<M: Message> Shared<M> {
    /// The sender has committed: makes the cell stable. Returns the cell's reference to the sender,
    /// for reuse.
    #[inline(always)]
    fn stabilize(&self, seq: u64, deferred: &mut Deferred) -> Option<Arc<Txn>> {
        let mut queue = self.queue.lock();
        if queue.open_state != OpenState::Abandoned
            && let Some(Pending { cell, origin }) = queue.remove_pending(seq)
        {
            let sender = ManuallyDrop::new(origin.txn);
            queue.stable.insert(seq, cell);
            queue.announce(seq, &mut deferred.wakers);
            return Some(ManuallyDrop::into_inner(sender));
        }
        self.stabilize_unqueued(&mut queue, seq, deferred)
    }

    /// The rare cases of `stabilize`: the cell is taken or quarantined, or the mailbox is
    /// abandoned.
    #[inline(never)]
    fn stabilize_unqueued(
        &self,
        queue: &mut Queue<M>,
        seq: u64,
        deferred: &mut Deferred,
    ) -> Option<Arc<Txn>> {
        if let Some(taken) = queue.lanes.as_mut()?.taken.get_mut(seq) {
            if taken.taker.is_none() {
                // `end_peek` rewinds no filter, and one outside a block has skipped this pending
                // cell.
                queue.receivers.rewind_filters(seq, &mut deferred.wakers);
            }
            return Some(taken.origin.take()?.txn);
        }
        match queue.remove_pending(seq) {
            Some(Pending { cell, .. }) => self.reject(cell, Error::Closed, deferred),
            None => self.resolve_quarantined(queue, seq, true, deferred),
        }
        None
    }

    /// The receiver has committed: drops the cell. Returns the cell's reference to the receiver,
    /// for reuse.
    #[inline(always)]
    fn consume(&self, seq: u64, deferred: &mut Deferred) -> Option<Arc<Txn>> {
        let mut queue = self.queue.lock();
        let taken = ManuallyDrop::new(queue.remove_taken(seq)?);
        queue.wake_waiters(&mut deferred.wakers);
        drop(queue);
        let Taken { cell, origin, taker } = ManuallyDrop::into_inner(taken);
        let Cell { message, asker, rerun_state, .. } = cell;
        deferred.discard(message);
        if asker.is_some() || rerun_state.is_some() || origin.is_some() {
            deferred.discard((asker, rerun_state, origin));
        }
        taker
    }

    /// The receiver was rolled back: returns the cell to the queue. `failed` says whether the
    /// receiver's own error or panic was the cause.
    #[inline(never)]
    fn put_back(&self, seq: u64, failed: bool, deferred: &mut Deferred) {
        let mut queue = self.queue.lock();
        if let Some(mut taken) = queue.remove_taken(seq)
            && let Some(cell) = taken.cell.take()
        {
            self.restore(&mut queue, seq, cell, taken.origin, deferred);
            if failed {
                self.mark_suspect(&mut queue, seq);
            }
        }
    }

    /// The sender was rolled back: drops the cell, whichever lane it is in.
    #[inline(never)]
    fn annihilate(&self, seq: u64, deferred: &mut Deferred) {
        let mut queue = self.queue.lock();
        self.resolve_quarantined(&mut queue, seq, false, deferred);
        let queued = queue.remove_pending(seq).map(|pending| pending.cell.map(Some));
        if let Some(cell) = queued.or_else(|| Some(queue.remove_taken(seq)?.cell)) {
            queue.wake_waiters(&mut deferred.wakers);
            // Dropped after all cascading aborts, or a `Reply` in the message might seem to be the
            // last one, and fail its ask too early.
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
        let queued = queue.lanes.as_ref()?.one_ways.get(seq).is_some();
        (queued && queue.read_mode == ReadMode::Served).then(|| Self::subject(self))
    }
}
