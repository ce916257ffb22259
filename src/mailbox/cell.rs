//! A message in a mailbox, with what the mailbox must know about it.

use tokio::task;

use crate::Error;
use crate::sync::Arc;
use crate::txn::{CallId, Career, Dependency, Effects, Log, Phase, ScopeId, Txn};

/// Whoever waits for the answer to a request, without the answer's type.
pub(crate) trait Asker: Send + Sync {
    /// Ends the ask with `error`, unless it has an answer.
    fn fail(&self, error: Error);

    /// Wakes it, whatever it has been answered.
    fn wake(&self);

    /// The `tracing` span in which the request was made.
    fn span(&self) -> Option<tracing::Id>;
}

pub(crate) struct Cell<M> {
    pub(crate) message: M,
    /// Only its own sender's messages may never be overtaken. All non-tasks count as one sender.
    pub(super) task: Option<task::Id>,
    pub(crate) asker: Option<Arc<dyn Asker>>,
    /// The career of the block that serves it, between two attempts.
    pub(crate) career: Option<Box<Career>>,
}

impl<M> Cell<M> {
    #[inline(always)]
    pub(super) fn new(message: M, task: Option<task::Id>, asker: Option<Arc<dyn Asker>>) -> Self {
        Self { message, task, asker, career: None }
    }

    #[inline(always)]
    pub(crate) fn map<N>(self, change: impl FnOnce(M) -> N) -> Cell<N> {
        let Self { message, task, asker, career } = self;
        Cell { message: change(message), task, asker, career }
    }

    /// No lock may be held: the asker may own an answer that nobody took.
    #[inline(always)]
    pub(crate) fn into_message(self) -> M {
        let Self { message, asker, career, .. } = self;
        // Tested here, so that the destructors are not called for nothing.
        if let Some(asker) = asker {
            drop(asker);
        }
        if let Some(career) = career {
            drop(career);
        }
        message
    }
}

impl<M> Cell<Option<M>> {
    /// Moves everything out, if the message is still there.
    pub(crate) fn take(&mut self) -> Option<Cell<M>> {
        let (message, task) = (self.message.take()?, self.task);
        Some(Cell { message, task, asker: self.asker.take(), career: self.career.take() })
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
    pub(super) fn bind(&self, log: &Log, fx: &mut Effects) -> bool {
        if self.txn.id() == log.txn.id() {
            return true;
        }
        let graph = fx.graph();
        let phase = graph.pin(&self.txn);
        graph.depend(&log.txn, log.scopes.current, &self.txn, Dependency::Message(self.scope));
        phase != Phase::Aborted
    }
}

pub(crate) struct Pending<M> {
    pub(crate) cell: Cell<M>,
    pub(crate) origin: Origin,
}

/// A cell that a block has received, kept in case the block is rolled back.
pub(super) struct Taken<M> {
    pub(super) cell: Cell<M>,
    pub(super) origin: Option<Origin>,
    pub(super) taker: Arc<Txn>,
}
