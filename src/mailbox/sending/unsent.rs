//! The request of an ask in a block that must wait before it is sent: for a turn, a permit, room or
//! budget.
//!
//! Joined asks finish those waits in any order, and one may never be polled again. To keep their
//! order, a request takes its sequence number at once and waits in the mailbox, hidden from
//! receivers. A later ask of the same block sends it ahead of its own.

use smallvec::SmallVec;
use tokio::task;

use super::send::Sent;
use crate::mailbox::cell::{Asker, Cell, Message, Origin, Pending};
use crate::mailbox::state::{Queue, Shared};
use crate::txn::coverage::Way;
use crate::txn::{CallId, Role, TxnLog};
use crate::util::sync::Arc;
use crate::util::wakers::Wakers;

/// An ask's handle to its waiting request. The drop removes the request, unless it has been sent.
pub(super) struct Unsent<'a, M> {
    shared: &'a Shared<M>,
    attempt: u64,
    pub(super) seq: u64,
}

impl<'a, M: Message> Unsent<'a, M> {
    /// Numbers the request, and stores it in the mailbox's `unsent` lane.
    #[cold]
    pub(super) fn new(
        shared: &'a Shared<M>,
        (message, asker): (M, Option<Arc<dyn Asker>>),
        call: CallId,
        log: &mut TxnLog,
    ) -> Self {
        let cell = Cell::new(message, task::try_id(), asker);
        let origin = Origin { txn: log.handle(), scope: log.scopes.current, call: Some(call) };
        let mut queue = shared.queue.lock();
        let (attempt, seq) = (log.attempt, queue.next_seq());
        queue.lanes().unsent.insert((attempt, seq), Pending { cell, origin });
        Self { shared, attempt, seq }
    }

    /// Where the request has landed, if a later ask has sent it.
    pub(super) fn sent(&self) -> Option<Sent> {
        let (queue, key) = (self.shared.queue.lock(), (self.attempt, self.seq));
        let is_sent = queue.lanes.as_ref().is_none_or(|lanes| !lanes.unsent.contains_key(&key));
        is_sent.then_some(Sent { seq: self.seq, has_server: queue.has_server })
    }
}

impl<M> Drop for Unsent<'_, M> {
    fn drop(&mut self) {
        let mut queue = self.shared.queue.lock();
        let lanes = queue.lanes.as_mut();
        let _request = lanes.and_then(|lanes| lanes.unsent.remove(&(self.attempt, self.seq)));
        drop(queue);
    }
}

impl<M: Message> Shared<M> {
    /// Sends the waiting requests of the block of `log`, up to the one numbered `last`. Wakes the
    /// earlier asks, so that they stop waiting.
    #[inline(never)]
    pub(super) fn send_unsent(
        self: &Arc<Self>,
        queue: &mut Queue<M>,
        last: u64,
        log: &mut TxnLog,
        wakers: &mut Wakers,
    ) {
        let keys = (log.attempt, 0)..=(log.attempt, last);
        // Skips the asks of an undone handler, which are dropped only when its server next runs.
        let is_wanted =
            |_: &_, request: &mut Pending<M>| !log.scopes.is_undone(request.origin.scope);
        let requests: SmallVec<[_; 1]> = queue.lanes().unsent.extract_if(keys, is_wanted).collect();
        for ((_, seq), Pending { cell, origin }) in requests {
            if seq != last {
                Way::AskSentByLaterAsk.note();
                wakers.extend(cell.asker.as_ref().and_then(|asker| asker.take_waker()));
            }
            log.in_scope(origin.scope, |log| log.note_mail(self.clone(), seq, Role::Sent));
            queue.insert(seq, cell, Some(origin));
            queue.announce(seq, wakers);
        }
    }
}
