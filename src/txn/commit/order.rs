//! Whether uncommitted transactions have used variables in a way that some serial order explains.
//!
//! A cluster needs such an order to commit. A block that reads from ended blocks needs one, with
//! all of its sources, before it may see the value.

use std::collections::{HashMap, HashSet};

use crate::txn::state::{
    AbortCause, Deferred, Dependency, Graph, NodeId, Phase, Reader, RerunCause, Txn, TxnId, TxnLog,
    Variable,
};
use crate::util::sync::Arc;

/// An edge of the serialization graph: the log at `first` must precede that at `second`, because of
/// `var`.
struct Precedence<'a> {
    first: usize,
    second: usize,
    var: &'a dyn Variable,
}

/// If `logs` have no serial order, the youngest that is on a cycle or behind one, and why to abort
/// it.
pub(in crate::txn) fn find_order_violation<'a>(
    logs: impl Iterator<Item = &'a TxnLog>,
) -> Option<(&'a TxnLog, AbortCause)> {
    let active = logs.filter(|log| !log.reads.is_empty() || !log.writes.is_empty());
    let logs: Vec<&TxnLog> = active.collect();
    if logs.len() < 2 {
        return None;
    }
    let precedences = precedences(&logs);
    let predecessors = sort_topologically(logs.len(), &precedences, drop);
    let stuck = precedences.iter().filter(|p| predecessors[p.first] > 0);
    let youngest = stuck.max_by_key(|p| logs[p.first].txn.age())?;
    let cause = AbortCause::new(RerunCause::Order, youngest.var.subject());
    Some((logs[youngest.first], cause))
}

/// Sorts `logs`, which must have a serial order, into that order.
pub(super) fn sort_serially(logs: &mut [Box<TxnLog>]) {
    let borrowed: Vec<&TxnLog> = logs.iter().map(|log| &**log).collect();
    let mut indexes = HashMap::with_capacity(logs.len());
    sort_topologically(logs.len(), &precedences(&borrowed), |at| {
        indexes.insert(borrowed[at].txn.id(), indexes.len());
    });
    logs.sort_by_cached_key(|log| indexes.get(&log.txn.id()).copied());
}

/// Kahn's algorithm, which calls `next` with each index in order. Returns how many predecessors each
/// is left with: all zero unless there is a cycle.
fn sort_topologically(
    count: usize,
    precedences: &[Precedence<'_>],
    mut next: impl FnMut(usize),
) -> Vec<usize> {
    let mut predecessors = vec![0_usize; count];
    precedences.iter().for_each(|p| predecessors[p.second] += 1);
    let mut free: Vec<usize> = (0..count).filter(|&i| predecessors[i] == 0).collect();
    while let Some(sorted) = free.pop() {
        next(sorted);
        let start = precedences.partition_point(|p| p.first < sorted);
        for p in precedences[start..].iter().take_while(|p| p.first == sorted) {
            predecessors[p.second] -= 1;
            if predecessors[p.second] == 0 {
                free.push(p.second);
            }
        }
    }
    predecessors
}

/// The edges of the serialization graph of `logs`, sorted by `first`.
fn precedences<'a>(logs: &[&'a TxnLog]) -> Vec<Precedence<'a>> {
    let indexes: HashMap<TxnId, usize> = logs.iter().map(|log| log.txn.id()).zip(0..).collect();
    let index_of = |txn: Option<TxnId>| indexes.get(&txn?).copied();
    let mut found = Vec::new();
    let mut add = |first: Option<usize>, second: Option<usize>, var: &'a Arc<dyn Variable>| {
        if let Some((first, second)) = first.zip(second).filter(|(a, b)| a != b) {
            let var = &**var;
            found.push(Precedence { first, second, var });
        }
    };
    let has_range_reads = logs.iter().any(|log| log.store.watches_ranges);
    for (own, log) in logs.iter().enumerate() {
        for read in &log.reads {
            let writers = read.var.neighbours(read.seen);
            add(index_of(writers.at), Some(own), &read.var);
            add(Some(own), index_of(writers.after), &read.var);
        }
        for write in &log.writes {
            let writers = write.var.neighbours(write.version_id);
            add(index_of(writers.before), Some(own), &write.var);
            if has_range_reads {
                for watcher in write.var.watchers_before(write.version_id) {
                    add(index_of(Some(watcher)), Some(own), &write.var);
                }
            }
        }
    }
    found.sort_unstable_by_key(|p| p.first);
    found
}

