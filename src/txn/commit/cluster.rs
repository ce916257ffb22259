//! Committing a cluster, under the graph's lock.

use super::order::find_order_violation;
use super::prepare::{Destination, destination, must_guard_reads, prepare};
use super::steps::{abort_watchers, deliver, deliver_ahead, publish, take_time, transition_all};
use crate::txn::state::store::two_stores;
use crate::txn::state::{
    AbortCause, Deferred, Dependency, NodeId, Phase, Preparation, Reader, Readiness, RerunCause,
    Subject, TxnLog, VarId, counters,
};

/// Commits or prepares `members`, a strongly connected component of ended blocks. If they cannot
/// commit yet, sets off what has to happen first.
pub(super) fn commit_cluster(members: &[NodeId], deferred: &mut Deferred) {
    let graph = deferred.graph();
    let is_undecided = |&node: &NodeId| graph.nodes[node].preparation.is_none();
    debug_assert!(members.iter().all(is_undecided), "a prepared block is the store's to decide");
    let borrowed = members.iter().map(|&node| graph.nodes[node].txn.borrow_log());
    let mut logs = Vec::with_capacity(members.len());
    borrowed.flatten().for_each(|log| logs.push(log));
    debug_assert_eq!(logs.len(), members.len(), "an ended log lies in its descriptor");

    match decide(members, &logs, deferred) {
        None => logs.into_iter().for_each(|log| deferred.return_log(log)),
        Some(CommitPath::Memory(time)) => {
            pass_commit_point(&logs);
            logs.iter().for_each(|log| abort_watchers(log, deferred));
            complete(logs, time, deferred);
        }
        Some(CommitPath::Store(preparation)) => prepare(logs, preparation, deferred),
    }
}

/// Marks the members committed. From here on their values and messages count.
pub(super) fn pass_commit_point(logs: &[Box<TxnLog>]) {
    transition_all(logs, Phase::Clustered, Phase::Committed);
}

/// Publishes the writes and messages of a committed cluster, and wakes its members.
#[expect(clippy::vec_box, reason = "logs are handed around as boxes")]
pub(super) fn complete(mut logs: Vec<Box<TxnLog>>, time: u64, deferred: &mut Deferred) {
    if logs.len() > 1 {
        counters::count_cluster(logs.len());
    }
    if logs.iter().any(|log| log.may_have_sent_from_method()) {
        deliver_ahead(logs.iter_mut().map(|log| &mut **log), deferred);
    }
    logs.iter_mut().for_each(|log| publish(log, time, deferred));
    logs.iter_mut().for_each(|log| deliver(log, deferred));
    for log in logs {
        if let Some(txn) = deferred.graph().resolve(&log.txn) {
            let mut parking = txn.parking.lock();
            parking.log = Some(log);
            parking.settle(&mut deferred.wakers);
        }
    }
}

/// How a valid cluster commits.
enum CommitPath {
    /// At once, at this logical time.
    Memory(u64),
    /// Once a store has made the cluster durable.
    Store(Preparation),
}

/// Announces and validates the members. If they may not commit, returns `None` and leaves them ended,
/// or aborts one.
fn decide(members: &[NodeId], logs: &[Box<TxnLog>], deferred: &mut Deferred) -> Option<CommitPath> {
    if !chains_are_ready(logs, deferred) {
        return None;
    }
    let mut objection = find_bystander(members, logs, deferred);
    if objection.is_none() {
        let writes = logs.iter().flat_map(|log| &log.writes);
        writes.for_each(|write| write.var.order_after_readers(write.version_id, deferred));
        let sink = match destination(members, logs, deferred.graph()) {
            Destination::Memory => None,
            Destination::Store(sink) => Some(sink),
            Destination::NotYet => return None,
            Destination::TwoStores(log) => {
                deferred.abort(&log.txn, &AbortCause::fatal(two_stores()));
                return None;
            }
        };
        let guards_reads = sink.is_some() && must_guard_reads(members, logs, deferred.graph());
        transition_all(logs, Phase::Ended, Phase::Clustered);
        let members = || logs.iter().map(|log| &**log);
        let time = take_time(members(), deferred);
        let guards = || members().filter(|_| guards_reads);
        guards().for_each(|log| log.guard_reads(deferred));
        objection = members()
            .find_map(|log| Some((log, log.stale_read(Reader::InCluster)?)))
            .or_else(|| find_order_violation(members()));
        if objection.is_none() {
            let prepared = |sink| CommitPath::Store(Preparation { sink, time, guards_reads });
            return Some(sink.map_or(CommitPath::Memory(time), prepared));
        }
        guards().for_each(|log| log.stop_guarding_reads(deferred));
        transition_all(logs, Phase::Clustered, Phase::Ended);
    }
    let (loser, cause) = objection?;
    deferred.abort(&loser.txn, &cause);
    None
}

