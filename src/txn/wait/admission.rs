//! The admission limit: when a block needs a throttle's permit, and how a throttle comes to be.
//!
//! No order of waiting saves a crowd of blocks that each hold a few hot things across an `await`:
//! every commit starts several of them, and they cross. So a loser puts what it has lost over behind
//! one throttle, where blocks wait while they hold nothing.

use std::task::{Context, Poll};

use crate::txn::coverage::Way;
use crate::txn::state::{
    Awaited, Deferred, Read, Reader, Throttle, Throttled, TxnKind, TxnLog, WaitKind, WaitReason,
    Waiting,
};
use crate::txn::tuning::tuning;
use crate::util::sync::Arc;

impl TxnLog {
    /// Whether the block has no permit and holds nothing, so that it could wait for one harmlessly.
    #[inline]
    pub(crate) fn needs_permit(&self) -> bool {
        self.scheduling.permit.is_none()
            && self.writes.is_empty()
            && self.mail.is_empty()
            && self.scheduling.reservations.is_empty()
            && !self.calls.is_handler()
            && self.kind == TxnKind::Block
    }

    /// Ends the block's waits for a permit, if a joined future has got one or holds something.
    #[inline]
    pub(super) fn end_needless_throttling(&self, deferred: &mut Deferred) {
        if let Some(throttle) = self.queued_at().filter(|_| !self.needs_permit()) {
            throttle.wake_block(&self.txn, &mut deferred.wakers);
        }
    }

    #[inline]
    fn queued_at(&self) -> Option<&Arc<Throttle>> {
        let is_queued = |_: &_| self.scheduling.waits.has(WaitKind::Throttle);
        self.scheduling.last_throttle.as_ref().filter(is_queued)
    }

    /// For an attempt that has been rolled back: lowers the limit on whatever it lost over.
    pub(super) fn throttle_what_it_lost_over(&mut self) {
        // A block that never awaits is over sooner than it could get a permit, unless it keeps losing
        // in queues. Those form behind one slow writer, and a crowd that crosses never lets them drain.
        let is_in_convoy = self.has_priority() && self.scheduling.waits.has(WaitKind::Variable);
        let is_slow = self.scheduling.hints.has_awaited_other || is_in_convoy;
        if !is_slow || self.txn.may_have_partners() || !self.txn.has_lost_conflict() {
            return;
        }
        let contested = self.contested();
        if contested.is_empty() {
            return;
        }
        // The busiest, so that the throttles of one crowd merge.
        let known = contested.iter().filter_map(|thing| thing.throttle());
        let throttle = known.max_by_key(|throttle| throttle.load()).unwrap_or_else(Throttle::new);
        throttle.halve_limit();
        contested.iter().for_each(|thing| thing.set_throttle(&throttle));
        self.rerun_mut().throttle = Some(throttle);
    }

    /// The variables and servers last used that are stale, awaited or wanted by other blocks.
    fn contested(&self) -> Vec<&dyn Throttled> {
        fn wanted(thing: Option<&dyn Throttled>) -> Option<&dyn Throttled> {
            thing.filter(|thing| thing.is_in_demand())
        }
        let latest = tuning().sampled_entries;
        let is_stale = |read: &Read| !read.var.is_current(read.seen, Reader::Outsider);
        let read = self.reads.iter().rev().take(latest).filter_map(|read| {
            read.var.as_throttled().filter(|var| is_stale(read) || var.is_in_demand())
        });
        let writes = self.writes.iter().rev().take(latest);
        let written = writes.filter_map(|write| wanted(write.var.as_throttled()));
        let waits = self.scheduling.waits.iter();
        let waits = waits.filter(|wait| wait.reason.kind() == WaitKind::Variable).take(latest);
        let awaited = waits.filter_map(|wait| wait.on.as_throttled());
        let mail = self.mail.iter().rev().take(latest);
        let asked = mail.filter_map(|mail| wanted(mail.holder.as_throttled()));
        read.chain(written).chain(awaited).chain(asked).collect()
    }

    #[inline]
    pub(in crate::txn) fn release_permit(&mut self, deferred: &mut Deferred) {
        // Tested first, so that the common commit stores nothing here.
        if self.scheduling.permit.is_some() {
            let permit = self.scheduling.permit.take();
            permit.inspect(|(throttle, epoch)| throttle.release(*epoch, &mut deferred.wakers));
        }
    }
}

/// One operation's wait for a permit. Dropping it leaves the queue.
pub(crate) struct ThrottleWait {
    throttle: Arc<Throttle>,
    ticket: Option<u64>,
    waiting: Waiting,
}

impl ThrottleWait {
    /// The wait that comes before a use of `thing`, if any. If a joined future is queued at a
    /// throttle, the operation waits there too, since what it took would be held during that wait.
    #[inline]
    pub(crate) fn before(thing: &impl Throttled, log: &TxnLog) -> Option<Box<Self>> {
        let own = || log.needs_permit().then(|| thing.throttle()).flatten();
        let throttle = log.queued_at().cloned().or_else(own)?;
        Some(Box::new(Self { throttle, ticket: None, waiting: Waiting::default() }))
    }

    pub(crate) fn poll(
        &mut self,
        log: &mut TxnLog,
        subject: impl FnOnce() -> Arc<dyn Awaited>,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let has_permit = log.scheduling.permit.is_some();
        if has_permit || self.ticket.is_some() && !log.needs_permit() {
            Way::ThrottleWaived.note_if(!has_permit);
            self.waiting.end(log);
            return Poll::Ready(());
        }
        if log.is_aborted() {
            return Poll::Pending;
        }
        let Some(epoch) = self.throttle.try_acquire(log, &mut self.ticket, cx.waker()) else {
            Way::ThrottleAwaited.note();
            self.waiting.note(log, WaitReason::Throttle, subject);
            log.scheduling.last_throttle = Some(self.throttle.clone());
            return Poll::Pending;
        };
        self.waiting.end(log);
        (log.scheduling.permit, log.has_extras) = (Some((self.throttle.clone(), epoch)), true);
        Poll::Ready(())
    }
}

impl Drop for ThrottleWait {
    fn drop(&mut self) {
        self.ticket.into_iter().for_each(|ticket| self.throttle.stop_waiting(ticket));
    }
}