/// Aborts the block of `log` unless what it has seen fits with the values of `source`, an ended
/// block on which it has just come to depend.
///
/// A cycle needs a block whose read was overwritten before its own values were first used. So the
/// full check is made only if the reader, or one of its sources, is such a block.
pub(crate) fn confirm_source(log: &TxnLog, source: &Arc<Txn>, deferred: &mut Deferred) {
    if deferred.graph().note_confirmed(&log.txn, source) {
        return;
    }
    watch_source(source, deferred);
    if let Some(stale) = log.stale_read(Reader::Single(log.txn.id())) {
        deferred.abort(&log.txn, &stale);
    }
    let graph = deferred.graph();
    let Some(node) = graph.node_of(&log.txn).filter(|&node| graph.may_be_unordered(node, log))
    else {
        return;
    };
    let sources = graph.sources(node).into_iter();
    let sources: Vec<_> = sources.filter_map(|n| graph.nodes[n].txn.borrow_log()).collect();
    let all = sources.iter().map(|log| &**log).chain([log]);
    let objection = find_order_violation(all).map(|(_, cause)| cause);
    sources.into_iter().for_each(|log| deferred.return_log(log));
    if let Some(cause) = objection {
        deferred.abort(&log.txn, &cause);
    }
}

/// Whether `writer`, an ended block, or one of its sources has overwritten what the block of `log` has
/// read. If that block took a value from `writer`, `confirm_source` would abort it.
pub(crate) fn must_precede(log: &TxnLog, writer: &Txn, deferred: &mut Deferred) -> bool {
    let graph = deferred.graph();
    let own = graph.node_of(&log.txn).filter(|&own| graph.may_be_unordered(own, log));
    let Some(node) = own.and(graph.node_of(writer)) else {
        return false;
    };
    let others = graph.sources(node).into_iter().chain([node]);
    let others: Vec<_> = others.filter_map(|n| graph.nodes[n].txn.borrow_log()).collect();
    let logs: Vec<_> = [log].into_iter().chain(others.iter().map(|log| &**log)).collect();
    let precedes = precedences(&logs).iter().any(|precedence| precedence.first == 0);
    others.into_iter().for_each(|log| deferred.return_log(log));
    precedes
}

/// Watches the reads of `txn`, whose values another block has taken, so that `txn` is aborted before
/// anyone can see a commit that overwrites them.
fn watch_source(txn: &Arc<Txn>, deferred: &mut Deferred) {
    let graph = deferred.graph();
    let unwatched = graph.node_of(txn).filter(|&node| graph.nodes[node].may_be_unordered.is_none());
    let Some((node, mut log)) = unwatched.and_then(|node| Some((node, txn.borrow_log()?))) else {
        return;
    };
    graph.nodes[node].may_be_unordered = Some(graph.may_be_unordered(node, &log));
    log.watch_reads(deferred);
    deferred.return_log(log);
}

impl Graph {
    /// Whether another block may have overwritten a read of `log`, or of one of its sources. Only then
    /// can the serialization graph have a cycle. A write into a range leaves no trace in the log.
    fn may_be_unordered(&self, node: NodeId, log: &TxnLog) -> bool {
        let overwritten = log.reads.iter().any(|read| {
            let next = read.var.neighbours(read.seen).after;
            next.is_some_and(|writer| writer != log.txn.id())
        });
        overwritten
            || log.store.watches_ranges
            || self.value_sources(node).any(|n| self.nodes[n].may_be_unordered == Some(true))
    }

    /// The blocks whose uncommitted values `node` has taken.
    fn value_sources(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let values = self.dependencies(node).filter(|e| matches!(e.on, Dependency::Value(..)));
        values.map(|edge| edge.to)
    }

    /// The ended blocks whose values `node` has seen, directly or through others.
    fn sources(&self, node: NodeId) -> Vec<NodeId> {
        let mut seen = HashSet::from([node]);
        let (mut found, mut next) = (vec![node], 0);
        while let Some(&reader) = found.get(next) {
            next += 1;
            let ended = |&source: &NodeId| self.nodes[source].txn.phase() == Phase::Ended;
            found.extend(self.value_sources(reader).filter(|n| ended(n) && seen.insert(*n)));
        }
        found.swap_remove(0);
        found
    }
}
