//! Which transactions are linked by pending messages, and the turns that linked ones may take.
//!
//! Links form a union-find forest and are never taken apart. Two blocks may so count as linked
//! after the block between them has gone, which only lets one use a value instead of waiting.

use std::sync::OnceLock;
use std::task::{Context, Poll, Waker};

use super::graph::NodeId;
use super::wait::{Awaited, Blocker, Need, Until, Waiting};
use super::{Cause, Effects, Graph, Log, Patience, RerunCause, Subject, Txn, Verdict};
use crate::sync::{Arc, AtomicUsize, Mutex, Relaxed};

pub(crate) struct Group {
    parent: OnceLock<Arc<Group>>,
    /// Merging the smaller into the larger keeps the path to the root logarithmic.
    size: AtomicUsize,
    turn: Mutex<Turn>,
}

#[derive(Default)]
struct Turn {
    holder: Option<Arc<Txn>>,
    waiters: Vec<Waker>,
    draws: u64,
}

impl Turn {
    /// A scattered number below four. It depends on nothing outside the group, so a program that
    /// is scheduled in the same way runs in the same way.
    fn draw(&mut self, defeats: u32) -> u64 {
        self.draws += 1;
        let shuffle = self.draws.wrapping_mul(u64::from(defeats) + 0x9e37_79b9);
        shuffle.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 62
    }
}

fn root(mut group: &Arc<Group>) -> &Arc<Group> {
    while let Some(parent) = group.parent.get() {
        group = parent;
    }
    group
}

impl Graph {
    fn group_of(&self, txn: &Txn) -> Option<&Arc<Group>> {
        Some(root(self.nodes[self.node_of(txn)?].group.as_ref()?))
    }

    /// Whether a pending message or a barrier has joined it to any other.
    pub(crate) fn has_links(&self, txn: &Txn) -> bool {
        self.group_of(txn).is_some()
    }

    pub(crate) fn are_linked(&self, one: &Txn, other: &Txn) -> bool {
        let groups = self.group_of(one).zip(self.group_of(other));
        groups.is_some_and(|(one, other)| Arc::ptr_eq(one, other))
    }

    pub(super) fn link(&mut self, one: NodeId, other: NodeId) {
        let group = |node: NodeId| self.nodes[node].group.as_ref().map(root);
        let (joined, added) = match (group(one), group(other)) {
            (Some(one), Some(other)) if Arc::ptr_eq(one, other) => return,
            (Some(one), Some(other)) => {
                let swap = one.size.load(Relaxed) < other.size.load(Relaxed);
                let (large, small) = if swap { (other, one) } else { (one, other) };
                small.parent.get_or_init(|| large.clone());
                (large.clone(), small.size.load(Relaxed))
            }
            (Some(group), None) | (None, Some(group)) => (group.clone(), 1),
            (None, None) => {
                let group = Group {
                    parent: OnceLock::new(),
                    size: AtomicUsize::new(0),
                    turn: Mutex::new(Turn::default()),
                };
                (Arc::new(group), 2)
            }
        };
        joined.size.store(joined.size.load(Relaxed) + added, Relaxed);
        for node in [one, other] {
            self.nodes[node].group.get_or_insert_with(|| joined.clone());
        }
    }
}

impl Awaited for Group {
    fn subject(&self) -> Subject {
        Subject::Partner
    }

    fn may_be_blocked(&self, _: Need) -> bool {
        true
    }

    fn blockers(&self, _: Need, _: &Txn, _: &Graph, found: &mut Vec<Blocker>) {
        let turn = self.turn.lock();
        found.extend(turn.holder.iter().map(|txn| Blocker::new(txn, Until::Ended)));
    }
}

impl Log {
    /// Whether it must get the turn before it touches a variable.
    #[inline]
    pub(crate) fn needs_turn(&self) -> bool {
        self.career.takes_turns && self.turn.is_none() && self.txn.is_in_graph()
    }

    #[inline]
    pub(super) fn release_turn(&mut self, fx: &mut Effects) {
        if let Some(group) = self.turn.take() {
            let mut turn = group.turn.lock();
            turn.holder = None;
            fx.wakers.append(&mut turn.waiters);
        }
    }
}

/// One operation's wait for its block's turn.
#[derive(Default)]
pub(crate) struct TurnWait {
    hesitations: Option<u64>,
    waiting: Waiting,
    patience: Patience,
}

impl TurnWait {
    /// `variable` is the one that the block is about to touch.
    pub(crate) fn poll(
        &mut self,
        log: &mut Log,
        variable: impl Fn() -> Subject,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let mut fx = Effects::new();
        let Some(group) = fx.graph().group_of(&log.txn).cloned() else {
            return Poll::Ready(());
        };
        let mut turn = group.turn.lock();
        // Only some orders may work, so each attempt shuffles who asks first.
        let hesitations = self.hesitations.get_or_insert_with(|| turn.draw(log.career.defeats));
        if let Some(fewer) = hesitations.checked_sub(1) {
            *hesitations = fewer;
            fx.wakers.push(cx.waker().clone());
            return Poll::Pending;
        }
        let Some(holder) = turn.holder.clone() else {
            turn.holder = Some(log.txn.clone());
            drop(turn);
            log.turn = Some(group);
            self.waiting.end(log);
            return Poll::Ready(());
        };
        turn.waiters.push(cx.waker().clone());
        drop(turn);
        drop(fx);
        self.waiting.note(log, Need::Turn, || group);
        match self.patience.poll(&holder, Some(&log.career), cx) {
            Verdict::Wait => {}
            Verdict::Evict => {
                Effects::new().abort(&holder, &Cause::new(RerunCause::Patience, variable()));
            }
            Verdict::Stalled => log.abort(&Cause::fatal(log.career.stalled_on(&variable()))),
        }
        Poll::Pending
    }
}
