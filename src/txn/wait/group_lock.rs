//! The group lock, by which linked blocks that have lost to each other take turns at variables.
//!
//! Reservations cannot settle such a conflict, since linked blocks must commit together. Instead one
//! of them at a time uses variables, until it has ended or waits for a partner. The next then reads
//! its values, so the group has a serial order.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use crate::txn::coverage::Way;
use crate::txn::state::{
    AbortCause, Awaited, Blocker, Deferred, Graph, Group, GroupLock, GroupWaiter, Obstacle, Phase,
    Route, Subject, Ticket, Txn, TxnLog, Until, WaitReason, Waiting,
};
use crate::txn::tuning::tuning;
use crate::util::sync::Arc;
use crate::util::wakers::Wakers;

impl GroupLock {
    /// The oldest waiter that need not let another block go first.
    fn next(&self) -> Option<(u64, &GroupWaiter)> {
        self.queue.iter().find(|(_, waiter)| waiter.behind.is_none())
    }

    fn wake_next(&mut self, wakers: &mut Wakers) {
        if let Some((ticket, _)) = self.next().filter(|_| self.holder.is_none()) {
            self.queue.wake(ticket, wakers);
        }
    }

    fn first_of(&self, txn: &Txn) -> Option<(u64, &GroupWaiter)> {
        let tickets = Ticket::of_block(txn);
        self.queue.first_from(tickets.start).filter(|(ticket, _)| *ticket < tickets.end)
    }

    /// Lets all the operations of `txn` go on, by taking them out of the queue.
    fn admit(&mut self, txn: &Txn, wakers: &mut Wakers) {
        while let Some((ticket, _)) = self.first_of(txn) {
            self.queue.wake_and_remove(ticket, wakers);
            self.admitted.insert(ticket);
        }
    }

    fn vacant_ticket(&self, log: &TxnLog) -> u64 {
        Ticket::vacant(log, |at| self.queue.get(at).is_some() || self.admitted.contains(&at))
    }

    fn leave(&mut self, ticket: u64) {
        self.queue.leave(ticket);
        self.admitted.remove(&ticket);
    }

    /// The block that is in the way of `txn`, if `txn` is queued.
    fn ahead_of(&self, txn: &Txn) -> Option<&Arc<Txn>> {
        let (_, waiter) = self.first_of(txn)?;
        let woken = || Some(&self.next()?.1.txn);
        let ahead = waiter.behind.as_ref().or(self.holder.as_ref()).or_else(woken);
        ahead.filter(|ahead| ahead.id() != txn.id())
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
        found.extend(self.lock.lock().ahead_of(waiter).map(|txn| Blocker::new(txn, Until::Ended)));
    }

    fn obstacle(&self, _: WaitReason, waiter: &TxnLog, _: &mut Deferred) -> Option<Obstacle> {
        let txn = self.lock.lock().ahead_of(&waiter.txn)?.clone();
        let patience = waiter.group_patience();
        Some(Obstacle::Block {
            txn,
            patience,
            commits: 0,
            over: Subject::Partner,
            is_behind_others: false,
        })
    }

    fn admit_anyway(&self, _: WaitReason, waiter: &Txn, wakers: &mut Wakers) -> bool {
        Way::GroupLockWaived.note();
        self.lock.lock().admit(waiter, wakers);
        true
    }

    /// Aborting a partner would abort the waiter too, so the lock gives way instead.
    fn make_way(
        &self,
        reason: WaitReason,
        waiter: &Txn,
        _: &Arc<Txn>,
        _: &AbortCause,
        deferred: &mut Deferred,
    ) -> bool {
        self.admit_anyway(reason, waiter, &mut deferred.wakers)
    }
}

impl TxnLog {
    /// Whether the block must get its group's lock before it uses a variable.
    #[inline]
    pub(crate) fn needs_group_lock(&self) -> bool {
        #[cold]
        fn has_links(txn: &Txn) -> bool {
            txn.is_in_graph() && Deferred::new().graph().has_links(txn)
        }
        self.scheduling.rerun.locks_group
            && self.scheduling.group_lock.is_none()
            && has_links(&self.txn)
    }

    /// Linked blocks lose together, so their patience with each other grows with their defeats.
    fn group_patience(&self) -> Duration {
        tuning().patience * (1 << self.scheduling.rerun.defeats.saturating_sub(1).min(24))
    }

    #[inline]
    pub(in crate::txn) fn release_group_lock(&mut self, deferred: &mut Deferred) {
        #[cold]
        fn release(group: &Group, txn: &Txn, wakers: &mut Wakers) {
            let mut next = Some(group);
            while let Some(group) = next {
                let mut lock = group.lock.lock();
                lock.holder.take_if(|holder| holder.id() == txn.id());
                lock.wake_next(wakers);
                next = group.parent();
            }
        }
        if self.scheduling.group_lock.is_some() {
            let group = self.scheduling.group_lock.take();
            group.inspect(|group| release(group, &self.txn, &mut deferred.wakers));
        }
    }
}

/// Wakes the waiters that let `txn` go first, now that it has ended or waits for a partner.
pub(super) fn wake_followers(txn: &Txn, deferred: &mut Deferred) {
    for group in deferred.graph().groups_of_dependents(txn) {
        group.lock.lock().queue.wake_if(&mut deferred.wakers, |waiter| {
            waiter.behind.take_if(|ahead| ahead.id() == txn.id()).is_some()
        });
    }
}

