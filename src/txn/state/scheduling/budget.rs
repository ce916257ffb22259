//! Charging a block's operations to tokio's budget, so that a busy block lets other tasks run.

use std::task::{Context, Poll, ready};

use crate::txn::coverage::Way;
use crate::txn::state::TxnLog;
use crate::txn::tuning::tuning;
use crate::util::budget;

impl TxnLog {
    /// The gate before each operation. An aborted block never passes it, and is dropped there.
    #[inline]
    pub(crate) fn poll_proceed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.is_aborted() {
            return Poll::Pending;
        }
        self.scheduling.hints.operations += 1;
        if self.scheduling.hints.operations < tuning().operations_per_unit {
            return Poll::Ready(());
        }
        self.spend_budget(cx)
    }

    /// The gate before a variable's fast path. False if the operation may have to yield, or if the
    /// block has lost before, and so may need a reservation or the group lock.
    #[inline]
    pub(crate) fn try_proceed(&mut self) -> bool {
        self.scheduling.hints.operations += 1;
        (self.scheduling.hints.operations < tuning().operations_per_unit)
            & !self.scheduling.rerun.has_lost()
            & !self.is_aborted()
    }

    /// Takes back the count of an operation that has to wait, so that only progress spends budget.
    #[inline]
    pub(super) fn refund_operation(&mut self) {
        let operations = &mut self.scheduling.hints.operations;
        *operations = operations.saturating_sub(1);
    }

    #[cold]
    fn spend_budget(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let hints = &mut self.scheduling.hints;
        hints.yielding = true;
        let spent = budget::poll_spend(cx);
        Way::BudgetSpent.note_if(spent.is_pending());
        ready!(spent);
        (hints.yielding, hints.operations) = (false, 0);
        Poll::Ready(())
    }
}

/// The gate before an operation that may be inside or outside a block.
#[inline(always)]
pub(crate) fn poll_gate(log: Option<&mut TxnLog>, cx: &mut Context<'_>) -> Poll<()> {
    match log {
        Some(log) => log.poll_proceed(cx),
        None => budget::poll_remaining(cx),
    }
}

/// Charges the task for an operation that has passed `poll_gate` and has not had to wait.
#[inline(always)]
pub(crate) fn note_progress(log: Option<&TxnLog>, cx: &mut Context<'_>) {
    if log.is_none() {
        budget::spend(cx);
    }
}
