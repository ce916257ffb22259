//! Taking a cell that may have to come back, and cloning its message with no lock held.

use super::queue::{Door, Queue};
use super::shared::Shared;
use crate::mailbox::cell::{Cell, Message, Origin, Pending, Taken};
use crate::mailbox::reply::copy_for;
use crate::txn::{Deferred, Phase, Role, Txn, TxnLog};
use crate::util::in_place::overwrite;
use crate::util::sync::Arc;

/// What came of trying to take a cell for a block.
pub(in crate::mailbox) enum Take<M> {
    /// The caller lets go of its locks, and gives this to `copy_taken`.
    Original(M),
    /// Its sender is another block, so the caller must lock the graph first.
    NeedsGraph,
    /// It has been annihilated.
    Nothing,
}

/// A message that is out of its cell. Dropping it puts it back, even if its `Clone` has panicked.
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
    #[inline(always)]
    fn take_out(
        &mut self,
        seq: u64,
        cell: Cell<M>,
        origin: Option<Origin>,
        taker: Option<Arc<Txn>>,
    ) -> M {
        let (message, cell) = cell.split();
        self.tentative().taken.insert(seq, Taken { cell, origin, taker });
        message
    }

    /// Has the filters woken at the end of the peek, if there is one.
    pub(in crate::mailbox) fn await_peek(&mut self) {
        if self.is_peeked {
            self.tentative().is_peek_awaited = true;
        }
    }

    /// Takes out a message for a filter, to give to `copy_peeked`.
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
    /// Moves the cell numbered `seq` to those that the block of `log` has taken.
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
            if !origin.bind(log, deferred) {
                let annihilated = queue.remove_pending(seq);
                deferred.later(move || drop(annihilated));
                queue.offer(&mut deferred.wakers);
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

    /// Clones the message of a taken cell, for the block of `log`, and returns the original to it.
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

    /// Clones the message of a cell that is peeked at, and returns the cell to its place.
    pub(in crate::mailbox) fn copy_peeked(&self, seq: u64, message: M) -> M {
        let mut original = Original { shared: self, seq, message: None, put_back: Self::end_peek };
        original.message.insert(message).clone()
    }

    #[inline(always)]
    fn refill(&self, seq: u64, message: Option<M>) {
        let mut queue = self.queue.lock();
        if let Some(taken) = queue.tentative().taken.get_mut(seq) {
            return overwrite(&mut taken.cell.message, message);
        }
        drop(queue);
        drop_annihilated(message);
    }

    fn end_peek(&self, seq: u64, message: Option<M>) {
        self.refill(seq, message);
        let mut deferred = Deferred::new();
        let mut queue = self.queue.lock();
        queue.is_peeked = false;
        if let Some(mut taken) = queue.remove_taken(seq)
            && let Some(cell) = taken.cell.take()
        {
            match queue.door {
                Door::Gone => self.restore(&mut queue, seq, cell, taken.origin, &mut deferred),
                // Not shown to the filters, which would take turns at peeking for ever.
                _ => queue.insert(seq, cell, taken.origin),
            }
        }
        if std::mem::take(&mut queue.tentative().is_peek_awaited) {
            queue.receivers.show_filters(u64::MAX, &mut deferred.wakers);
        }
        queue.offer(&mut deferred.wakers);
    }
}

/// Waits for the sender's whole cascade, or a reply in the message might seem to be the last one.
#[cold]
fn drop_annihilated<M: 'static>(message: M) {
    let mut deferred = Deferred::new();
    deferred.graph();
    deferred.discard(message);
}
