//! Serving ahead of a store: the next handler need not wait for the last one's sync.
//!
//! Each handler depends on the one before it, so if that is not written they all run again in order.

use std::collections::VecDeque;
use std::task::{Context, Poll, ready};

use futures::FutureExt;

use super::serve_outcome::{Disposal, Unattended};
use crate::block::outermost::Outcome;
use crate::mailbox::Message;
use crate::txn::tuning::tuning;
use crate::txn::{AbortCause, Txn, TxnLog};
use crate::util::sync::Arc;
use crate::util::timer::Timer;

/// Messages whose handlers are prepared, oldest first.
pub(super) struct Ahead<M> {
    prepared: VecDeque<Unattended<M>>,
    disposal: Disposal<M>,
    rest: Option<Timer>,
    /// A message has gone back to the mailbox since the server last took a job.
    pub(super) has_put_back: bool,
}

impl<M: Message> Ahead<M> {
    pub(super) fn new(disposal: Disposal<M>) -> Box<Self> {
        Box::new(Self { prepared: VecDeque::new(), disposal, rest: None, has_put_back: false })
    }

    pub(super) fn has_room(&self) -> bool {
        self.prepared.len() < tuning().handlers_ahead
    }

    pub(super) fn is_empty(&self) -> bool {
        self.prepared.is_empty()
    }

    pub(super) fn push(&mut self, prepared: Unattended<M>) {
        self.prepared.push_back(prepared);
    }

    /// Keeps the handler that has just begun from overtaking any of them.
    pub(super) fn bind(&self, log: &mut TxnLog) {
        match self.last() {
            _ if self.has_put_back => log.abort(&AbortCause::withdrawn()),
            Some(earlier) => log.come_after(earlier),
            None => {}
        }
    }

    fn last(&self) -> Option<&Arc<Txn>> {
        self.prepared.back()?.1.attempt.parked()
    }

    /// Concludes those that the store has decided.
    pub(super) fn advance(&mut self, cx: &mut Context<'_>) {
        while let Some(Poll::Ready(decided)) = self.prepared.front_mut().map(|m| m.poll_unpin(cx)) {
            self.prepared.pop_front();
            if let Some((in_flight, outcome)) = decided {
                self.has_put_back |= matches!(outcome, Outcome::Lost(_));
                self.rest = self.disposal.conclude(in_flight, outcome).or(self.rest.take());
            }
        }
    }

    /// Ready once the server may take its next job: no message is on its way back.
    pub(super) fn poll_clear(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.advance(cx);
        if self.last().is_some_and(|last| last.is_aborted()) {
            return Poll::Pending;
        }
        if let Some(rest) = &mut self.rest {
            ready!(rest.poll(cx));
        }
        (self.rest, self.has_put_back) = (None, false);
        Poll::Ready(())
    }

    pub(super) fn into_messages(self) -> impl Iterator<Item = Unattended<M>> {
        self.prepared.into_iter()
    }
}
