//! Committing a cluster, under the graph's lock.

use super::order::misfit;
use super::steps::{deliver, deliver_ahead, evict_watchers, publish, take_time};
use crate::txn::state::{
    Cause, Dependency, Effects, Log, NodeId, Phase, Reader, Readiness, RerunCause, Subject, VarId,
    counters,
};

/// Commits a complete component together, or sets in motion what has to happen first.
pub(super) fn commit_cluster(members: &[NodeId], fx: &mut Effects) {
    let graph = fx.graph();
    let borrowed = members.iter().map(|&node| graph.nodes[node].txn.borrow_log());
    let mut logs = Vec::with_capacity(members.len());
    borrowed.flatten().for_each(|log| logs.push(log));
    debug_assert_eq!(logs.len(), members.len(), "an ended log lies in its descriptor");

    if let Some(time) = decide(members, &logs, fx) {
        if logs.len() > 1 {
            counters::count_cluster(logs.len());
        }
        logs.iter().for_each(|log| evict_watchers(log, fx));
        if logs.iter().any(|log| log.may_have_sent_from_method()) {
            deliver_ahead(logs.iter_mut().map(|log| &mut **log), fx);
        }
        logs.iter_mut().for_each(|log| publish(log, time, fx));
        logs.iter_mut().for_each(|log| deliver(log, fx));
        for log in logs {
            if let Some(txn) = fx.graph().resolve(&log.txn) {
                let mut parking = txn.parking.lock();
                parking.log = Some(log);
                parking.settle(&mut fx.wakers);
            }
        }
    } else {
        logs.into_iter().for_each(|log| fx.return_log(log));
    }
}

/// Takes the members past their one commit point, and returns its time, or leaves all short of it.
fn decide(members: &[NodeId], logs: &[Box<Log>], fx: &mut Effects) -> Option<u64> {
    if !chains_are_ready(logs, fx) {
        return None;
    }
    let shift = |from, to| logs.iter().for_each(|log| _ = log.txn.try_shift(from, to));
    let mut objection = bystander(members, logs, fx);
    if objection.is_none() {
        shift(Phase::Ended, Phase::Clustered);
        let members = || logs.iter().map(|log| &**log);
        let time = take_time(members(), fx);
        objection = members()
            .find_map(|log| Some((log, log.stale_read(Reader::InCluster)?)))
            .or_else(|| misfit(members()));
        if objection.is_none() {
            // The commit point. Until it is passed, no value or message of a member counts.
            shift(Phase::Clustered, Phase::Committed);
            return Some(time);
        }
        shift(Phase::Clustered, Phase::Ended);
    }
    let (loser, cause) = objection?;
    fx.abort(&loser.txn, &cause);
    None
}

/// Whether every write that follows another is up to date, and next in its chain.
fn chains_are_ready(logs: &[Box<Log>], fx: &mut Effects) -> bool {
    let mut ready = true;
    let mut members = Vec::new();
    for log in logs.iter().filter(|log| log.flags.follows) {
        if members.is_empty() {
            members.extend(logs.iter().map(|log| log.txn.id()));
            members.sort_unstable();
        }
        for write in &log.writes {
            let (ahead, stale) = match write.var.prepare(write.rank, fx) {
                Readiness::Ready => (None, false),
                Readiness::Behind(ahead) => (Some(ahead), false),
                Readiness::NeedsReplay(ahead) => (ahead, true),
            };
            if let Some(ahead) = ahead.filter(|txn| members.binary_search(&txn.id()).is_err()) {
                // The writer between the two has gone, and the edge with it.
                let (graph, var) = (fx.graph(), VarId::of(&*write.var));
                graph.depend(&log.txn, write.position.scope, &ahead, Dependency::Order(var));
                graph.node_of(&log.txn).inspect(|&node| graph.mark_ready(node));
                if log.waits.due.is_none() {
                    // Its clock has had nobody to watch.
                    fx.wakers.extend(log.txn.parking.lock().driver.take());
                }
                ready = false;
            } else if stale {
                let mut parking = log.txn.parking.lock();
                parking.replay = true;
                fx.wakers.extend(parking.driver.take());
                ready = false;
            }
        }
    }
    // Clearing aborted writers out of a chain may have aborted a member.
    ready && logs.iter().all(|log| !log.is_aborted())
}

/// The youngest member that only chains tie to the others.
fn bystander<'a>(
    members: &[NodeId],
    logs: &'a [Box<Log>],
    fx: &mut Effects,
) -> Option<(&'a Log, Cause)> {
    if members.len() == 1 {
        return None;
    }
    let graph = &*fx.graph();
    let talks = |node: NodeId| {
        let entry = &graph.nodes[node];
        let edges = entry.dependencies.iter().chain(&entry.dependents);
        let mut edges = edges.map(|&id| graph.edge(id));
        edges.any(|edge| !edge.on.is_chain())
    };
    let silent = members.iter().zip(logs).filter(|(node, _)| !talks(**node));
    let (&node, log) = silent.max_by_key(|(_, log)| log.txn.age())?;
    let chain = graph.dependencies(node).next().and_then(|edge| log.variable_of(&edge.on));
    let subject = chain.unwrap_or(Subject::Partner);
    Some((log, Cause::new(RerunCause::Bystander, subject)))
}

impl Log {
    /// Names the variable behind one of this transaction's dependencies.
    pub(in crate::txn) fn variable_of(&self, dependency: &Dependency) -> Option<Subject> {
        match dependency {
            Dependency::Message(_) => None,
            Dependency::Value(_, _, subject) => Some(subject.clone()),
            Dependency::Order(var) => {
                let write = self.writes.iter().find(|w| VarId::of(&*w.var) == *var)?;
                Some(write.var.subject())
            }
        }
    }
}
