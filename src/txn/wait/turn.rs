//! Turns: the reservation of a whole group, by linked blocks that have lost to each other.
//!
//! One of them at a time touches variables, until it has ended or waits for a partner.

use std::task::{Context, Poll};
use std::time::Duration;

use crate::txn::coverage::Way;
use crate::txn::state::{
    AbortCause, Awaited, Blocker, Deferred, Graph, Group, Obstacle, Phase, Queuer, Subject, Ticket,
    Turn, Txn, TxnLog, Until, WaitReason, Waiting,
};
use crate::txn::tuning::tuning;
use crate::util::sync::Arc;
use crate::util::wakers::Wakers;

impl Turn {
    fn wake_next(&mut self, wakers: &mut Wakers) {
        let next = self.line.iter().find(|(_, queuer)| queuer.behind.is_none());
        if let Some((place, _)) = next.filter(|_| self.holder.is_none()) {
            self.line.wake(place, wakers);
        }
    }

    /// Lets all the operations of `txn` go on.
    fn admit(&mut self, txn: &Txn, wakers: &mut Wakers) {
        let mut places = Ticket::of_block(txn);
        while let Some((place, _)) =
            self.line.first_from(places.start).filter(|(p, _)| *p < places.end)
        {
            self.line.wake_and_remove(place, wakers);
            places.start = place;
        }
    }

    /// Who is in the way of `waiter`, if that stands in the line.
    fn ahead_of<'a>(&'a self, waiter: &Txn) -> Option<&'a Arc<Txn>> {
        let places = Ticket::of_block(waiter);
        let (_, queuer) = self.line.first_from(places.start).filter(|(p, _)| *p < places.end)?;
        let woken =
            || self.line.iter().map(|(_, first)| first).find(|first| first.behind.is_none());
        let ahead = queuer.behind.as_ref().or(self.holder.as_ref()).or_else(|| Some(&woken()?.txn));
        ahead.filter(|ahead| ahead.id() != waiter.id())
    }
}

impl Awaited for Group {
    fn subject(&self) -> Subject {
        Subject::Partner
    }

    fn may_be_blocked(&self, _: WaitReason) -> bool {
        true
    }

    fn blockers(&self, _: WaitReason, waiter: &Txn, _: &Graph, found: &mut Vec<Blocker>) {
        found.extend(self.turn.lock().ahead_of(waiter).map(|txn| Blocker::new(txn, Until::Ended)));
    }

    fn obstacle(&self, _: WaitReason, waiter: &TxnLog, _: &mut Deferred) -> Option<Obstacle> {
        let txn = self.turn.lock().ahead_of(&waiter.txn)?.clone();
        Some(Obstacle::Block {
            txn,
            patience: waiter.turn_patience(),
            commits: 0,
            over: Subject::Partner,
        })
    }

    fn relent(&self, _: WaitReason, waiter: &Txn, wakers: &mut Wakers) -> bool {
        Way::TurnWaived.note();
        self.turn.lock().admit(waiter, wakers);
        true
    }

    fn make_way(
        &self,
        need: WaitReason,
        waiter: &Txn,
        _: &Arc<Txn>,
        _: &AbortCause,
        deferred: &mut Deferred,
    ) -> bool {
        self.relent(need, waiter, &mut deferred.wakers)
    }
}

impl TxnLog {
    /// Whether it must get the turn before it touches a variable.
    #[inline]
    pub(crate) fn needs_turn(&self) -> bool {
        #[cold]
        fn has_links(txn: &Txn) -> bool {
            txn.is_in_graph() && Deferred::new().graph().has_links(txn)
        }
        self.history.takes_turns && self.turn.is_none() && has_links(&self.txn)
    }

    /// Linked blocks lose together, so their patience with each other grows with their defeats.
    fn turn_patience(&self) -> Duration {
        tuning().patience * (1 << self.history.defeats.saturating_sub(1).min(24))
    }

    #[inline]
    pub(in crate::txn) fn release_turn(&mut self, deferred: &mut Deferred) {
        #[cold]
        fn release(group: &Group, txn: &Txn, wakers: &mut Wakers) {
            let mut turn = group.turn.lock();
            turn.holder.take_if(|holder| holder.id() == txn.id());
            turn.wake_next(wakers);
        }
        if self.turn.is_some() {
            self.turn.take().inspect(|group| release(group, &self.txn, &mut deferred.wakers));
        }
    }
}

/// Tells those who let `txn` go first that it has ended, or waits for a partner.
pub(super) fn let_followers_on(txn: &Txn, deferred: &mut Deferred) {
    for group in deferred.graph().groups_of_dependents(txn) {
        let mut turn = group.turn.lock();
        turn.line.wake_if(&mut deferred.wakers, |queuer| {
            queuer.behind.take_if(|ahead| ahead.id() == txn.id()).is_some()
        });
    }
}

