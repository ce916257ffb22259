//! What becomes of a stable message when an attempt to handle it is over.

use std::pin::Pin;
use std::task::{Context, Poll};

use crate::Error;
use crate::block::outermost::{Outcome, Outermost};
use crate::mailbox::{Cell, InFlight, Message, PutBackHandle, dead_letter};
use crate::txn::tuning::tuning;
use crate::txn::{Loss, Subject, context};
use crate::util::timer::Timer;

/// What a server does with its messages.
pub(crate) trait Handler<M: Message, F> {
    fn handle(&self, message: M) -> F;

    /// Whether the message is handled again after a store has failed. An asker is told instead.
    #[inline]
    fn outwaits_store(cell: &Cell<M>) -> bool {
        cell.asker.is_none()
    }

    /// Gives up on a message for good.
    fn reject(cell: Cell<M>, mailbox: &Subject, cause: Error) {
        dead_letter::reject(cell, mailbox, cause);
    }
}

impl<M: Message, F, H: Fn(M) -> F> Handler<M, F> for H {
    #[inline(always)]
    fn handle(&self, message: M) -> F {
        self(message)
    }
}

/// A message whose attempt waits without its server: in `retry`, or for a store.
pub(super) struct Unattended<M>(Option<InFlight<M>>, pub(super) Outermost<(), Error>);

impl<M> Unattended<M> {
    pub(super) fn new(in_flight: InFlight<M>, attempt: Outermost<(), Error>) -> Self {
        Self(Some(in_flight), attempt)
    }

    pub(super) fn into_parts(self) -> Option<(InFlight<M>, Outermost<(), Error>)> {
        Some((self.0?, self.1))
    }
}

impl<M> Unpin for Unattended<M> {}

impl<M> Future for Unattended<M> {
    type Output = Option<(InFlight<M>, Outcome<(), Error>)>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.1.poll_outcome(cx).map(|outcome| Some((self.0.take()?, outcome)))
    }
}

/// Puts messages back, or rejects them.
pub(super) struct Disposal<M> {
    source: PutBackHandle<M>,
    reject: fn(Cell<M>, &Subject, Error),
    outwaits_store: fn(&Cell<M>) -> bool,
}

impl<M: Message> Disposal<M> {
    pub(super) fn new<F, H: Handler<M, F>>(source: PutBackHandle<M>) -> Self {
        Self { source, reject: H::reject, outwaits_store: H::outwaits_store }
    }

    /// Returns the pause that should come before the next attempt.
    pub(super) fn conclude(
        &self,
        in_flight: InFlight<M>,
        outcome: Outcome<(), Error>,
    ) -> Option<Timer> {
        match outcome {
            Outcome::Finished(Ok(Ok(()))) | Outcome::Retrying | Outcome::Woken => None,
            Outcome::Finished(Ok(Err(error))) | Outcome::Lost(Err(error)) => {
                self.fail(in_flight, error)
            }
            Outcome::Finished(Err(panic)) => self.fail(in_flight, Error::panicked(&*panic)),
            Outcome::Lost(Ok(loss)) => self.requeue(in_flight, *loss),
        }
    }

    fn requeue(&self, mut in_flight: InFlight<M>, loss: Loss) -> Option<Timer> {
        in_flight.cell.rerun_state = Some(Box::new(loss.history));
        self.source.put_back(in_flight);
        loss.rest.map(Timer::after)
    }

    pub(super) fn fail(&self, in_flight: InFlight<M>, error: Error) -> Option<Timer> {
        let mailbox = self.source.subject();
        if error.is_outage() && (self.outwaits_store)(&in_flight.cell) {
            tracing::warn!(%mailbox, %error, "a message waits for a store");
            self.source.put_back(in_flight);
            return Some(Timer::after(tuning().pause_for_store));
        }
        context::quietly(|| (self.reject)(in_flight.cell, &mailbox, error));
        None
    }

    /// For a server that is being dropped. The message goes back unless it has been consumed.
    pub(super) fn abandon<G>(
        self,
        in_flight: InFlight<M>,
        mut attempt: Outermost<(), Error>,
        body: Pin<&mut Option<G>>,
    ) {
        // A failure that nobody has been told of yet has consumed nothing either.
        if attempt.give_up(body) || attempt.has_failed() {
            return self.source.put_back(in_flight);
        }
        let handover_guard = self.source.handover_guard();
        attempt.attempt.detach(move |loss| {
            loss.and_then(|loss| self.conclude(in_flight, Outcome::Lost(loss.judge(false))));
            drop(handover_guard);
        });
    }
}
