//! Replaying the `apply` closures of an ended block, on its own task, so that the block can commit.

use std::task::{Context, Poll, ready};

use crate::txn::state::{Deferred, Txn, Variable, VersionId, context};
use crate::util::sync::Arc;

/// Queues an ended transaction for another try at its commit.
pub(in crate::txn) fn requeue(txn: &Txn, deferred: &mut Deferred) {
    let graph = deferred.graph();
    graph.node_of(txn).inspect(|&node| graph.mark_ready(node));
}

/// Brings the replayable writes of an ended transaction up to date, and tries its commit again.
pub(in crate::txn) fn poll_replay(txn: &Arc<Txn>, cx: &mut Context<'_>) -> Poll<()> {
    let writes: Vec<(Arc<dyn Variable>, VersionId)> = {
        let mut deferred = Deferred::new();
        deferred.graph();
        let parking = txn.parking.lock();
        let writes = parking.log.iter().flat_map(|log| &log.writes);
        writes.map(|write| (write.var.clone(), write.version_id)).collect()
    };
    for (var, version_id) in &writes {
        ready!(context::outside(|| var.poll_replay(*version_id, cx)));
    }
    let mut deferred = Deferred::new();
    deferred.graph();
    txn.parking.lock().replay = false;
    requeue(txn, &mut deferred);
    Poll::Ready(())
}
