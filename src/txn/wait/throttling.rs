//! When a block passes a throttle, and how variables and servers come to have one.
//!
//! No order of waiting saves a crowd of blocks that each hold a few hot things across a wait: every
//! commit starts several, and they cross. So a loser puts what it has lost over behind one
//! throttle, and blocks wait there while they hold nothing.

use std::task::{Context, Poll};

use crate::txn::coverage::Way;
use crate::txn::state::{
    Awaited, Deferred, Read, Reader, Throttle, Throttled, TxnKind, TxnLog, WaitKind, WaitReason,
    Waiting,
};
use crate::txn::tuning::tuning;
use crate::util::sync::Arc;

impl TxnLog {
    /// Whether it has no place, and holds nothing, so that it could wait for one.
    #[inline]
    pub(crate) fn needs_throttle(&self) -> bool {
        self.throttle.is_none()
            && self.writes.is_empty()
            && self.mail.is_empty()
            && self.reservations.is_empty()
            && !self.calls.is_handler()
            && self.kind == TxnKind::Block
    }

    /// Ends the waits at a throttle of a block in which a joined future has found a place, or has
    /// taken hold of something.
    #[inline]
    pub(super) fn end_needless_throttling(&self, deferred: &mut Deferred) {
        if let Some(throttle) = self.queued_at().filter(|_| !self.needs_throttle()) {
            throttle.wake_block(&self.txn, &mut deferred.wakers);
        }
    }

    #[inline]
    fn queued_at(&self) -> Option<&Arc<Throttle>> {
        self.last_throttle.as_ref().filter(|_| self.waits.has(WaitKind::Throttle))
    }

    #[inline]
    pub(crate) fn has_passed_throttle(&self) -> bool {
        self.throttle.is_some()
    }

    /// For one that is being rolled back.
    pub(in crate::txn) fn throttle_what_it_lost_over(&mut self) {
        // One that never waits is over sooner than it could pass a throttle.
        if !self.flags.has_parked_otherwise
            || self.txn.is_entangled()
            || !self.txn.has_lost_conflict()
        {
            return;
        }
        let latest = tuning().throttled_accesses;
        let awaited: Vec<_> = self.awaited_variables().take(latest).map(|(var, _)| var).collect();
        let is_stale = |read: &&Read| !read.var.is_current(read.seen, Reader::Outsider);
        let is_wanted = |read: &&Read| is_stale(read) || read.var.is_in_demand();
        let read = self.reads.iter().rev().take(latest).filter(is_wanted).map(|read| &read.var);
        let written = self.writes.iter().rev().take(latest).map(|write| &write.var);
        let variables = read.chain(written.filter(|var| var.is_in_demand())).chain(&awaited);
        let variables =
            variables.filter(|var| !var.is_chained()).map(|var| &**var as &dyn Throttled);
        let servers =
            self.mail.iter().rev().take(latest).filter_map(|mail| mail.holder.as_throttled());
        let things: Vec<_> =
            variables.chain(servers.filter(|server| server.is_in_demand())).collect();
        if things.is_empty() {
            return;
        }

        // The busiest, so that the throttles of one crowd merge.
        let known = things.iter().filter_map(|thing| thing.throttle());
        let throttle = known.max_by_key(|throttle| throttle.load()).unwrap_or_else(Throttle::new);
        throttle.tighten();
        things.iter().for_each(|thing| thing.set_throttle(&throttle));
        // It does its waiting at the throttle.
        let history = self.history_mut();
        (history.awaited, history.throttle) = (None, Some(throttle));
    }

    #[inline]
    pub(in crate::txn) fn leave_throttle(&mut self, deferred: &mut Deferred) {
        if self.throttle.is_some() {
            self.throttle
                .take()
                .inspect(|(throttle, round)| throttle.leave(*round, &mut deferred.wakers));
        }
    }
}

/// A block's wait for a place. Dropping it gives that up.
pub(crate) struct ThrottleWait {
    throttle: Arc<Throttle>,
    ticket: Option<u64>,
    waiting: Waiting,
}

impl ThrottleWait {
    /// The wait that comes before a use of `thing`. Futures joined with one that waits stay behind it.
    #[inline]
    pub(crate) fn before(thing: &impl Throttled, log: &TxnLog) -> Option<Box<Self>> {
        let own = || log.needs_throttle().then(|| thing.throttle()).flatten();
        let throttle = log.queued_at().cloned().or_else(own)?;
        Some(Box::new(Self { throttle, ticket: None, waiting: Waiting::default() }))
    }

    pub(crate) fn poll(
        &mut self,
        log: &mut TxnLog,
        subject: impl FnOnce() -> Arc<dyn Awaited>,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        if log.throttle.is_some() || self.ticket.is_some() && !log.needs_throttle() {
            Way::ThrottleWaived.note_if(log.throttle.is_none());
            self.waiting.end(log);
            return Poll::Ready(());
        }
        if log.is_aborted() {
            return Poll::Pending;
        }
        let Some(round) = self.throttle.try_enter(log, &mut self.ticket, cx.waker()) else {
            Way::ThrottleAwaited.note();
            self.waiting.note(log, WaitReason::Throttle, subject);
            log.last_throttle = Some(self.throttle.clone());
            return Poll::Pending;
        };
        self.waiting.end(log);
        (log.throttle, log.has_extras) = (Some((self.throttle.clone(), round)), true);
        Poll::Ready(())
    }
}

impl Drop for ThrottleWait {
    fn drop(&mut self) {
        self.ticket.into_iter().for_each(|ticket| self.throttle.stop_waiting(ticket));
    }
}
