//! What becomes of a stable message when an attempt to handle it is over: it is consumed, put back
//! or rejected.

use std::pin::Pin;
use std::task::{Context, Poll};

use super::handler::Handler;
use crate::Error;
use crate::block::outermost::{Outcome, Outermost};
use crate::mailbox::{Cell, InFlight, Message, PutBackHandle};
use crate::txn::tuning::tuning;
use crate::txn::{Loss, Subject, context};
use crate::util::timer::Timer;

/// A message whose attempt waits without occupying the server: in `retry`, or for a store. As a
/// future, it gives the message and the attempt's outcome.
pub(super) struct ParkedMessage<M>(Option<InFlight<M>>, pub(super) Outermost<(), Error>);

impl<M> ParkedMessage<M> {
    pub(super) fn new(in_flight: InFlight<M>, attempt: Outermost<(), Error>) -> Self {
        Self(Some(in_flight), attempt)
    }

    /// `None` once the future has finished.
    pub(super) fn into_parts(self) -> Option<(InFlight<M>, Outermost<(), Error>)> {
        Some((self.0?, self.1))
    }
}

impl<M> Unpin for ParkedMessage<M> {}

impl<M> Future for ParkedMessage<M> {
    type Output = Option<(InFlight<M>, Outcome<(), Error>)>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.1.poll_outcome(cx).map(|outcome| Some((self.0.take()?, outcome)))
    }
}

/// Puts messages back or rejects them. Erases the handler's type, and can outlive the server.
pub(super) struct Disposal<M> {
    mailbox: PutBackHandle<M>,
    reject: fn(Cell<M>, &Subject, Error),
    outwaits_store: fn(&Cell<M>) -> bool,
}

impl<M: Message> Disposal<M> {
    pub(super) fn new<F, H: Handler<M, F>>(mailbox: PutBackHandle<M>) -> Self {
        Self { mailbox, reject: H::reject, outwaits_store: H::outwaits_store }
    }

    /// Acts on an attempt's outcome. Returns the backoff that should come before the next attempt.
    pub(super) fn conclude(
        &self,
        in_flight: InFlight<M>,
        outcome: Outcome<(), Error>,
    ) -> Option<Timer> {
        match outcome {
            Outcome::Finished(Ok(Ok(()))) | Outcome::Retrying => None,
            Outcome::Finished(Ok(Err(error))) | Outcome::Lost(Err(error)) => {
                self.fail(in_flight, error)
            }
            Outcome::Finished(Err(panic)) => self.fail(in_flight, Error::panicked(&*panic)),
            Outcome::Lost(Ok(loss)) => self.requeue(in_flight, *loss),
        }
    }

    /// Puts back a message whose handler lost a conflict, with the state for its next attempt.
    fn requeue(&self, mut in_flight: InFlight<M>, loss: Loss) -> Option<Timer> {
        in_flight.cell.rerun_state = Some(Box::new(loss.rerun_state));
        self.mailbox.put_back(in_flight);
        loss.backoff.map(Timer::after)
    }

    /// Rejects a message whose handler failed, unless it should wait out a store's outage.
    pub(super) fn fail(&self, in_flight: InFlight<M>, error: Error) -> Option<Timer> {
        let mailbox = self.mailbox.subject();
        if error.is_outage() && (self.outwaits_store)(&in_flight.cell) {
            tracing::warn!(%mailbox, %error, "a message waits for a store");
            self.mailbox.put_back(in_flight);
            return Some(Timer::after(tuning().pause_for_store));
        }
        context::log_panics(|| (self.reject)(in_flight.cell, &mailbox, error));
        None
    }

    /// Ends the attempt of a server that is being dropped. The message is put back unless the
    /// attempt commits.
    pub(super) fn abandon<G>(
        self,
        in_flight: InFlight<M>,
        mut attempt: Outermost<(), Error>,
        body: Pin<&mut Option<G>>,
    ) {
        // A failure that has not been reported has not consumed the message either.
        if attempt.give_up(body) || attempt.has_failed() {
            return self.mailbox.put_back(in_flight);
        }
        let handover_guard = self.mailbox.handover_guard();
        attempt.attempt.detach(move |loss| {
            loss.and_then(|loss| self.conclude(in_flight, Outcome::Lost(loss.plan_rerun(false))));
            drop(handover_guard);
        });
    }
}
