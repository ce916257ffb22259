//! When a block passes a throttle, and how variables and servers come to have one.
//!
//! No order of waiting saves a crowd of blocks that each hold a few hot things across a wait: every
//! commit starts several, and they cross. So a loser puts what it has lost over behind one
//! throttle, and blocks wait there while they hold nothing.

use std::task::{Context, Poll};

use crate::sync::Arc;
use crate::txn::state::{
    Awaited, Effects, Kind, Log, Need, Read, Reader, Throttle, Throttled, Waiting,
};

/// So many of a loser's latest reads, writes and asks are looked at.
const LATEST: usize = 8;

impl Log {
    /// Whether it has no place, and could wait for one. `asks` counts one that it is about to send.
    #[inline]
    pub(crate) fn needs_throttle(&self, asks: usize) -> bool {
        self.throttle.is_none()
            && self.writes.is_empty()
            && self.mail.is_empty()
            && self.reservations.is_empty()
            && self.calls.count() == asks
            && !self.calls.is_handler()
            && self.kind == Kind::Block
    }

    #[inline]
    pub(crate) fn has_passed_throttle(&self) -> bool {
        self.throttle.is_some()
    }

    /// For one that is being rolled back.
    pub(in crate::txn) fn throttle_what_it_lost_over(&mut self) {
        // One that never waits is over sooner than it could pass a throttle.
        if !self.flags.has_parked_otherwise
            || self.txn.is_in_graph()
            || !self.txn.has_lost_conflict()
        {
            return;
        }
        let awaited: Vec<_> = self.awaited_variables().take(LATEST).map(|(var, _)| var).collect();
        let is_stale = |read: &&Read| !read.var.is_current(read.seen, Reader::Outsider);
        let is_wanted = |read: &&Read| is_stale(read) || read.var.is_in_demand();
        let read = self.reads.iter().rev().take(LATEST).filter(is_wanted).map(|read| &read.var);
        let written = self.writes.iter().rev().take(LATEST).map(|write| &write.var);
        let variables = read.chain(written.filter(|var| var.is_in_demand())).chain(&awaited);
        let variables =
            variables.filter(|var| !var.is_chained()).map(|var| &**var as &dyn Throttled);
        let servers =
            self.mail.iter().rev().take(LATEST).filter_map(|mail| mail.holder.as_throttled());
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
    pub(in crate::txn) fn leave_throttle(&mut self, fx: &mut Effects) {
        if self.throttle.is_some() {
            self.throttle
                .take()
                .inspect(|(throttle, round)| throttle.leave(*round, &mut fx.wakers));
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
    pub(crate) fn new(throttle: Arc<Throttle>) -> Self {
        Self { throttle, ticket: None, waiting: Waiting::default() }
    }

    pub(crate) fn poll(
        &mut self,
        log: &mut Log,
        subject: impl FnOnce() -> Arc<dyn Awaited>,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        // A future joined with this one may have found a place meanwhile.
        if log.throttle.is_some() {
            self.waiting.end(log);
            return Poll::Ready(());
        }
        if log.is_aborted() {
            return Poll::Pending;
        }
        let Some(round) = self.throttle.try_enter(log, &mut self.ticket, cx.waker()) else {
            self.waiting.note(log, Need::Throttle, subject);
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
