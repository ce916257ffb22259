//! Handing a cluster to a store, between its validation and its commit point.

use super::order::sort_serially;
use super::steps::{abort_watchers, transition_all};
use crate::txn::state::store::is_same;
use crate::txn::state::{
    AbortCause, CommitSink, Deferred, Dependency, Graph, HolderEvent, Member, NodeId, Phase,
    Preparation, Prepared, ScopeId, StoreUse, Txn, TxnLog, VarId,
};
use crate::util::sync::Arc;

/// Where a cluster commits.
pub(super) enum Destination<'a> {
    Memory,
    Store(Arc<dyn CommitSink>),
    /// The cluster depends on a block that another store, or a closing store, has yet to commit.
    NotYet,
    /// This member uses a different store from an earlier member, which is a misuse.
    TwoStores(&'a TxnLog),
}

/// Chooses where a cluster commits. A cluster that only depends on a store's blocks goes to that
/// store too, or each later writer of what it has read would overtake it.
pub(super) fn destination<'a>(
    members: &[NodeId],
    logs: &'a [Box<TxnLog>],
    graph: &Graph,
) -> Destination<'a> {
    let mut users = logs.iter().filter_map(|log| Some((log, log.store.sink.as_ref()?)));
    let mut chosen = None;
    if let Some((_, sink)) = users.next() {
        if let Some((log, _)) = users.find(|(_, other)| !is_same(sink, other)) {
            return Destination::TwoStores(log);
        }
        chosen = logs.iter().any(|log| log.store.store_use() != StoreUse::None).then_some(sink);
    }
    let uses_store = chosen.is_some();
    let sources = members.iter().flat_map(|&node| graph.dependencies(node));
    for source in sources.filter_map(|edge| graph.nodes[edge.to].preparation.as_ref()) {
        if !is_same(chosen.get_or_insert(&source.sink), &source.sink) {
            return Destination::NotYet;
        }
    }
    if !uses_store && chosen.is_some_and(|sink| !sink.is_open()) {
        return Destination::NotYet;
    }
    chosen.cloned().map_or(Destination::Memory, Destination::Store)
}

/// Whether later writers of what a cluster has read must commit after it, because `load` could
/// otherwise show their writes without the cluster's. Most write nothing that a user can `load`.
pub(super) fn must_guard_reads(members: &[NodeId], logs: &[Box<TxnLog>], graph: &Graph) -> bool {
    let sources = members.iter().flat_map(|&node| graph.dependencies(node));
    let mut sources = sources.filter_map(|edge| graph.nodes[edge.to].preparation.as_ref());
    sources.any(|source| source.guards_reads)
        || logs.iter().flat_map(|log| &log.writes).any(|write| write.var.concerns_load())
}

/// Marks an announced and valid cluster as prepared, and submits it to its store.
#[expect(clippy::vec_box, reason = "logs are handed around as boxes")]
pub(super) fn prepare(
    mut logs: Vec<Box<TxnLog>>,
    preparation: Preparation,
    deferred: &mut Deferred,
) {
    let Preparation { ref sink, time, guards_reads } = preparation;
    transition_all(&logs, Phase::Clustered, Phase::Prepared);
    if logs.iter().filter(|log| log.store.store_use() == StoreUse::Changes).count() > 1 {
        sort_serially(&mut logs);
    }
    logs.iter().for_each(|log| abort_watchers(log, deferred));
    let (members, changes, row_reads, range_reads) = Default::default();
    let mut cluster = Prepared { members, time, changes, row_reads, range_reads };
    for mut log in logs {
        cluster.members.push(Member { txn: log.txn.clone(), store_use: log.store.store_use() });
        log.flags.has_changed_store = log.store.store_use() == StoreUse::Changes;
        cluster.changes.extend(log.store.changes.drain(..).map(|(change, _)| change));
        cluster.row_reads.append(&mut log.store.row_reads);
        cluster.range_reads.append(&mut log.store.range_reads);
        log.end_waits(deferred);
        log.release(deferred);
        log.flags.guards_reads = guards_reads;
        log.txn.parking.lock().was_prepared = true;
        deferred.graph().note_prepared(&log.txn, preparation.clone());
        log.writes.iter().for_each(|write| {
            write.var.notify_waiters(HolderEvent::WriterPrepared, &log.txn, deferred)
        });
        deferred.return_log(log);
    }
    if let Err((cluster, error)) = sink.submit(cluster, &mut deferred.wakers) {
        Prepared::fail([&cluster], &error, deferred);
    }
}

impl Graph {
    /// Records the preparation, and queues the dependents of `txn`, which can now be prepared too.
    fn note_prepared(&mut self, txn: &Txn, preparation: Preparation) {
        let Some(node) = self.node_of(txn) else {
            return;
        };
        self.nodes[node].preparation = Some(preparation);
        for at in 0..self.nodes[node].dependents.len() {
            self.mark_ready(self.edge(self.nodes[node].dependents[at]).from);
        }
    }

    /// Makes `writer` depend on one of the prepared `readers` for each store. A store commits in
    /// order, so that puts the writer behind them all.
    pub(crate) fn order_after<'a>(
        &mut self,
        writer: &Arc<Txn>,
        readers: impl Iterator<Item = &'a Arc<Txn>>,
        var: VarId,
    ) {
        let mut known: Vec<Arc<dyn CommitSink>> = Vec::new();
        for reader in readers {
            let preparation = self.node_of(reader).and_then(|n| self.nodes[n].preparation.as_ref());
            if let Some(Preparation { sink, .. }) = preparation
                && !known.iter().any(|known| is_same(known, sink))
            {
                known.push(sink.clone());
                self.depend(writer, ScopeId::ROOT, reader, Dependency::Order(var));
            }
        }
    }

    /// Whether `ahead` is prepared, and the block of `log` depends on it directly.
    pub(super) fn follows_prepared(&self, log: &TxnLog, ahead: &Txn) -> bool {
        let edges = self.node_of(ahead).filter(|_| ahead.is_prepared()).map(|node| {
            // Either block may have very many edges, so search the shorter list.
            let own = self.node_of(&log.txn).map_or(&[][..], |own| &self.nodes[own].dependencies);
            (node, std::cmp::min_by_key(own, &self.nodes[node].dependents, |edges| edges.len()))
        });
        edges.is_some_and(|(node, edges)| {
            let mut edges = edges.iter().map(|&id| self.edge(id));
            edges.any(|edge| edge.to == node && self.nodes[edge.from].txn.id() == log.txn.id())
        })
    }
}

impl TxnLog {
    /// Has the block commit only if `earlier`, which has been prepared, does.
    pub(crate) fn come_after(&mut self, earlier: &Arc<Txn>) {
        let mut deferred = Deferred::new();
        let graph = deferred.graph();
        match earlier.phase() {
            Phase::Prepared => {
                graph.depend(&self.txn, ScopeId::ROOT, earlier, Dependency::Sequence);
                let has_sent = |log: &TxnLog| {
                    let ahead = log.store.sender_ahead.as_ref();
                    log.flags.sent_to_server || ahead.is_some_and(|txn| txn.is_prepared())
                };
                if earlier.parking.lock().log.as_deref().is_some_and(has_sent) {
                    (self.store.sender_ahead, self.has_extras) = (Some(earlier.clone()), true);
                }
            }
            Phase::Aborted => drop(deferred.abort(&self.txn, &AbortCause::withdrawn())),
            _ => {}
        }
    }
}
