//! The transaction of an asking block, as a server borrows it to run the handler.

use std::task::{Poll, Waker};

use super::state::{Phase, ScopeId, Txn, TxnLog};
use crate::txn::state::context;
use crate::util::sync::Arc;

/// A server's hold on the log of a block whose ask it handles. Dropping the hold parks the log.
pub(crate) struct BorrowedTxn<'a> {
    txn: &'a Arc<Txn>,
    log: Option<Box<TxnLog>>,
}

impl<'a> BorrowedTxn<'a> {
    /// Borrows the log once it is parked. `None` if the transaction is no longer running, or `scope`
    /// has been undone.
    #[inline]
    pub(crate) fn poll_begin(
        txn: &'a Arc<Txn>,
        scope: ScopeId,
        waker: &Waker,
    ) -> Poll<Option<Self>> {
        let mut parking = txn.parking.lock();
        if txn.phase() != Phase::Running {
            return Poll::Ready(None);
        }
        let Some(log) = txn.unpark(&mut parking, waker) else {
            return Poll::Pending;
        };
        drop(parking);
        let wanted = !log.scopes.is_undone(scope);
        let log = Some(log);
        Poll::Ready(Some(Self { txn, log }).filter(|_| wanted))
    }

    #[inline]
    pub(crate) fn log(&mut self) -> &mut TxnLog {
        self.log.as_deref_mut().expect("the log is held until the borrow is dropped")
    }

    /// Parks the log for a handler that has to wait. The block's timer then wakes the server's
    /// `waker`.
    pub(crate) fn park(mut self, waker: &Waker) {
        if let Some(log) = self.log.take() {
            self.txn.park(log, Some(waker), false);
        }
    }

    /// Makes the borrowed transaction current while `work` runs.
    #[inline]
    pub(crate) fn enter<R>(&mut self, work: impl FnOnce() -> R) -> R {
        context::enter_unspanned(&mut self.log, work)
    }
}

impl Drop for BorrowedTxn<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(log) = self.log.take() {
            self.txn.park(log, None, false);
        }
    }
}
