//! Pipelining of handlers: the next one starts while a store is still syncing the last one.
//!
//! Each handler depends on the one before it, so if a write fails they all run again in order.

use std::collections::VecDeque;
use std::task::{Context, Poll, ready};

use futures::FutureExt;

use super::outcome::{Disposal, ParkedMessage};
use crate::block::outermost::Outcome;
use crate::mailbox::Message;
use crate::txn::tuning::tuning;
use crate::txn::{AbortCause, Txn, TxnLog};
use crate::util::sync::Arc;
use crate::util::timer::Timer;

/// The messages whose handlers are prepared but not yet committed.
pub(super) struct Pipeline<M> {
    /// Oldest first.
    prepared: VecDeque<ParkedMessage<M>>,
    disposal: Disposal<M>,
    /// The pause that a put-back has asked for.
    backoff: Option<Timer>,
    /// A message has been put back since the server last took a job.
    pub(super) has_put_back: bool,
}

impl<M: Message> Pipeline<M> {
    pub(super) fn new(disposal: Disposal<M>) -> Box<Self> {
        Box::new(Self { prepared: VecDeque::new(), disposal, backoff: None, has_put_back: false })
    }

    pub(super) fn has_room(&self) -> bool {
        self.prepared.len() < tuning().handlers_ahead
    }

    pub(super) fn is_empty(&self) -> bool {
        self.prepared.is_empty()
    }

    pub(super) fn push(&mut self, prepared: ParkedMessage<M>) {
        self.prepared.push_back(prepared);
    }

    /// Orders the handler that has just begun after those in the pipeline. If a message has been
    /// put back, aborts the handler, which would overtake it.
    pub(super) fn order_after(&self, log: &mut TxnLog) {
        match self.last() {
            _ if self.has_put_back => log.abort(&AbortCause::withdrawn()),
            Some(earlier) => log.come_after(earlier),
            None => {}
        }
    }

    /// The newest prepared handler's transaction.
    fn last(&self) -> Option<&Arc<Txn>> {
        self.prepared.back()?.1.attempt.parked()
    }

    /// Removes the oldest messages, as far as the store has committed or refused their handlers.
    pub(super) fn advance(&mut self, cx: &mut Context<'_>) {
        while let Some(Poll::Ready(decided)) = self.prepared.front_mut().map(|m| m.poll_unpin(cx)) {
            self.prepared.pop_front();
            if let Some((in_flight, outcome)) = decided {
                self.has_put_back |= matches!(outcome, Outcome::Lost(_));
                self.backoff = self.disposal.conclude(in_flight, outcome).or(self.backoff.take());
            }
        }
    }

    /// Ready once the server may take its next job: no message is about to be put back, and any
    /// backoff is over.
    pub(super) fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.advance(cx);
        if self.last().is_some_and(|last| last.is_aborted()) {
            return Poll::Pending;
        }
        if let Some(backoff) = &mut self.backoff {
            ready!(backoff.poll(cx));
        }
        (self.backoff, self.has_put_back) = (None, false);
        Poll::Ready(())
    }

    pub(super) fn into_messages(self) -> impl Iterator<Item = ParkedMessage<M>> {
        self.prepared.into_iter()
    }
}
