//! The loop of `Mailbox::serve`, and the handling of stable messages.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`handler`] | what is called for each message |
//! | [`ask`] | an ask from a block, which is handled inside that block |
//! | [`outcome`] | putting a stable message back, or rejecting it |
//! | [`pipeline`] | messages whose handlers wait for a store |

mod ask;
mod handler;
mod outcome;
mod pipeline;

use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::StreamExt;
use futures::stream::FuturesUnordered;

use crate::block::outermost::{Outcome, Outermost};
use crate::mailbox::{Cell, InFlight, JobSlot, Message, Pending, Server};
use crate::txn::coverage::Way;
use crate::txn::{Attempt, Deferred, RerunState, TxnKind, Until, break_cycles, context};
use crate::util::budget;
use crate::util::in_place::overwrite;
use crate::util::timer::Timer;
use crate::{Error, Mailbox, Result};
use ask::AskJob;
pub(crate) use handler::Handler;
use handler::handler_span;
use outcome::{Disposal, ParkedMessage};
use pipeline::Pipeline;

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
    /// - A handler that calls [`retry`](crate::retry) is set aside until something that it read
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

/// The future of `Mailbox::serve`.
pub(crate) struct Serve<'a, M: Message, H: Handler<M, F>, F> {
    server: Server<'a, M>,
    handler: H,
    /// Allocated when there is work, so that an idle transactor stays small.
    worker: Option<Box<Worker<M, F>>>,
}

impl<'a, M: Message, H: Handler<M, F>, F> Serve<'a, M, H, F> {
    pub(crate) fn new(mailbox: &'a Mailbox<M>, handler: H) -> Self {
        Self { server: Server::new(mailbox), handler, worker: None }
    }

    /// Whether the server holds no message, apart from those whose handlers wait in `retry`.
    pub(crate) fn is_idle(&self) -> bool {
        self.worker
            .as_ref()
            .is_none_or(|worker| matches!(worker.job, Job::None) && worker.pipeline.is_none())
    }
}

/// Only the handler's future is pinned, and that has a box of its own.
impl<M: Message, H: Handler<M, F>, F> Unpin for Serve<'_, M, H, F> {}

/// The state of a server that has work.
struct Worker<M, F> {
    /// The running handler's future. The allocation is reused for each message.
    body: Pin<Box<Option<F>>>,
    job: Job<M>,
    /// Messages whose handlers wait in `retry`.
    retrying: Option<FuturesUnordered<ParkedMessage<M>>>,
    /// Messages whose handlers wait for a store's sync.
    pipeline: Option<Box<Pipeline<M>>>,
}

/// The job that a server is busy with.
enum Job<M> {
    None,
    /// A stable message that has no attempt yet.
    Delivered(InFlight<M>),
    /// A stable message, and the attempt that handles it.
    Message(InFlight<M>, Outermost<(), Error>),
    /// An ask from a block.
    Ask(AskJob<M>),
    /// A pause after a message was put back.
    BackingOff(Timer),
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
        let Self { server, handler, worker } = self.get_mut();
        loop {
            let mut has_in_flight = false;
            if let Some(worker) = worker {
                if let Some(pipeline) = &mut worker.pipeline {
                    pipeline.advance(cx);
                }
                ready!(worker.poll_current_job(server, handler, cx));
                if let Some(pipeline) = &mut worker.pipeline {
                    ready!(pipeline.poll_ready(cx));
                    has_in_flight =
                        worker.pipeline.take_if(|pipeline| pipeline.is_empty()).is_none();
                }
                has_in_flight |= worker.requeue_retrying::<H>(server, cx);
            }
            ready!(budget::poll_remaining(cx));
            let Poll::Ready(is_open) = server.poll_job(has_in_flight, worker, cx.waker()) else {
                if !has_in_flight && !server.is_warm() {
                    *worker = None;
                }
                return Poll::Pending;
            };
            if !is_open {
                if worker.as_ref().is_some_and(|worker| worker.pipeline.is_some()) {
                    return Poll::Pending;
                }
                let retrying =
                    worker.iter_mut().filter_map(|worker| worker.retrying.take()).flatten();
                for (in_flight, _) in retrying.filter_map(ParkedMessage::into_parts) {
                    disposal::<M, F, H>(server).fail(in_flight, Error::Closed);
                }
                return Poll::Ready(Ok(()));
            }
            budget::spend(cx);
        }
    }
}

