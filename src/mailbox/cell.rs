//! A cell: a message in a mailbox, with what the mailbox must know about it.

use std::task::Waker;

use tokio::task;

use crate::Error;
use crate::txn::{CallId, Deferred, Dependency, Phase, RerunState, ScopeId, Txn, TxnLog};
use crate::util::sync::Arc;

/// What a mailbox can carry. A message is cloned only when a block or a filter looks at it.
pub(crate) trait Message: Clone + Send + 'static {}

impl<M: Clone + Send + 'static> Message for M {}

/// The task that waits for the answer to a request, with the answer's type erased.
pub(crate) trait Asker: Send + Sync {
    /// Ends the ask with `error`, unless it has an answer.
    fn fail(&self, error: Error);

    /// Takes the asker's waker, answered or not. `None` if the asker has been woken already.
    fn take_waker(&self) -> Option<Waker>;

    /// Wakes the asker, answered or not.
    fn wake(&self) {
        self.take_waker().into_iter().for_each(Waker::wake);
    }

    /// The `tracing` span in which the request was made.
    fn span(&self) -> Option<tracing::Id>;
}

/// A message with its metadata. The lane that holds a cell says whether it is stable or pending.
pub(crate) struct Cell<M> {
    pub(crate) message: M,
    /// The sending task, whose messages must stay in order. All senders outside a task count as
    /// one.
    pub(super) task: Option<task::Id>,
    /// Present if the message is a request.
    pub(crate) asker: Option<Arc<dyn Asker>>,
    /// What the handler's block carries from one attempt to the next, while the cell is back in the
    /// mailbox.
    pub(crate) rerun_state: Option<Box<RerunState>>,
}

impl<M> Cell<M> {
    #[inline(always)]
    pub(super) fn new(message: M, task: Option<task::Id>, asker: Option<Arc<dyn Asker>>) -> Self {
        Self { message, task, asker, rerun_state: None }
    }

    #[inline(always)]
    pub(crate) fn map<N>(self, change: impl FnOnce(M) -> N) -> Cell<N> {
        let Self { message, task, asker, rerun_state } = self;
        Cell { message: change(message), task, asker, rerun_state }
    }

    /// Separates the message from the rest of the cell.
    #[inline(always)]
    pub(super) fn split<N>(self) -> (M, Cell<Option<N>>) {
        let Self { message, task, asker, rerun_state } = self;
        (message, Cell { message: None, task, asker, rerun_state })
    }

    /// Drops the metadata. No lock may be held, since the asker may own an answer that nobody took.
    #[inline(always)]
    pub(crate) fn into_message(self) -> M {
        let Self { message, asker, rerun_state, .. } = self;
        // Tested here, so that the destructors are not called for nothing.
        if let Some(asker) = asker {
            drop(asker);
        }
        if let Some(rerun_state) = rerun_state {
            drop(rerun_state);
        }
        message
    }
}

impl<M> Cell<Option<M>> {
    /// Moves the message and metadata into a new cell, if the message is still here.
    pub(crate) fn take(&mut self) -> Option<Cell<M>> {
        let (message, task) = (self.message.take()?, self.task);
        Some(Cell { message, task, asker: self.asker.take(), rerun_state: self.rerun_state.take() })
    }
}

/// The uncommitted sender of a pending cell.
#[derive(Clone)]
pub(crate) struct Origin {
    pub(crate) txn: Arc<Txn>,
    /// The scope that sent the cell. Undoing it annihilates the cell.
    pub(crate) scope: ScopeId,
    /// Set if the cell is an ask, which a server handles inside the sender's transaction.
    pub(crate) call: Option<CallId>,
}

impl Origin {
    /// Makes the block of `log` depend on this sender. Returns false if the sender has aborted.
    /// Needs the graph's lock, unless the sender is that block itself.
    pub(super) fn add_dependent(&self, log: &TxnLog, deferred: &mut Deferred) -> bool {
        if self.txn.id() == log.txn.id() {
            return true;
        }
        let graph = deferred.graph();
        let phase = graph.pin(&self.txn);
        graph.depend(&log.txn, log.scopes.current, &self.txn, Dependency::Message(self.scope));
        phase != Phase::Aborted
    }
}

/// A cell whose sender has not committed.
pub(crate) struct Pending<M> {
    pub(crate) cell: Cell<M>,
    pub(crate) origin: Origin,
}

/// A cell that a block has received or a filter is peeking at, and that may be put back.
pub(super) struct Taken<M> {
    /// The message is absent while it is being cloned.
    pub(super) cell: Cell<Option<M>>,
    /// Present while the sender is uncommitted.
    pub(super) origin: Option<Origin>,
    /// The block that has received the cell. Absent for a peek.
    pub(super) taker: Option<Arc<Txn>>,
}
