//! A look at every parked transaction, and at who is in its way.

use std::collections::HashSet;

use crate::txn::state::{
    Contended, Deferred, Dependency, Graph, Subject, Txn, TxnKind, TxnLog, VarId, Variable, Wait,
    WaitReason, pool,
};
use crate::util::sync::Arc;

/// One parked transaction. It goes by its block's id, as do those in its way.
pub(crate) struct ParkedTxn {
    pub(crate) id: u64,
    pub(crate) kind: TxnKind,
    pub(crate) name: Option<&'static str>,
    /// The mailbox whose stable message it handles.
    pub(crate) serving: Option<Subject>,
    pub(crate) methods: Vec<&'static str>,
    pub(crate) has_ended: bool,
    pub(crate) is_prepared: bool,
    pub(crate) reasons: Vec<(WaitReason, Subject, Vec<u64>)>,
    /// What it has read, if it waits in `retry`.
    pub(crate) watched: Vec<Subject>,
    /// Whose pending messages it has taken.
    pub(crate) senders: Vec<u64>,
    /// Whose uncommitted writes it follows, and on which variable.
    pub(crate) writers: Vec<(Subject, u64)>,
}

/// What is copied out of a log to be asked later, since the descriptor's lock comes last.
struct Leads {
    waits: Vec<Wait>,
    watched: Vec<Arc<dyn Contended>>,
    followed: Vec<Arc<dyn Variable>>,
}

pub(crate) fn parked_txns() -> Vec<ParkedTxn> {
    // Declared first, so that they are dropped after the graph is unlocked.
    let descriptors = pool::descriptors();
    let mut deferred = Deferred::new();
    deferred.graph();
    descriptors.iter().filter_map(|txn| sight(txn, &mut deferred)).collect()
}

fn sight(txn: &Txn, deferred: &mut Deferred) -> Option<ParkedTxn> {
    let (mut sighting, leads) = txn
        .parking
        .lock()
        .log
        .as_deref()
        .filter(|_| txn.phase().can_be_followed())
        .map(read_log)?;
    for wait in leads.waits {
        let mut blockers = Vec::new();
        if wait.on.may_be_blocked(wait.reason) {
            wait.on.blockers(wait.reason, txn, deferred.graph(), &mut blockers);
        }
        let unfinished = |txn: &&Txn| !txn.phase().is_finished();
        let ids = blockers.iter().map(|b| &*b.txn).filter(unfinished).map(Txn::block_id).collect();
        sighting.reasons.push((wait.reason, wait.on.subject(), ids));
        blockers.into_iter().for_each(|blocker| deferred.drop_later(blocker.txn));
        deferred.drop_later(wait.on);
    }
    let mut seen = HashSet::new();
    let distinct = leads.watched.iter().filter(|var| seen.insert(VarId::of(&***var)));
    sighting.watched.extend(distinct.map(|var| var.subject()));
    add_dependencies(&mut sighting, txn, &leads.followed, deferred.graph());
    leads.watched.into_iter().for_each(|var| deferred.drop_later(var));
    leads.followed.into_iter().for_each(|var| deferred.drop_later(var));
    Some(sighting)
}

fn read_log(log: &TxnLog) -> (ParkedTxn, Leads) {
    let sighting = ParkedTxn {
        id: log.txn.block_id(),
        kind: log.kind,
        name: log.scheduling.rerun.name,
        serving: log.calls.served(),
        methods: log.open_methods(),
        has_ended: log.flags.has_ended,
        is_prepared: log.txn.is_prepared(),
        reasons: Vec::new(),
        watched: Vec::new(),
        senders: Vec::new(),
        writers: Vec::new(),
    };
    let reads = if log.flags.retrying { &log.reads[..] } else { &[] };
    let writes = if log.flags.follows { &log.writes[..] } else { &[] };
    let leads = Leads {
        waits: log
            .scheduling
            .waits
            .iter()
            .filter(|wait| wait.reason != WaitReason::Chain)
            .cloned()
            .collect(),
        watched: reads
            .iter()
            .map(|read| read.var.clone() as _)
            .chain(log.scheduling.sleeps.iter().map(|(var, _)| var.clone()))
            .collect(),
        followed: writes.iter().map(|write| write.var.clone()).collect(),
    };
    (sighting, leads)
}

fn add_dependencies(
    sighting: &mut ParkedTxn,
    txn: &Txn,
    followed: &[Arc<dyn Variable>],
    graph: &Graph,
) {
    for edge in graph.node_of(txn).into_iter().flat_map(|node| graph.dependencies(node)) {
        let block = graph.nodes[edge.to].txn.block_id();
        match &edge.on {
            Dependency::Sequence => {}
            Dependency::Message(_) => sighting.senders.push(block),
            Dependency::Value(_, _, variable) => sighting.writers.push((variable.clone(), block)),
            Dependency::Order(id) => {
                let var = followed.iter().find(|var| VarId::of(&***var) == *id);
                sighting.writers.push((var.map(|var| var.subject()).unwrap_or_default(), block));
            }
        }
    }
}
