//! The loop of `Mailbox::serve`, and the handling of stable messages.

use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::StreamExt;
use futures::stream::FuturesUnordered;

use super::serve_ahead::Ahead;
use super::serve_ask::Answering;
use super::serve_outcome::{Disposal, Handler, Unattended};
use super::span;
use crate::block::outermost::{Outcome, Outermost};
use crate::mailbox::{Cell, InFlight, JobSlot, Message, Pending, Server};
use crate::txn::coverage::Way;
use crate::txn::{Attempt, Deferred, RerunState, TxnKind, Until, break_cycles, context};
use crate::util::budget;
use crate::util::in_place::overwrite;
use crate::util::timer::Timer;
use crate::{Error, Mailbox, Result};

impl<M: Clone + Send + 'static> Mailbox<M> {
    /// Handles each message with `handler`, one at a time and atomically, until the mailbox closes.
    ///
    /// A handler may run more than once for a message, like any block, so keep the transactor's
    /// state in [`TVar`](crate::TVar)s.
    ///
    /// - An [`ask`](crate::Addr::ask) made inside a block is handled as a nested part of that
    ///   block. Any other message is handled, once it is stable, in a block of its own.
    /// - A handler's error or panic rolls back that handling alone. The asker gets the error, a
    ///   one-way message becomes a dead letter, and serving goes on.
    /// - A handler that calls [`retry`](crate::retry) steps aside until something that it read
    ///   changes, and later messages are served meanwhile.
    ///
    /// See [`Transactor`](crate::Transactor) for an example. A second `serve` of the same mailbox
    /// waits until the first has ended.
    ///
    /// # Errors
    ///
    /// [`Error::Misuse`] inside a block, which could never end.
    ///
    /// # Dropping the future
    ///
    /// Rolls back the handler that is running and loses no message: it is put back, or the block
    /// that asked runs again.
    pub fn serve<F>(&self, handler: impl Fn(M) -> F) -> impl Future<Output = Result<()>>
    where
        F: Future<Output = Result<()>>,
    {
        Serve::new(self, handler)
    }
}

pub(crate) struct Serve<'a, M: Message, H: Handler<M, F>, F> {
    server: Server<'a, M>,
    handler: H,
    /// Made when there is work, so that an idle transactor can be small.
    desk: Option<Box<Desk<M, F>>>,
}

impl<'a, M: Message, H: Handler<M, F>, F> Serve<'a, M, H, F> {
    pub(crate) fn new(mailbox: &'a Mailbox<M>, handler: H) -> Self {
        Self { server: Server::new(mailbox), handler, desk: None }
    }

    /// Whether it holds no message but those that it has set aside.
    pub(crate) fn is_idle(&self) -> bool {
        self.desk
            .as_ref()
            .is_none_or(|desk| matches!(desk.work, Work::None) && desk.ahead.is_none())
    }
}

/// Nothing in it is pinned but the handler's future, which has a box of its own.
impl<M: Message, H: Handler<M, F>, F> Unpin for Serve<'_, M, H, F> {}

struct Desk<M, F> {
    body: Pin<Box<Option<F>>>,
    work: Work<M>,
    /// Messages whose handlers have called `retry`.
    aside: Option<FuturesUnordered<Unattended<M>>>,
    ahead: Option<Box<Ahead<M>>>,
}

enum Work<M> {
    None,
    /// It has been delivered, and has no attempt yet.
    Delivered(InFlight<M>),
    Message(InFlight<M>, Outermost<(), Error>),
    Ask(Answering<M>),
    Resting(Timer),
}

impl<M, H, F> Future for Serve<'_, M, H, F>
where
    M: Message,
    H: Handler<M, F>,
    F: Future<Output = Result<()>>,
{
    type Output = Result<()>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        if context::is_in_block() {
            let why = "`serve` was called inside a block. It runs each handler in a block itself";
            return Poll::Ready(Err(Error::misuse(why)));
        }
        let Self { server, handler, desk } = self.get_mut();
        loop {
            let mut has_in_flight = false;
            if let Some(desk) = desk {
                if let Some(ahead) = &mut desk.ahead {
                    ahead.advance(cx);
                }
                ready!(desk.poll_work(server, handler, cx));
                if let Some(ahead) = &mut desk.ahead {
                    ready!(ahead.poll_clear(cx));
                    has_in_flight = desk.ahead.take_if(|ahead| ahead.is_empty()).is_none();
                }
                has_in_flight |= desk.recall_aside::<H>(server, cx);
            }
            ready!(budget::poll_remaining(cx));
            let Poll::Ready(is_open) = server.poll_job(has_in_flight, desk, cx.waker()) else {
                if !has_in_flight && !server.is_warm() {
                    *desk = None;
                }
                return Poll::Pending;
            };
            if !is_open {
                if desk.as_ref().is_some_and(|desk| desk.ahead.is_some()) {
                    return Poll::Pending;
                }
                let aside = desk.iter_mut().filter_map(|desk| desk.aside.take()).flatten();
                for (in_flight, _) in aside.filter_map(Unattended::into_parts) {
                    disposal::<M, F, H>(server).fail(in_flight, Error::Closed);
                }
                return Poll::Ready(Ok(()));
            }
            budget::spend(cx);
        }
    }
}

