//! Handling an ask inside the block that made it.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tracing::Span;

use super::span;
use crate::block::nested::{self, Ending};
use crate::mailbox::server::Server;
use crate::mailbox::{Asker, Message, Pending, dead_letter};
use crate::sync::Arc;
use crate::txn::{
    CallId, CallState, Cause, Effects, Log, RerunCause, Scope, ScopeId, Txn, Undo, Visit, context,
};
use crate::{Error, Result};

pub(super) struct Answering<M> {
    txn: Arc<Txn>,
    span: Option<Span>,
    progress: Progress<M>,
}

struct Progress<M> {
    seq: u64,
    scope: ScopeId,
    call: CallId,
    /// Until its own handler starts.
    ask: Option<Pending<M>>,
    asker: Option<Arc<dyn Asker>>,
    /// The handler that is running, and its scope.
    step: Option<(Step, Scope)>,
    /// The block's one-way messages numbered lower have been handled.
    cursor: u64,
}

#[derive(Clone, Copy)]
enum Step {
    /// An earlier one-way message from the same block, which the ask must not overtake.
    OneWay(u64),
    Ask,
}

impl<M: Message> Answering<M> {
    pub(super) fn new(seq: u64, ask: Pending<M>, server: &Server<'_, M>) -> Option<Self> {
        Some(Self {
            txn: ask.origin.txn.clone(),
            span: span::handling(&ask.cell, server),
            progress: Progress {
                seq,
                scope: ask.origin.scope,
                call: ask.origin.call?,
                ask: Some(ask),
                asker: None,
                step: None,
                cursor: 0,
            },
        })
    }

    pub(super) fn poll<F: Future<Output = Result<()>>>(
        &mut self,
        mut body: Pin<&mut Option<F>>,
        server: &mut Server<'_, M>,
        handler: &impl Fn(M) -> F,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let Self { txn, span, progress } = self;
        let _entered = span.as_ref().map(Span::enter);
        let Some(mut visit) = ready!(Visit::poll_begin(txn, progress.scope, cx.waker())) else {
            context::in_vain(|| body.set(None));
            return Poll::Ready(());
        };
        if visit.enter(|| progress.poll(body, server, handler, cx)).is_pending() {
            // Before the log is handed in, which is when the search for waiting cycles runs.
            server.park(txn, None);
            return Poll::Pending;
        }
        drop(visit);
        progress.asker.iter().for_each(|asker| asker.wake());
        Poll::Ready(())
    }

    /// The server is going away, so the asker's block runs again and asks whoever comes next.
    pub(super) fn interrupt<F>(self, mut body: Pin<&mut Option<F>>, server: &Server<'_, M>) {
        let cause = Cause::new(RerunCause::Interrupted, server.subject());
        Effects::new().abort(&self.txn, &cause);
        context::in_vain(|| body.set(None));
    }
}

/// The log that `Visit::enter` has made current.
fn with_log<R>(work: impl FnOnce(&mut Log) -> R) -> R {
    context::with(|log| work(log.expect("a visit makes the asker's log current")))
}

impl<M: Message> Progress<M> {
    fn poll<F: Future<Output = Result<()>>>(
        &mut self,
        mut body: Pin<&mut Option<F>>,
        server: &Server<'_, M>,
        handler: &impl Fn(M) -> F,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let state = loop {
            let mut message = None;
            if self.step.is_none() {
                message = with_log(|log| self.next_message(log, server));
            }
            let Some((step, scope)) = self.step else {
                return Poll::Ready(());
            };
            let make = || handler(message.expect("a handler is started with its message"));
            let Poll::Ready(ending) = nested::poll_in(scope, body.as_mut(), make, cx) else {
                with_log(|log| log.calls.park_handler(self.call, cx.waker()));
                return Poll::Pending;
            };
            self.step = None;
            let result = match ending {
                Ending::Succeeded(()) => Ok(()),
                Ending::Failed(error) => Err(error),
                Ending::Panicked(panic) => Err(Error::panicked(&*panic)),
                Ending::Retried => {
                    with_log(|log| log.roll_back(self.scope, Undo::Retried));
                    break CallState::Retried;
                }
            };
            match (step, result) {
                (Step::Ask, Ok(())) => break CallState::Handled,
                (Step::Ask, Err(error)) => break CallState::Failed(error),
                (Step::OneWay(_), Ok(())) => scope.close(),
                (Step::OneWay(seq), Err(error)) => self.report_on_commit(seq, error, server),
            }
        };
        with_log(|log| {
            *log.calls.state(self.call) = state;
            log.finish_call(self.call);
        });
        Poll::Ready(())
    }

    /// Picks the next step and returns its message, or sets the ask aside behind a sibling.
    fn next_message(&mut self, log: &mut Log, server: &Server<'_, M>) -> Option<M> {
        let mut ask = self.ask.take()?;
        if !log.calls.try_begin(self.call) {
            server.hold(self.seq, ask, self.call, log);
            return None;
        }
        *log.calls.state(self.call) = CallState::Handling;
        self.asker = self.asker.take().or(ask.cell.asker.take());
        let one_way = log.in_scope(self.scope, |log| {
            let earlier = log.flags.sent_one_way.then_some(self.cursor..self.seq)?;
            let (seq, message) = server.take_one_way(earlier, log)?;
            Some((seq, message, Scope::open(log)))
        });
        let Some((seq, message, scope)) = one_way else {
            if self.cursor == 0 {
                log.forget_request(self.scope, self.seq);
            }
            self.step = Some((Step::Ask, Scope::of(log, self.scope)));
            return Some(ask.cell.message);
        };
        (self.step, self.cursor) = (Some((Step::OneWay(seq), scope)), seq + 1);
        self.ask = Some(ask);
        Some(message)
    }

    /// A one-way message whose handler failed is a dead letter only if it is ever really sent.
    fn report_on_commit(&self, seq: u64, error: Error, server: &Server<'_, M>) {
        if let Some(message) = server.copy_of_taken(seq) {
            let mailbox = server.subject();
            let report = Box::new(move || dead_letter::report(message, &mailbox, error));
            with_log(|log| log.in_scope(self.scope, |log| log.on_commit(report)));
        }
    }
}
