//! Committing: one transaction without a lock, or a cluster under the graph's.
//!
//! Both take the same steps: announce, take a time, validate, pass the commit point, publish.

use super::graph::NodeId;
use super::log::Role;
use super::notifiable::{Commit, Event, Reader, Readiness, VarId};
use super::{
    Cause, Dependency, Effects, Kind, Log, Phase, RerunCause, Subject, counters, order, time,
};
use crate::sync::full_fence;

#[must_use]
pub(super) enum Alone {
    Committed,
    Aborted,
    /// It is in the graph, or already aborted.
    Barred,
}

/// Commits a transaction that depends on nobody.
#[inline(always)]
pub(super) fn commit_alone(log: &mut Log) -> Alone {
    let announced = match log.kind {
        // It announced itself before its closure ran.
        Kind::Lone => true,
        // Nobody has seen it, so nobody needs telling.
        _ if log.writes.is_empty() && log.mail.is_empty() && !log.seasoned => {
            if log.txn.is_in_graph() {
                // It has read a tentative value.
                return Alone::Barred;
            }
            return commit_unseen(log);
        }
        // With nothing to validate, announcing is the commit point.
        _ if log.reads.is_empty() => log.txn.try_shift_alone(Phase::Committed),
        _ => log.txn.try_shift_alone(Phase::Committing),
    };
    if !announced {
        return Alone::Barred;
    }
    let mut fx = Effects::new();
    let time = take_time(std::iter::once(&*log), &mut fx);
    if !log.reads.is_empty()
        && let Some(cause) = log.stale_read(Reader::Alone(log.txn.id()))
    {
        return refuse(log, &cause, &mut fx);
    }
    complete(log, time, &mut fx)
}

fn commit_unseen(log: &Log) -> Alone {
    if time::is_manual_open() {
        stamp_reads(log, time::now());
    }
    match log.stale_read(Reader::Alone(log.txn.id())) {
        None if log.is_aborted() => Alone::Aborted,
        None => Alone::Committed,
        Some(cause) => {
            log.abort(&cause);
            Alone::Aborted
        }
    }
}

/// Commits a manual transaction if `certify` accepts the time of its commit.
pub(super) fn commit_manual(
    log: &mut Log,
    certify: impl FnOnce(u64) -> bool,
    fx: &mut Effects,
) -> Alone {
    if !log.txn.try_shift(Phase::Running, Phase::Committing) {
        return Alone::Aborted;
    }
    let time = time::advance();
    if certify(time) { complete(log, time, fx) } else { refuse(log, &Cause::withdrawn(), fx) }
}

#[cold]
fn refuse(log: &Log, cause: &Cause, fx: &mut Effects) -> Alone {
    log.txn.try_shift(Phase::Committing, Phase::Running);
    fx.abort(&log.txn, cause);
    Alone::Aborted
}

#[inline(always)]
fn complete(log: &mut Log, time: u64, fx: &mut Effects) -> Alone {
    // The commit point.
    log.txn.try_shift(Phase::Committing, Phase::Committed);
    if !log.writes.is_empty() {
        evict_watchers(log, fx);
        publish(log, time, fx);
    }
    deliver(log, fx);
    if log.calls.has_asked() {
        // The server of an ask that was dropped may be waiting for the log.
        fx.wakers.append(&mut log.txn.slot.lock().queued);
    }
    // Someone may have taken a message of its while it validated.
    if log.txn.is_in_graph() {
        fx.graph().resolve(&log.txn);
    }
    Alone::Committed
}

/// Picks the time of a commit, and leaves it where manual transactions will look for it.
#[inline]
fn take_time<'a>(logs: impl Iterator<Item = &'a Log> + Clone, fx: &mut Effects) -> u64 {
    let time = time::now();
    if time::is_manual_open() { inform_manuals(logs, time, fx) } else { time }
}

