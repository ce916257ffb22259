//! What becomes of a stable message when an attempt to handle it is over.

use std::pin::Pin;
use std::task::{Context, Poll};

use crate::Error;
use crate::block::outermost::{Outcome, Outermost};
use crate::mailbox::{Cell, Lent, Message, Returns, dead_letter};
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
pub(super) struct Unattended<M>(Option<Lent<M>>, pub(super) Outermost<(), Error>);

impl<M> Unattended<M> {
    pub(super) fn new(lent: Lent<M>, attempt: Outermost<(), Error>) -> Self {
        Self(Some(lent), attempt)
    }

    pub(super) fn into_parts(self) -> Option<(Lent<M>, Outermost<(), Error>)> {
        Some((self.0?, self.1))
    }
}

impl<M> Unpin for Unattended<M> {}

impl<M> Future for Unattended<M> {
    type Output = Option<(Lent<M>, Outcome<(), Error>)>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.1.poll_outcome(cx).map(|outcome| Some((self.0.take()?, outcome)))
    }
}

/// Puts messages back, or rejects them.
pub(super) struct Disposal<M> {
    returns: Returns<M>,
    reject: fn(Cell<M>, &Subject, Error),
    outwaits_store: fn(&Cell<M>) -> bool,
}

impl<M: Message> Disposal<M> {
    pub(super) fn new<F, H: Handler<M, F>>(returns: Returns<M>) -> Self {
        Self { returns, reject: H::reject, outwaits_store: H::outwaits_store }
    }

    /// Returns the pause that should come before the next attempt.
    pub(super) fn conclude(&self, lent: Lent<M>, outcome: Outcome<(), Error>) -> Option<Timer> {
        match outcome {
            Outcome::Finished(Ok(Ok(()))) | Outcome::Retrying | Outcome::Woken => None,
            Outcome::Finished(Ok(Err(error))) | Outcome::Lost(Err(error)) => self.fail(lent, error),
            Outcome::Finished(Err(panic)) => self.fail(lent, Error::panicked(&*panic)),
            Outcome::Lost(Ok(loss)) => self.requeue(lent, *loss),
        }
    }

    fn requeue(&self, mut lent: Lent<M>, loss: Loss) -> Option<Timer> {
        lent.cell.history = Some(Box::new(loss.history));
        self.returns.put_back(lent);
        loss.rest.map(Timer::after)
    }

    pub(super) fn fail(&self, lent: Lent<M>, error: Error) -> Option<Timer> {
        let mailbox = self.returns.subject();
        if error.is_outage() && (self.outwaits_store)(&lent.cell) {
            tracing::warn!(%mailbox, %error, "a message waits for a store");
            self.returns.put_back(lent);
            return Some(Timer::after(tuning().pause_for_store));
        }
        context::quietly(|| (self.reject)(lent.cell, &mailbox, error));
        None
    }

    /// For a server that is being dropped. The message goes back unless it has been consumed.
    pub(super) fn abandon<G>(
        self,
        lent: Lent<M>,
        mut attempt: Outermost<(), Error>,
        body: Pin<&mut Option<G>>,
    ) {
        // A failure that nobody has been told of yet has consumed nothing either.
        if attempt.give_up(body) || attempt.has_failed() {
            return self.returns.put_back(lent);
        }
        let bequest = self.returns.bequest();
        attempt.attempt.detach(move |loss| {
            loss.and_then(|loss| self.conclude(lent, Outcome::Lost(loss.judge(false))));
            drop(bequest);
        });
    }
}