/// Whether every write on top of another is up to date, and next in its chain. If not, adds the
/// missing dependency, or has the writer's task replay its closures.
fn chains_are_ready(logs: &[Box<TxnLog>], deferred: &mut Deferred) -> bool {
    let mut ready = true;
    let mut members = Vec::new();
    for log in logs.iter().filter(|log| log.flags.follows) {
        if members.is_empty() {
            members.extend(logs.iter().map(|log| log.txn.id()));
            members.sort_unstable();
        }
        for write in &log.writes {
            let (ahead, stale) = match write.var.readiness(write.version_id, deferred) {
                Readiness::Ready => (None, false),
                Readiness::Behind(ahead) => (Some(ahead), false),
                Readiness::NeedsReplay(ahead) => (ahead, true),
            };
            let ahead = ahead.filter(|txn| members.binary_search(&txn.id()).is_err());
            let graph = deferred.graph();
            if let Some(ahead) = ahead.as_ref().filter(|ahead| !graph.follows_prepared(log, ahead))
            {
                // The writer that stood between `ahead` and this one is gone, and its edges too.
                let var = VarId::of(&*write.var);
                graph.depend(&log.txn, write.position.scope, ahead, Dependency::Order(var));
                graph.node_of(&log.txn).inspect(|&node| graph.mark_ready(node));
                if log.scheduling.waits.due.is_none() {
                    // The member has no timer running, and must start one to wait for `ahead`.
                    deferred.wakers.extend(log.txn.parking.lock().driver.take());
                }
                ready = false;
            } else if stale {
                let mut parking = log.txn.parking.lock();
                parking.replay = true;
                deferred.wakers.extend(parking.driver.take());
                ready = false;
            }
        }
    }
    // Clearing aborted writers out of a chain may have aborted a member.
    ready && logs.iter().all(|log| !log.is_aborted())
}

/// The youngest member that has exchanged no message with the others, and so must leave the cluster.
fn find_bystander<'a>(
    members: &[NodeId],
    logs: &'a [Box<TxnLog>],
    deferred: &mut Deferred,
) -> Option<(&'a TxnLog, AbortCause)> {
    if members.len() == 1 {
        return None;
    }
    let graph = &*deferred.graph();
    let talks = |node: NodeId| {
        let entry = &graph.nodes[node];
        let edges = entry.dependencies.iter().chain(&entry.dependents);
        let mut edges = edges.map(|&id| graph.edge(id));
        edges.any(|edge| !edge.on.is_chain())
    };
    let silent = members.iter().zip(logs).filter(|(node, _)| !talks(**node));
    let (&node, log) = silent.max_by_key(|(_, log)| log.txn.age())?;
    let chain = graph.dependencies(node).find_map(|edge| log.variable_of(&edge.on));
    let subject = chain.unwrap_or(Subject::Partner);
    Some((log, AbortCause::new(RerunCause::Bystander, subject)))
}

impl TxnLog {
    /// Names the variable behind one of this transaction's dependencies.
    pub(in crate::txn) fn variable_of(&self, dependency: &Dependency) -> Option<Subject> {
        match dependency {
            Dependency::Message(_) | Dependency::Sequence => None,
            Dependency::Value(_, _, subject) => Some(subject.clone()),
            Dependency::Order(var) => {
                let write = self.writes.iter().find(|w| VarId::of(&*w.var) == *var)?;
                Some(write.var.subject())
            }
        }
    }
}
