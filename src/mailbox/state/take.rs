//! Taking a cell that may have to come back, and cloning its message with no lock held.

use super::queue::{OpenState, Queue};
use super::shared::Shared;
use crate::mailbox::cell::{Cell, Message, Origin, Pending, Taken};
use crate::mailbox::reply::copy_for;
use crate::txn::{Deferred, Phase, Role, Txn, TxnLog};
use crate::util::in_place::overwrite;
use crate::util::sync::Arc;

/// The result of trying to take a cell for a block.
pub(in crate::mailbox) enum Take<M> {
    /// The cell's own message. The caller releases its locks and passes it to `copy_taken`.
    Original(M),
    /// The sender is another uncommitted block, so the caller must lock the graph and try again.
    NeedsGraph,
    /// The cell is gone, or has just been annihilated.
    Nothing,
}

/// A message that is out of its cell to be cloned. The drop returns it, even if `Clone` panics.
struct Original<'a, M: Message> {
    shared: &'a Shared<M>,
    seq: u64,
    message: Option<M>,
    put_back: fn(&Shared<M>, u64, Option<M>),
}

impl<M: Message> Drop for Original<'_, M> {
    #[inline(always)]
    fn drop(&mut self) {
        (self.put_back)(self.shared, self.seq, self.message.take());
    }
}

impl<M> Queue<M> {
    /// Moves a cell to the taken lane, and returns its message for cloning.
    #[inline(always)]
    fn take_out(
        &mut self,
        seq: u64,
        cell: Cell<M>,
        origin: Option<Origin>,
        taker: Option<Arc<Txn>>,
    ) -> M {
        let (message, cell) = cell.split();
        self.lanes().taken.insert(seq, Taken { cell, origin, taker });
        message
    }

    /// If a peek is in progress, has its end wake the filters.
    pub(in crate::mailbox) fn await_peek(&mut self) {
        if self.is_peeked {
            self.lanes().is_peek_awaited = true;
        }
    }

    /// Takes out a message for a filter to look at. The caller must pass it to `copy_peeked`.
    pub(in crate::mailbox) fn peek(&mut self, seq: u64) -> Option<M> {
        let (cell, origin) = match self.stable.remove(seq) {
            Some(cell) => (cell, None),
            None => self.remove_pending(seq).map(|pending| (pending.cell, Some(pending.origin)))?,
        };
        self.is_peeked = true;
        Some(self.take_out(seq, cell, origin, None))
    }
}

impl<M: Message> Shared<M> {
    /// Receives the cell numbered `seq` for the block of `log`.
    #[inline(always)]
    pub(in crate::mailbox) fn take_for(
        self: &Arc<Self>,
        queue: &mut Queue<M>,
        seq: u64,
        log: &mut TxnLog,
        deferred: &mut Deferred,
    ) -> Take<M> {
        let Some(cell) = queue.stable.remove(seq) else {
            // Taken apart and put together, so that the common case needs no room on the stack.
            return match self.take_pending_for(queue, seq, log, deferred) {
                Take::Original(message) => Take::Original(message),
                Take::NeedsGraph => Take::NeedsGraph,
                Take::Nothing => Take::Nothing,
            };
        };
        let original = queue.take_out(seq, cell, None, Some(log.handle()));
        log.note_mail(self.clone(), seq, Role::Received(None));
        Take::Original(original)
    }

    /// Receives a pending cell, which makes the block depend on the sender.
    #[inline(never)]
    fn take_pending_for(
        self: &Arc<Self>,
        queue: &mut Queue<M>,
        seq: u64,
        log: &mut TxnLog,
        deferred: &mut Deferred,
    ) -> Take<M> {
        let Some(Pending { origin, .. }) = queue.pending(seq) else {
            return Take::Nothing;
        };
        let mut sender = None;
        if origin.txn.id() == log.txn.id() {
            log.scopes.note_use(origin.scope, || self.subject());
        } else if origin.txn.phase() != Phase::Committed {
            if !deferred.holds_graph() {
                return Take::NeedsGraph;
            }
            if !origin.add_dependent(log, deferred) {
                let annihilated = queue.remove_pending(seq);
                deferred.later(move || drop(annihilated));
                queue.wake_waiters(&mut deferred.wakers);
                return Take::Nothing;
            }
            sender = Some(origin.txn.clone());
        }
        let Some(Pending { cell, origin }) = queue.remove_pending(seq) else {
            return Take::Nothing;
        };
        log.note_mail(self.clone(), seq, Role::Received(sender));
        Take::Original(queue.take_out(seq, cell, Some(origin), Some(log.handle())))
    }

    /// Clones the message of a taken cell for the block of `log`, and returns the original to the
    /// cell.
    #[inline(always)]
    pub(in crate::mailbox) fn copy_taken(
        &self,
        seq: u64,
        message: M,
        log: Option<&mut TxnLog>,
    ) -> M {
        let mut original = Original { shared: self, seq, message: None, put_back: Self::refill };
        let message = original.message.insert(message);
        log.map_or_else(|| message.clone(), |log| copy_for(log, message))
    }

    /// Clones a peeked message, and returns its cell to the queue.
    pub(in crate::mailbox) fn copy_peeked(&self, seq: u64, message: M) -> M {
        let mut original = Original { shared: self, seq, message: None, put_back: Self::end_peek };
        original.message.insert(message).clone()
    }

    /// Returns a message to its taken cell, or drops it if the cell was annihilated meanwhile.
    #[inline(always)]
    fn refill(&self, seq: u64, message: Option<M>) {
        let mut queue = self.queue.lock();
        if let Some(taken) = queue.lanes().taken.get_mut(seq) {
            return overwrite(&mut taken.cell.message, message);
        }
        drop(queue);
        drop_annihilated(message);
    }

    /// Returns a peeked cell to the queue, and lets receivers take cells again.
    fn end_peek(&self, seq: u64, message: Option<M>) {
        self.refill(seq, message);
        let mut deferred = Deferred::new();
        let mut queue = self.queue.lock();
        queue.is_peeked = false;
        if let Some(mut taken) = queue.remove_taken(seq)
            && let Some(cell) = taken.cell.take()
        {
            match queue.open_state {
                OpenState::Abandoned => {
                    self.restore(&mut queue, seq, cell, taken.origin, &mut deferred)
                }
                // Not announced, or two filters would rewind each other for ever.
                _ => queue.insert(seq, cell, taken.origin),
            }
        }
        if std::mem::take(&mut queue.lanes().is_peek_awaited) {
            queue.receivers.rewind_filters(u64::MAX, &mut deferred.wakers);
        }
        queue.wake_waiters(&mut deferred.wakers);
    }
}

/// Drops `message` once the sender's cascading aborts are over, which locking the graph waits for.
/// Earlier, a `Reply` in it might seem to be the last one, and fail its ask too soon.
#[cold]
fn drop_annihilated<M: 'static>(message: M) {
    let mut deferred = Deferred::new();
    deferred.graph();
    deferred.discard(message);
}