impl Graph {
    /// A linked block that can get on, and that `txn` follows on a chain or has only heard from.
    /// No order works in which the follower comes first.
    fn running_source(&self, txn: &Txn) -> Option<&Arc<Txn>> {
        self.dependencies(self.node_of(txn)?).find_map(|edge| {
            let ahead = &self.nodes[edge.to].txn;
            let is_source = ahead.phase() == Phase::Running
                && self.are_linked(txn, ahead)
                && (edge.on.is_chain() || self.depends_one_way(txn, ahead))
                && !ahead.contest().listens();
            is_source.then_some(ahead)
        })
    }

    /// Its own group, and those that were merged into it and in whose lines its followers stand.
    fn groups_of_dependents(&self, txn: &Txn) -> Vec<Arc<Group>> {
        let edges = self.node_of(txn).into_iter().flat_map(|node| &self.nodes[node].dependents);
        let followers = edges.map(|&edge| self.edge(edge));
        let mut groups: Vec<_> =
            followers.filter_map(|edge| self.nodes[edge.from].queued_in.clone()).collect();
        groups.dedup_by(|one, other| Arc::ptr_eq(one, other));
        groups
    }
}

/// One operation's wait for its block's turn. Dropping it gives up its place in line.
#[derive(Default)]
pub(crate) struct TurnWait {
    has_yielded: bool,
    place: Option<(Arc<Group>, u64)>,
    waiting: Waiting,
}

impl TurnWait {
    /// Ready once the block needs no turn.
    pub(crate) fn poll(&mut self, log: &mut TxnLog, cx: &mut Context<'_>) -> Poll<()> {
        if log.needs_turn() {
            // Lets the partners get going that its last step has woken.
            if !std::mem::replace(&mut self.has_yielded, true) {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            std::task::ready!(self.poll_take(log, cx));
        }
        self.leave();
        self.waiting.end(log);
        Poll::Ready(())
    }

    fn poll_take(&mut self, log: &mut TxnLog, cx: &mut Context<'_>) -> Poll<()> {
        let mut deferred = Deferred::new();
        let graph = deferred.graph();
        let Some((node, group)) = graph.node_of(&log.txn).zip(graph.group_of(&log.txn).cloned())
        else {
            return Poll::Ready(());
        };
        let is_admitted =
            |(group, place): &(Arc<Group>, u64)| group.turn.lock().line.get(*place).is_none();
        if let Some((group, _)) = self.place.take_if(|place| is_admitted(place)) {
            log.turn = Some(group);
            return Poll::Ready(());
        }
        // Its group may have been merged into another.
        if self.place.as_ref().is_some_and(|(known, _)| !Arc::ptr_eq(known, &group)) {
            self.leave_into(&mut deferred.wakers);
            self.waiting.end(log);
        }
        let graph = deferred.graph();
        let behind = graph.running_source(&log.txn).cloned();
        graph.nodes[node].queued_in = Some(group.clone());
        let mut turn = group.turn.lock();
        let Some(ahead) = behind.clone().or_else(|| turn.holder.clone()) else {
            turn.holder = Some(log.txn.clone());
            self.place.take().and_then(|(_, place)| turn.line.leave(place));
            turn.admit(&log.txn, &mut deferred.wakers);
            drop(turn);
            log.turn = Some(group);
            return Poll::Ready(());
        };
        // An operation that has been admitted still goes by its number, so none is used twice.
        let is_taken = |at| !Ticket::is_sibling(at) || turn.line.get(at).is_some();
        let (_, place) =
            *self.place.get_or_insert_with(|| (group.clone(), Ticket::vacant(log, is_taken)));
        turn.line.wait(place, Queuer { txn: log.txn.clone(), behind }, cx.waker());
        turn.wake_next(&mut deferred.wakers);
        drop(turn);
        Way::TurnAwaited.note();
        self.waiting.note(log, WaitReason::Turn, || group);
        self.waiting.blame(log, &ahead, log.turn_patience());
        Poll::Pending
    }

    fn leave(&mut self) {
        self.leave_into(&mut Wakers::default());
    }

    fn leave_into(&mut self, wakers: &mut Wakers) {
        if let Some((group, place)) = self.place.take() {
            let mut turn = group.turn.lock();
            turn.line.leave(place);
            turn.wake_next(wakers);
        }
    }
}

impl Drop for TurnWait {
    fn drop(&mut self) {
        self.leave();
    }
}
