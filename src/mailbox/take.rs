//! Taking a cell for a block, which keeps the original in case it has to be put back.

use super::Message;
use super::cell::{Pending, Taken};
use super::queue::Queue;
use super::reply::copy_for;
use super::shared::Shared;
use crate::sync::Arc;
use crate::txn::{Effects, Log, Phase, Role};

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
    #[inline(always)]
    pub(super) fn take_for(
        self: &Arc<Self>,
        queue: &mut Queue<M>,
        seq: u64,
        log: &mut Log,
        fx: &mut Effects,
    ) -> Take<M> {
        let Some(cell) = queue.stable.get(seq) else {
            // Taken apart and put together, so that the common case needs no room on the stack.
            return match self.take_pending_for(queue, seq, log, fx) {
                Take::Message(message) => Take::Message(message),
                Take::NeedsGraph => Take::NeedsGraph,
                Take::Nothing => Take::Nothing,
            };
        };
        let message = copy_for(log, &cell.message);
        log.note_mail(self.clone(), seq, Role::Received(None));
        let taker = log.handle();
        let (stable, taken) = queue.stable_and_taken();
        if let Some(cell) = stable.remove(seq) {
            taken.insert(seq, Taken { cell, origin: None, taker });
        }
        Take::Message(message)
    }

    #[inline(never)]
    fn take_pending_for(
        self: &Arc<Self>,
        queue: &mut Queue<M>,
        seq: u64,
        log: &mut Log,
        fx: &mut Effects,
    ) -> Take<M> {
        let Some(Pending { cell, origin }) = queue.pending(seq) else {
            return Take::Nothing;
        };
        let mut sender = None;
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
        let message = copy_for(log, &cell.message);
        if let Some(Pending { cell, origin }) = queue.remove_pending(seq) {
            let (origin, taker) = (Some(origin), log.handle());
            queue.tentative().taken.insert(seq, Taken { cell, origin, taker });
            log.note_mail(self.clone(), seq, Role::Received(sender));
        }
        Take::Message(message)
    }
}