impl<M: Message, F> JobSlot<M> for Option<Box<Desk<M, F>>> {
    #[inline(always)]
    fn accept_message(&mut self, in_flight: InFlight<M>) {
        let in_flight = ManuallyDrop::new(in_flight);
        let work = &mut self.get_or_insert_with(Desk::boxed).work;
        overwrite(work, Work::Delivered(ManuallyDrop::into_inner(in_flight)));
    }

    #[inline(always)]
    fn accept_ask(&mut self, seq: u64, ask: Pending<M>) {
        let ask = ManuallyDrop::new(ask);
        let work = &mut self.get_or_insert_with(Desk::boxed).work;
        overwrite(work, Work::Ask(Answering::new(seq, ManuallyDrop::into_inner(ask))));
    }
}

impl<M, F> Desk<M, F> {
    #[cold]
    fn boxed() -> Box<Self> {
        Box::new(Self { body: Box::pin(None), work: Work::None, aside: None, ahead: None })
    }
}

/// Begins an attempt at a stable message.
fn begin<M: Message>(cell: &mut Cell<M>, server: &Server<'_, M>) -> Outermost<(), Error> {
    let mut attempt = Attempt::begin(TxnKind::Block);
    attempt.log().into_iter().for_each(|log| server.mark_as_handler(log));
    if let Some(mut history) = cell.rerun_state.take() {
        return Outermost::rerun(attempt, &mut history);
    }
    if let Some(span) = span::handling(cell.asker.as_deref(), server) {
        let mut history = RerunState::default();
        history.span = Some(span);
        attempt.set_history(&mut history);
    }
    Outermost::new(attempt)
}

#[cold]
fn disposal<M: Message, F, H: Handler<M, F>>(server: &Server<'_, M>) -> Disposal<M> {
    Disposal::new::<F, H>(server.put_back_handle())
}

impl<M: Message, F: Future<Output = Result<()>>> Desk<M, F> {
    /// Finishes whatever is on the desk.
    #[inline(always)]
    fn poll_work(
        &mut self,
        server: &mut Server<'_, M>,
        handler: &impl Handler<M, F>,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        loop {
            match &mut self.work {
                Work::None => return Poll::Ready(()),
                Work::Resting(timer) => ready!(timer.poll(cx)),
                Work::Ask(_) if self.ahead.is_some() => {
                    ready!(self.poll_before_ask(server));
                    continue;
                }
                Work::Ask(ask) => ready!(ask.poll(self.body.as_mut(), server, handler, cx)),
                Work::Delivered(_) | Work::Message(..) => {
                    ready!(self.poll_message(server, handler, cx));
                    continue;
                }
            }
            self.work = Work::None;
        }
    }

    /// An ask from a block waits for the messages before it, and starts over if one has gone back.
    #[cold]
    fn poll_before_ask(&mut self, server: &Server<'_, M>) -> Poll<()> {
        let Some(ahead) = self.ahead.as_ref().filter(|ahead| ahead.is_empty()) else {
            return Poll::Pending;
        };
        if !ahead.has_put_back {
            self.ahead = None;
        } else if let Work::Ask(ask) = std::mem::replace(&mut self.work, Work::None) {
            ask.interrupt(self.body.as_mut(), server);
        }
        Poll::Ready(())
    }