impl<M: Message, F> JobSlot<M> for Option<Box<Worker<M, F>>> {
    #[inline(always)]
    fn accept_message(&mut self, in_flight: InFlight<M>) {
        let in_flight = ManuallyDrop::new(in_flight);
        let job = &mut self.get_or_insert_with(Worker::boxed).job;
        overwrite(job, Job::Delivered(ManuallyDrop::into_inner(in_flight)));
    }

    #[inline(always)]
    fn accept_ask(&mut self, seq: u64, ask: Pending<M>) {
        let ask = ManuallyDrop::new(ask);
        let job = &mut self.get_or_insert_with(Worker::boxed).job;
        overwrite(job, Job::Ask(AskJob::new(seq, ManuallyDrop::into_inner(ask))));
    }
}

impl<M, F> Worker<M, F> {
    #[cold]
    fn boxed() -> Box<Self> {
        Box::new(Self { body: Box::pin(None), job: Job::None, retrying: None, pipeline: None })
    }
}

/// Begins an attempt at a stable message.
fn begin<M: Message>(cell: &mut Cell<M>, server: &Server<'_, M>) -> Outermost<(), Error> {
    let mut attempt = Attempt::begin(TxnKind::Block);
    attempt.log().into_iter().for_each(|log| server.mark_as_handler(log));
    if let Some(mut history) = cell.rerun_state.take() {
        return Outermost::rerun(attempt, &mut history);
    }
    if let Some(span) = handler_span(cell.asker.as_deref(), server) {
        let mut history = RerunState::default();
        history.span = Some(span);
        attempt.set_rerun_state(&mut history);
    }
    Outermost::new(attempt)
}

#[cold]
fn disposal<M: Message, F, H: Handler<M, F>>(server: &Server<'_, M>) -> Disposal<M> {
    Disposal::new::<F, H>(server.put_back_handle())
}

impl<M: Message, F: Future<Output = Result<()>>> Worker<M, F> {
    /// Finishes the current job.
    #[inline(always)]
    fn poll_current_job(
        &mut self,
        server: &mut Server<'_, M>,
        handler: &impl Handler<M, F>,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        loop {
            match &mut self.job {
                Job::None => return Poll::Ready(()),
                Job::BackingOff(timer) => ready!(timer.poll(cx)),
                Job::Ask(_) if self.pipeline.is_some() => {
                    ready!(self.poll_before_ask(server));
                    continue;
                }
                Job::Ask(ask) => ready!(ask.poll(self.body.as_mut(), server, handler, cx)),
                Job::Delivered(_) | Job::Message(..) => {
                    ready!(self.poll_message(server, handler, cx));
                    continue;
                }
            }
            self.job = Job::None;
        }
    }

