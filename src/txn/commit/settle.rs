//! Carrying through what an operation has set off: aborts, rollbacks, and commits that are now due.

use super::search::try_commit;
use crate::txn::state::{Abort, AbortCause, Deferred, Txn, TxnLog};
use crate::util::sync::Arc;

impl Deferred {
    /// Aborts `txn` and all that depend on it, unless it is too late. May lock the graph.
    pub(crate) fn abort(&mut self, txn: &Arc<Txn>, cause: &AbortCause) -> bool {
        if !self.holds_graph() {
            match txn.try_abort(cause, false) {
                Abort::Done(log) => {
                    self.rollbacks().to_roll_back.extend(log);
                    return true;
                }
                Abort::TooLate => return false,
                Abort::NeedsGraph => {}
            }
        }
        let (graph, rollbacks) = self.graph_and_rollbacks();
        graph.abort(txn, cause, rollbacks)
    }

    /// Rolls back the transactions aborted so far, and any that their rollbacks abort in turn.
    pub(in crate::txn) fn roll_back_aborted(&mut self) {
        while !self.rollbacks().to_roll_back.is_empty() {
            let mut batch = std::mem::take(&mut self.rollbacks().to_roll_back);
            for mut log in batch.drain(..) {
                log.roll_back_all(self);
                self.rollbacks().rolled_back.push(log);
            }
            if self.rollbacks().to_roll_back.is_empty() {
                self.rollbacks().to_roll_back = batch;
            }
        }
    }

    /// Gives back a log that was borrowed from its descriptor, or rolls it back if aborted meanwhile.
    pub(in crate::txn) fn return_log(&mut self, log: Box<TxnLog>) {
        let txn = log.txn.clone();
        let mut parking = txn.parking.lock();
        if txn.is_aborted() {
            return self.roll_back_later(log);
        }
        parking.log = Some(log);
        self.wakers.append(&mut parking.queued);
    }

    /// Rolls back and commits until nothing is left to do, and then wakes the aborted blocks.
    pub(in crate::txn) fn settle(&mut self) {
        loop {
            if !self.rollbacks().to_roll_back.is_empty() {
                self.roll_back_aborted();
            }
            match self.graph_if_held().and_then(|graph| graph.next_ready()) {
                Some(node) => try_commit(node, self),
                None => break,
            }
        }
        // Only now, so that no block runs again before the whole cascade is over.
        if !self.rollbacks().rolled_back.is_empty() {
            let mut logs = std::mem::take(&mut self.rollbacks().rolled_back);
            logs.iter_mut().for_each(|log| log.report_loss(&mut self.wakers));
            self.rollbacks().rolled_back = logs;
        }
    }
}