    /// Runs one attempt at a stable message.
    #[inline(never)]
    fn poll_message<H: Handler<M, F>>(
        &mut self,
        server: &mut Server<'_, M>,
        handler: &H,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        if let Work::Delivered(_) = self.work
            && let Work::Delivered(mut in_flight) = std::mem::replace(&mut self.work, Work::None)
        {
            let mut outermost = begin(&mut in_flight.cell, server);
            if let Some(log) = outermost.attempt.log() {
                log.flags.outwaits_store = H::outwaits_store(&in_flight.cell);
                self.ahead.iter().for_each(|ahead| ahead.bind(log));
            }
            overwrite(&mut self.work, Work::Message(in_flight, outermost));
        }
        let Work::Message(in_flight, outermost) = &mut self.work else {
            return Poll::Ready(());
        };
        let make = || handler.handle(in_flight.cell.message.clone());
        let polled = match outermost.poll(self.body.as_mut(), make, cx) {
            Poll::Ready(Some(())) => {
                self.work = Work::None;
                return Poll::Ready(());
            }
            Poll::Ready(None) => outermost.poll_slow_path(self.body.as_mut(), cx),
            Poll::Pending => Poll::Pending,
        };
        let Poll::Ready(outcome) = polled else {
            if outermost.attempt.parked().is_some_and(|txn| txn.is_prepared())
                && !outermost.has_failed()
            {
                return self.poll_go_ahead::<H>(server);
            }
            // It parked before waiters could see it here, so it looks for them now.
            if let Some(txn) = outermost
                .attempt
                .parked()
                .filter(|txn| !server.has_parked() && server.park(txn, Some(in_flight)))
            {
                break_cycles(txn, Until::Finished, &mut Deferred::new());
            }
            return Poll::Pending;
        };
        let Work::Message(in_flight, outermost) = std::mem::replace(&mut self.work, Work::None)
        else {
            return Poll::Ready(());
        };
        match outcome {
            Outcome::Finished(Ok(Ok(()))) => {}
            Outcome::Retrying => {
                Way::HandlerSetAside.note();
                self.aside.get_or_insert_default().push(Unattended::new(in_flight, outermost));
            }
            outcome => {
                let rest = disposal::<M, F, H>(server).conclude(in_flight, outcome);
                self.work = rest.map_or(Work::None, Work::Resting);
            }
        }
        Poll::Ready(())
    }

    /// Clears the desk of a message whose handler is prepared, if there is room for it.
    #[inline(never)]
    fn poll_go_ahead<H: Handler<M, F>>(&mut self, server: &Server<'_, M>) -> Poll<()> {
        let ahead = self.ahead.get_or_insert_with(|| Ahead::new(disposal::<M, F, H>(server)));
        if !ahead.has_room() {
            return Poll::Pending;
        }
        if let Work::Message(in_flight, outermost) = std::mem::replace(&mut self.work, Work::None) {
            ahead.push(Unattended::new(in_flight, outermost));
        }
        Poll::Ready(())
    }

    /// Puts back the messages whose wait is over. Returns whether any are still aside.
    #[inline]
    fn recall_aside<H: Handler<M, F>>(
        &mut self,
        server: &Server<'_, M>,
        cx: &mut Context<'_>,
    ) -> bool {
        while let Some(aside) = &mut self.aside {
            match aside.poll_next_unpin(cx) {
                Poll::Ready(Some(woken)) => {
                    woken.and_then(|(in_flight, lost)| {
                        disposal::<M, F, H>(server).conclude(in_flight, lost)
                    });
                }
                Poll::Ready(None) => self.aside = None,
                Poll::Pending => return true,
            }
        }
        false
    }
}

impl<M: Message, H: Handler<M, F>, F> Drop for Serve<'_, M, H, F> {
    fn drop(&mut self) {
        let Some(mut desk) = self.desk.take() else {
            return;
        };
        let aside = desk.aside.take().into_iter().flatten();
        for (in_flight, _) in aside.filter_map(Unattended::into_parts) {
            self.server.put_back_handle().put_back(in_flight);
        }
        let disposal = || disposal::<M, F, H>(&self.server);
        match std::mem::replace(&mut desk.work, Work::None) {
            Work::Message(in_flight, outermost) => {
                disposal().abandon(in_flight, outermost, desk.body.as_mut())
            }
            Work::Delivered(in_flight) => self.server.put_back_handle().put_back(in_flight),
            Work::Ask(ask) => ask.interrupt(desk.body.as_mut(), &self.server),
            Work::None | Work::Resting(_) => {}
        }
        let prepared = desk.ahead.take().into_iter().flat_map(|ahead| ahead.into_messages());
        for (in_flight, outermost) in prepared.filter_map(Unattended::into_parts) {
            disposal().abandon(in_flight, outermost, desk.body.as_mut());
        }
    }
}