#[cold]
fn inform_manuals<'a>(
    logs: impl Iterator<Item = &'a Log> + Clone,
    mut time: u64,
    fx: &mut Effects,
) -> u64 {
    let writes = logs.clone().flat_map(|log| &log.writes);
    let mut watched = writes.filter(|w| w.var.has_manual_readers()).peekable();
    if watched.peek().is_some() {
        time = time::advance();
    }
    watched.for_each(|write| write.var.overtake_manual_readers(time, fx));
    logs.for_each(|log| stamp_reads(log, time));
    time
}

fn stamp_reads(log: &Log, time: u64) {
    log.reads.iter().for_each(|read| read.var.stamp_read(time));
    full_fence();
}

/// Comes before any value is published: a block that reads from an ended one relies on it.
#[inline]
fn evict_watchers(log: &Log, fx: &mut Effects) {
    for write in &log.writes {
        write.var.evict_watchers(write.rank, fx);
    }
}

#[inline]
fn publish(log: &mut Log, time: u64, fx: &mut Effects) {
    let commit = Commit {
        time,
        manual: log.kind == Kind::Manual,
        slow: log.flags.has_parked && log.kind != Kind::Lone,
    };
    for write in &log.writes {
        write.var.publish(write.rank, commit, &mut log.handles, fx);
    }
}

#[inline(always)]
fn deliver(log: &mut Log, fx: &mut Effects) {
    for mail in &log.mail {
        let event = match mail.role {
            Role::Sent => Event::Stable,
            Role::Received(_) => Event::Consumed,
            Role::Spare if log.flags.has_ended => Event::SpareLive,
            Role::Spare | Role::Served => continue,
        };
        if let Some(handle) = mail.holder.notify(mail.seq, event, fx) {
            log.handles.keep(handle);
        }
    }
    log.release(fx);
}

/// Commits a complete component together, or sets in motion what has to happen first.
pub(super) fn commit_cluster(members: &[NodeId], fx: &mut Effects) {
    let graph = fx.graph();
    let borrowed = members.iter().map(|&node| graph.nodes[node].txn.borrow_log());
    let mut logs = Vec::with_capacity(members.len());
    borrowed.flatten().for_each(|log| logs.push(log));
    debug_assert_eq!(logs.len(), members.len(), "an ended log lies in its slot");

    if let Some(time) = decide(members, &logs, fx) {
        if logs.len() > 1 {
            counters::count_cluster(logs.len());
        }
        logs.iter().for_each(|log| evict_watchers(log, fx));
        logs.iter_mut().for_each(|log| publish(log, time, fx));
        logs.iter_mut().for_each(|log| deliver(log, fx));
        for log in logs {
            if let Some(txn) = fx.graph().resolve(&log.txn) {
                let mut slot = txn.slot.lock();
                slot.log = Some(log);
                slot.settle(&mut fx.wakers);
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
            .or_else(|| order::misfit(members()));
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
                graph.depend(&log.txn, write.place.scope, &ahead, Dependency::Order(var));
                graph.node_of(&log.txn).inspect(|&node| graph.mark_ready(node));
                ready = false;
            } else if stale {
                let mut slot = log.txn.slot.lock();
                slot.replay = true;
                fx.wakers.extend(slot.driver.take());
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
        edges.any(|edge| matches!(edge.on, Dependency::Message(_)))
    };
    let silent = members.iter().zip(logs).filter(|(node, _)| !talks(**node));
    let (&node, log) = silent.max_by_key(|(_, log)| log.txn.age())?;
    let chain = graph.dependencies(node).next().and_then(|edge| log.variable_of(&edge.on));
    let subject = chain.unwrap_or(Subject::Partner);
    Some((log, Cause::new(RerunCause::Bystander, subject)))
}

impl Log {
    /// Names the variable behind one of this transaction's dependencies.
    pub(super) fn variable_of(&self, dependency: &Dependency) -> Option<Subject> {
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
