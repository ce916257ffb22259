//! What the task of an ended block does while the block waits in a chain.

use std::task::{Context, Poll, ready};

use super::notifiable::{Rank, Variable};
use super::{
    Cause, Dependency, Effects, Patience, Phase, Posture, RerunCause, Subject, Txn, Verdict,
    context,
};
use crate::sync::Arc;

/// Has the commit of an ended transaction tried again.
pub(super) fn requeue(txn: &Txn, fx: &mut Effects) {
    let graph = fx.graph();
    graph.node_of(txn).inspect(|&node| graph.mark_ready(node));
}

/// Brings the replayable writes of an ended transaction up to date, and tries its commit again.
pub(super) fn poll_replay(txn: &Arc<Txn>, cx: &mut Context<'_>) -> Poll<()> {
    let writes: Vec<(Arc<dyn Variable>, Rank)> = {
        let mut fx = Effects::new();
        fx.graph();
        let slot = txn.slot.lock();
        let writes = slot.log.iter().flat_map(|log| &log.writes);
        writes.map(|write| (write.var.clone(), write.rank)).collect()
    };
    for (var, rank) in &writes {
        ready!(context::outside(|| var.poll_replay(*rank, cx)));
    }
    let mut fx = Effects::new();
    fx.graph();
    txn.slot.lock().replay = false;
    requeue(txn, &mut fx);
    Poll::Ready(())
}

/// Evicts the owner of a chain who keeps `txn` waiting too long. Returns whether there may be one.
pub(super) fn watch_owner(txn: &Arc<Txn>, patience: &mut Patience, cx: &mut Context<'_>) -> bool {
    let mut fx = Effects::new();
    let graph = &*fx.graph();
    let strangers_ahead = |node| {
        let own = &graph.nodes[node].txn;
        graph.dependencies(node).filter(|edge| {
            let chained = !matches!(edge.on, Dependency::Message(_));
            chained && !graph.are_linked(own, &graph.nodes[edge.to].txn)
        })
    };
    // One that has ended behind another stranger is only a follower, and has a timer of its own.
    let is_owner = |node| {
        let ahead: &Arc<Txn> = &graph.nodes[node].txn;
        ahead.phase() != Phase::Ended || strangers_ahead(node).next().is_none()
    };
    let Some(node) = graph.node_of(txn) else {
        return false;
    };
    let Some(edge) = strangers_ahead(node).min_by_key(|edge| !is_owner(edge.to)) else {
        // A replay may yet find a writer ahead.
        return txn.slot.lock().replay;
    };
    let (ahead, evictable) = (graph.nodes[edge.to].txn.clone(), is_owner(edge.to));
    let dependency = edge.on.clone();
    drop(fx);
    if matches!(patience.poll(&ahead, None, cx), Verdict::Evict) && evictable {
        let mut fx = Effects::new();
        fx.graph();
        if let Some(log) = (txn.phase() == Phase::Ended).then(|| txn.borrow_log()).flatten() {
            let variable = log.variable_of(&dependency).unwrap_or(Subject::Partner);
            fx.return_log(log);
            // One that idles sleeps until it is woken, or it would at once be in the way again.
            let idles = ahead.phase() == Phase::Running && ahead.contest() == Posture::Idle;
            let why = if idles { RerunCause::Idle } else { RerunCause::Patience };
            fx.abort(&ahead, &Cause::new(why, variable));
        }
    }
    true
}
