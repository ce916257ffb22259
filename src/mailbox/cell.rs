//! A message in a mailbox, with what the mailbox must know about it.

use std::task::Waker;

use tokio::task;

use crate::Error;
use crate::txn::{CallId, Deferred, Dependency, Phase, RerunState, ScopeId, Txn, TxnLog};
use crate::util::sync::Arc;

/// What a mailbox can carry. A message is cloned only when a block or a filter looks at it.
pub(crate) trait Message: Clone + Send + 'static {}

impl<M: Clone + Send + 'static> Message for M {}

/// Whoever waits for the answer to a request, without the answer's type.
pub(crate) trait Asker: Send + Sync {
    /// Ends the ask with `error`, unless it has an answer.
    fn fail(&self, error: Error);

    /// What wakes it, whatever it has been answered, unless it has been woken already.
    fn take_waker(&self) -> Option<Waker>;

    fn wake(&self) {
        self.take_waker().into_iter().for_each(Waker::wake);
    }

    /// The `tracing` span in which the request was made.
    fn span(&self) -> Option<tracing::Id>;
}

pub(crate) struct Cell<M> {
    pub(crate) message: M,
    /// Only its own sender's messages may never be overtaken. All non-tasks count as one sender.
    pub(super) task: Option<task::Id>,
    pub(crate) asker: Option<Arc<dyn Asker>>,
    /// The history of the block that serves it, between two attempts.
    pub(crate) history: Option<Box<RerunState>>,
}

impl<M> Cell<M> {
    #[inline(always)]
    pub(super) fn new(message: M, task: Option<task::Id>, asker: Option<Arc<dyn Asker>>) -> Self {
        Self { message, task, asker, history: None }
    }

    #[inline(always)]
    pub(crate) fn map<N>(self, change: impl FnOnce(M) -> N) -> Cell<N> {
        let Self { message, task, asker, history } = self;
        Cell { message: change(message), task, asker, history }
    }

    #[inline(always)]
    pub(super) fn split<N>(self) -> (M, Cell<Option<N>>) {
        let Self { message, task, asker, history } = self;
        (message, Cell { message: None, task, asker, history })
    }

    /// No lock may be held: the asker may own an answer that nobody took.
    #[inline(always)]
    pub(crate) fn into_message(self) -> M {
        let Self { message, asker, history, .. } = self;
        // Tested here, so that the destructors are not called for nothing.
        if let Some(asker) = asker {
            drop(asker);
        }
        if let Some(history) = history {
            drop(history);
        }
        message
    }
}

impl<M> Cell<Option<M>> {
    /// Moves everything out, if the message is still there.
    pub(crate) fn take(&mut self) -> Option<Cell<M>> {
        let (message, task) = (self.message.take()?, self.task);
        Some(Cell { message, task, asker: self.asker.take(), history: self.history.take() })
    }
}

/// The uncommitted sender of a pending cell.
#[derive(Clone)]
pub(crate) struct Origin {
    pub(crate) txn: Arc<Txn>,
    pub(crate) scope: ScopeId,
    /// Set if the cell is an ask, which a server handles inside the sender's transaction.
    pub(crate) call: Option<CallId>,
}

impl Origin {
    /// Makes the block of `log` depend on this sender. Returns false if the sender has aborted.
    /// Needs the graph's lock, unless the sender is that block itself.
    pub(super) fn bind(&self, log: &TxnLog, deferred: &mut Deferred) -> bool {
        if self.txn.id() == log.txn.id() {
            return true;
        }
        let graph = deferred.graph();
        let phase = graph.pin(&self.txn);
        graph.depend(&log.txn, log.scopes.current, &self.txn, Dependency::Message(self.scope));
        phase != Phase::Aborted
    }
}

pub(crate) struct Pending<M> {
    pub(crate) cell: Cell<M>,
    pub(crate) origin: Origin,
}

/// A cell that is out of the queue, but may come back.
pub(super) struct Taken<M> {
    /// Its message is away while that is being cloned.
    pub(super) cell: Cell<Option<M>>,
    pub(super) origin: Option<Origin>,
    /// The block that has received it. A filter that only looks at it has not.
    pub(super) taker: Option<Arc<Txn>>,
}