impl Graph {
    /// A linked block that can go on, and that `txn` follows on a chain or has only heard from.
    /// That block goes first, since no serial order has `txn` before it.
    fn running_source(&self, txn: &Txn) -> Option<&Arc<Txn>> {
        self.dependencies(self.node_of(txn)?).find_map(|edge| {
            let ahead = &self.nodes[edge.to].txn;
            let is_source = ahead.phase() == Phase::Running
                && self.are_linked(txn, ahead)
                && (edge.on.is_chain() || !self.may_have_to_follow(ahead, txn))
                && !ahead.contest_and_get_state().listens();
            is_source.then_some(ahead)
        })
    }

    /// Whether `txn` has heard from `other`, or follows it on a chain. A path that mixes the two does
    /// not count: a block that took a value before it had partners may not be done with the variable.
    fn may_have_to_follow(&self, txn: &Txn, other: &Txn) -> bool {
        let routes = [Route::Messages, Route::Chains];
        routes.into_iter().any(|route| self.reaches(txn, other, route) != Some(false))
    }

    /// The groups at whose locks the dependents of `txn` have queued. Groups may have merged since.
    fn groups_of_dependents(&self, txn: &Txn) -> Vec<Arc<Group>> {
        let edges = self.node_of(txn).into_iter().flat_map(|node| &self.nodes[node].dependents);
        let followers = edges.map(|&edge| self.edge(edge));
        let mut groups: Vec<_> =
            followers.filter_map(|edge| self.nodes[edge.from].queued_in.clone()).collect();
        groups.dedup_by(|one, other| Arc::ptr_eq(one, other));
        groups
    }
}

/// One operation's wait for its group's lock. Dropping it leaves the queue.
#[derive(Default)]
pub(crate) struct GroupLockWait {
    ticket: Option<(Arc<Group>, u64)>,
    waiting: Waiting,
}

impl GroupLockWait {
    /// Ready once the block has the lock, or needs none.
    pub(crate) fn poll(&mut self, log: &mut TxnLog, cx: &mut Context<'_>) -> Poll<()> {
        if log.needs_group_lock() {
            ready!(self.poll_lock(log, cx));
        }
        self.leave(&mut Wakers::default());
        self.waiting.end(log);
        Poll::Ready(())
    }

    fn poll_lock(&mut self, log: &mut TxnLog, cx: &mut Context<'_>) -> Poll<()> {
        let mut deferred = Deferred::new();
        let graph = deferred.graph();
        let Some((node, group)) = graph.node_of(&log.txn).zip(graph.group_of(&log.txn).cloned())
        else {
            return Poll::Ready(());
        };
        if let Some((group, ticket)) = &self.ticket
            && group.lock.lock().admitted.contains(ticket)
        {
            log.scheduling.group_lock = Some(group.clone());
            return Poll::Ready(());
        }
        // The group that it queued at may have been merged into another.
        if self.ticket.as_ref().is_some_and(|(known, _)| !Arc::ptr_eq(known, &group)) {
            self.leave(&mut deferred.wakers);
            self.waiting.end(log);
        }
        let graph = deferred.graph();
        let behind = graph.running_source(&log.txn).cloned();
        graph.nodes[node].queued_in = Some(group.clone());
        let mut lock = group.lock.lock();
        let Some(ahead) = behind.clone().or_else(|| lock.holder.clone()) else {
            lock.holder = Some(log.txn.clone());
            self.ticket.take().into_iter().for_each(|(_, ticket)| lock.leave(ticket));
            lock.admit(&log.txn, &mut deferred.wakers);
            drop(lock);
            log.scheduling.group_lock = Some(group);
            return Poll::Ready(());
        };
        let (_, ticket) =
            *self.ticket.get_or_insert_with(|| (group.clone(), lock.vacant_ticket(log)));
        lock.queue.wait(ticket, GroupWaiter { txn: log.txn.clone(), behind }, cx.waker());
        lock.wake_next(&mut deferred.wakers);
        drop(lock);
        Way::GroupLockAwaited.note();
        self.waiting.note(log, WaitReason::GroupLock, || group);
        self.waiting.note_holder(log, &ahead, log.group_patience());
        Poll::Pending
    }

    fn leave(&mut self, wakers: &mut Wakers) {
        if let Some((group, ticket)) = self.ticket.take() {
            let mut lock = group.lock.lock();
            lock.leave(ticket);
            lock.wake_next(wakers);
        }
    }
}

impl Drop for GroupLockWait {
    fn drop(&mut self) {
        self.leave(&mut Wakers::default());
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;
    use crate::txn::state::context;

    #[tokio::test]
    async fn an_admitted_operation_that_leaves_late_removes_no_later_one_of_its_block() {
        let is_still_queued = |log: &mut TxnLog| {
            let join = |lock: &mut GroupLock| {
                let waiter = GroupWaiter { txn: log.txn.clone(), behind: None };
                let ticket = lock.vacant_ticket(log);
                lock.queue.wait(ticket, waiter, Waker::noop());
                ticket
            };
            let mut lock = GroupLock::default();
            let earlier = join(&mut lock);
            lock.admit(&log.txn, &mut Wakers::default());
            let later = join(&mut lock);
            lock.leave(earlier);
            lock.queue.get(later).is_some()
        };
        let block = || async { Ok(context::with(|log| log.is_some_and(is_still_queued))) };
        assert!(crate::atomic(block).await.unwrap());
    }
}
