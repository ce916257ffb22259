//! Describing every parked transaction, and who is in its way, for a snapshot.

use std::collections::HashSet;

use crate::txn::state::{
    Contended, Deferred, Dependency, Graph, Subject, Txn, TxnKind, TxnLog, VarId, Variable, Wait,
    WaitReason, pool,
};
use crate::util::sync::Arc;

/// One parked transaction. All transactions are named by their blocks' ids.
pub(crate) struct ParkedTxn {
    pub(crate) id: u64,
    pub(crate) kind: TxnKind,
    pub(crate) name: Option<&'static str>,
    /// The mailbox whose stable message the block handles.
    pub(crate) serving: Option<Subject>,
    pub(crate) methods: Vec<&'static str>,
    pub(crate) has_ended: bool,
    pub(crate) is_prepared: bool,
    /// Each wait, with what it is for and the blocks in its way.
    pub(crate) reasons: Vec<(WaitReason, Subject, Vec<u64>)>,
    /// What the block has read, if it waits in `retry`.
    pub(crate) watched: Vec<Subject>,
    /// The blocks whose pending messages this one has taken.
    pub(crate) senders: Vec<u64>,
    /// The blocks whose uncommitted writes this one follows, each with the variable.
    pub(crate) writers: Vec<(Subject, u64)>,
}

/// References copied out of a log. They are asked after the descriptor is unlocked, since its lock is
/// the last in the lock order.
struct LogRefs {
    waits: Vec<Wait>,
    watched: Vec<Arc<dyn Contended>>,
    followed: Vec<Arc<dyn Variable>>,
}

pub(crate) fn parked_txns() -> Vec<ParkedTxn> {
    // Declared first, so that the descriptors are dropped after the graph is unlocked.
    let descriptors = pool::descriptors();
    let mut deferred = Deferred::new();
    deferred.graph();
    descriptors.iter().filter_map(|txn| describe(txn, &mut deferred)).collect()
}

/// `None` unless `txn` is parked and unfinished.
fn describe(txn: &Txn, deferred: &mut Deferred) -> Option<ParkedTxn> {
    let (mut parked, refs) = txn
        .parking
        .lock()
        .log
        .as_deref()
        .filter(|_| txn.phase().can_be_followed())
        .map(read_log)?;
    for wait in refs.waits {
        let mut blockers = Vec::new();
        if wait.on.may_be_blocked(wait.reason) {
            wait.on.blockers(wait.reason, txn, deferred.graph(), &mut blockers);
        }
        let unfinished = |txn: &&Txn| !txn.phase().is_finished();
        let ids = blockers.iter().map(|b| &*b.txn).filter(unfinished).map(Txn::block_id).collect();
        parked.reasons.push((wait.reason, wait.on.subject(), ids));
        blockers.into_iter().for_each(|blocker| deferred.drop_later(blocker.txn));
        deferred.drop_later(wait.on);
    }
    let mut seen = HashSet::new();
    let distinct = refs.watched.iter().filter(|var| seen.insert(VarId::of(&***var)));
    parked.watched.extend(distinct.map(|var| var.subject()));
    add_dependencies(&mut parked, txn, &refs.followed, deferred.graph());
    refs.watched.into_iter().for_each(|var| deferred.drop_later(var));
    refs.followed.into_iter().for_each(|var| deferred.drop_later(var));
    Some(parked)
}

fn read_log(log: &TxnLog) -> (ParkedTxn, LogRefs) {
    let parked = ParkedTxn {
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
    let refs = LogRefs {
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
    (parked, refs)
}

fn add_dependencies(
    parked: &mut ParkedTxn,
    txn: &Txn,
    followed: &[Arc<dyn Variable>],
    graph: &Graph,
) {
    for edge in graph.node_of(txn).into_iter().flat_map(|node| graph.dependencies(node)) {
        let block = graph.nodes[edge.to].txn.block_id();
        match &edge.on {
            Dependency::Sequence => {}
            Dependency::Message(_) => parked.senders.push(block),
            Dependency::Value(_, _, variable) => parked.writers.push((variable.clone(), block)),
            Dependency::Order(id) => {
                let var = followed.iter().find(|var| VarId::of(&***var) == *id);
                parked.writers.push((var.map(|var| var.subject()).unwrap_or_default(), block));
            }
        }
    }
}