    /// Holds an ask from a block until the pipeline is empty. If a message was put back meanwhile,
    /// the ask would overtake it, so the asker's block is aborted.
    #[cold]
    fn poll_before_ask(&mut self, server: &Server<'_, M>) -> Poll<()> {
        let Some(pipeline) = self.pipeline.as_ref().filter(|pipeline| pipeline.is_empty()) else {
            return Poll::Pending;
        };
        if !pipeline.has_put_back {
            self.pipeline = None;
        } else if let Job::Ask(ask) = std::mem::replace(&mut self.job, Job::None) {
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
        if let Job::Delivered(_) = self.job
            && let Job::Delivered(mut in_flight) = std::mem::replace(&mut self.job, Job::None)
        {
            let mut outermost = begin(&mut in_flight.cell, server);
            if let Some(log) = outermost.attempt.log() {
                log.flags.outwaits_store = H::outwaits_store(&in_flight.cell);
                self.pipeline.iter().for_each(|pipeline| pipeline.order_after(log));
            }
            overwrite(&mut self.job, Job::Message(in_flight, outermost));
        }
        let Job::Message(in_flight, outermost) = &mut self.job else {
            return Poll::Ready(());
        };
        let make = || handler.handle(in_flight.cell.message.clone());
        let polled = match outermost.poll(self.body.as_mut(), make, cx) {
            Poll::Ready(Some(())) => {
                self.job = Job::None;
                return Poll::Ready(());
            }
            Poll::Ready(None) => outermost.poll_slow_path(self.body.as_mut(), cx),
            Poll::Pending => Poll::Pending,
        };
        let Poll::Ready(outcome) = polled else {
            if outermost.attempt.parked().is_some_and(|txn| txn.is_prepared())
                && !outermost.has_failed()
            {
                return self.poll_enter_pipeline::<H>(server);
            }
            // The handler parked before waiters could see it at the mailbox, so the search for
            // deadlocks is run again now.
            if let Some(txn) = outermost
                .attempt
                .parked()
                .filter(|txn| !server.has_parked() && server.park(txn, Some(in_flight)))
            {
                break_cycles(txn, Until::Finished, &mut Deferred::new());
            }
            return Poll::Pending;
        };
        let Job::Message(in_flight, outermost) = std::mem::replace(&mut self.job, Job::None) else {
            return Poll::Ready(());
        };
        match outcome {
            Outcome::Finished(Ok(Ok(()))) => {}
            Outcome::Retrying => {
                Way::HandlerSetAside.note();
                self.retrying
                    .get_or_insert_default()
                    .push(ParkedMessage::new(in_flight, outermost));
            }
            outcome => {
                let backoff = disposal::<M, F, H>(server).conclude(in_flight, outcome);
                self.job = backoff.map_or(Job::None, Job::BackingOff);
            }
        }
        Poll::Ready(())
    }

    /// Moves a message whose handler is prepared into the pipeline, once that has room.
    #[inline(never)]
    fn poll_enter_pipeline<H: Handler<M, F>>(&mut self, server: &Server<'_, M>) -> Poll<()> {
        let pipeline =
            self.pipeline.get_or_insert_with(|| Pipeline::new(disposal::<M, F, H>(server)));
        if !pipeline.has_room() {
            return Poll::Pending;
        }
        if let Job::Message(in_flight, outermost) = std::mem::replace(&mut self.job, Job::None) {
            pipeline.push(ParkedMessage::new(in_flight, outermost));
        }
        Poll::Ready(())
    }

    /// Puts back the messages whose wait in `retry` is over. Returns whether any still wait.
    #[inline]
    fn requeue_retrying<H: Handler<M, F>>(
        &mut self,
        server: &Server<'_, M>,
        cx: &mut Context<'_>,
    ) -> bool {
        while let Some(retrying) = &mut self.retrying {
            match retrying.poll_next_unpin(cx) {
                Poll::Ready(Some(woken)) => {
                    woken.and_then(|(in_flight, lost)| {
                        disposal::<M, F, H>(server).conclude(in_flight, lost)
                    });
                }
                Poll::Ready(None) => self.retrying = None,
                Poll::Pending => return true,
            }
        }
        false
    }
}

/// Puts back every message that has not been consumed.
impl<M: Message, H: Handler<M, F>, F> Drop for Serve<'_, M, H, F> {
    fn drop(&mut self) {
        let Some(mut worker) = self.worker.take() else {
            return;
        };
        let retrying = worker.retrying.take().into_iter().flatten();
        for (in_flight, _) in retrying.filter_map(ParkedMessage::into_parts) {
            self.server.put_back_handle().put_back(in_flight);
        }
        let disposal = || disposal::<M, F, H>(&self.server);
        match std::mem::replace(&mut worker.job, Job::None) {
            Job::Message(in_flight, outermost) => {
                disposal().abandon(in_flight, outermost, worker.body.as_mut())
            }
            Job::Delivered(in_flight) => self.server.put_back_handle().put_back(in_flight),
            Job::Ask(ask) => ask.interrupt(worker.body.as_mut(), &self.server),
            Job::None | Job::BackingOff(_) => {}
        }
        let prepared =
            worker.pipeline.take().into_iter().flat_map(|pipeline| pipeline.into_messages());
        for (in_flight, outermost) in prepared.filter_map(ParkedMessage::into_parts) {
            disposal().abandon(in_flight, outermost, worker.body.as_mut());
        }
    }
}
