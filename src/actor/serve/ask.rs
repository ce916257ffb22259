//! Handling an ask inside the block that made it.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tracing::Span;

use super::handler::{Handler, handler_span};
use crate::block::nested::{self, ScopeOutcome};
use crate::mailbox::{Cell, Message, Origin, Pending, Server, dead_letter};
use crate::txn::{
    AbortCause, BorrowedTxn, CallId, CallState, Deferred, RerunCause, Scope, TxnLog, Undo, context,
};
use crate::{Error, Result};

/// The server's progress with one ask from a block.
pub(super) struct AskJob<M> {
    /// Holds the request until its handler starts.
    cell: Cell<Option<M>>,
    origin: Origin,
    span: Option<Box<Span>>,
    progress: Progress,
}

/// Which message is being handled: the ask, or a one-way message that comes before it.
struct Progress {
    /// The ask's sequence number.
    seq: u64,
    step: Step,
    /// The block's one-way messages numbered below this have been handled.
    cursor: u64,
}

#[derive(Clone, Copy)]
enum Step {
    /// No handler has started.
    Fresh,
    /// Between two handlers.
    Next,
    /// Handling an earlier one-way message from the same block, which the ask must not overtake.
    OneWay(u64, Scope),
    /// Handling the ask itself.
    Ask(Scope),
}

impl<M: Message> AskJob<M> {
    #[inline(always)]
    pub(super) fn new(seq: u64, Pending { cell, origin }: Pending<M>) -> Self {
        let progress = Progress { seq, step: Step::Fresh, cursor: 0 };
        Self { cell: cell.map(Some), origin, span: None, progress }
    }

    /// Borrows the asker's log, and runs the handlers in the ask's scope.
    #[inline(always)]
    pub(super) fn poll<F: Future<Output = Result<()>>>(
        &mut self,
        mut body: Pin<&mut Option<F>>,
        server: &mut Server<'_, M>,
        handler: &impl Handler<M, F>,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let Self { cell, origin, span, progress } = self;
        if let Step::Fresh = progress.step
            && let Some(opened) = handler_span(cell.asker.as_deref(), server)
        {
            span.get_or_insert(Box::new(opened));
        }
        let _entered = span.as_deref().map(Span::enter);
        let borrowed = ready!(BorrowedTxn::poll_begin(&origin.txn, origin.scope, cx.waker()));
        let (Some(mut borrowed), Some(call)) = (borrowed, origin.call) else {
            context::in_aborted_txn(|| body.set(None));
            return Poll::Ready(());
        };
        let state = loop {
            let mut message = None;
            if let Step::Fresh | Step::Next = progress.step {
                let log = borrowed.log();
                if !log.calls.try_begin(call) {
                    set_aside(cell, origin, progress.seq, server, log);
                    return Poll::Ready(());
                }
                message =
                    progress.advance(origin, call, server, log).or_else(|| cell.message.take());
            }
            let (Step::OneWay(_, scope) | Step::Ask(scope)) = progress.step else {
                unreachable!("`advance` picks a handler");
            };
            let make = || handler.handle(message.expect("a handler is started with its message"));
            let result = match borrowed.enter(|| nested::poll_in(scope, body.as_mut(), make, cx)) {
                Poll::Ready(ScopeOutcome::Succeeded(())) => None,
                Poll::Ready(ScopeOutcome::Failed(error)) => Some(error),
                Poll::Ready(ScopeOutcome::Panicked(panic)) => Some(Error::panicked(&*panic)),
                Poll::Ready(ScopeOutcome::Retried) => {
                    borrowed.log().roll_back(origin.scope, Undo::Retried);
                    break CallState::Retried;
                }
                Poll::Pending => {
                    // Before the log is handed in, which is when the search for deadlocks runs.
                    let has_queue = server.park(&origin.txn, None);
                    borrowed.log().park_handler(call, has_queue, cx.waker());
                    borrowed.park(cx.waker());
                    return Poll::Pending;
                }
            };
            match (std::mem::replace(&mut progress.step, Step::Next), result) {
                (Step::OneWay(..), None) => borrowed.log().scopes.close(scope.id),
                (Step::OneWay(seq, _), Some(error)) => {
                    report_on_commit(seq, error, origin, server, borrowed.log());
                }
                (_, None) => break CallState::Handled,
                (_, Some(error)) => break CallState::Failed(error),
            }
        };
        borrowed.log().end_handling(call, state);
        // Before the log is handed in, so that the block's next poll reaches this ask.
        cell.asker.iter().for_each(|asker| asker.wake());
        Poll::Ready(())
    }

    /// Abandons the ask, and aborts the asker's block so that it asks again.
    pub(super) fn interrupt<F>(self, mut body: Pin<&mut Option<F>>, server: &Server<'_, M>) {
        let cause = AbortCause::new(RerunCause::Interrupted, server.subject());
        Deferred::new().abort(&self.origin.txn, &cause);
        context::in_aborted_txn(|| body.set(None));
    }
}

impl Progress {
    /// Picks the next handler. Returns its message, unless that is the ask itself.
    #[inline(always)]
    fn advance<M: Message>(
        &mut self,
        origin: &Origin,
        call: CallId,
        server: &Server<'_, M>,
        log: &mut TxnLog,
    ) -> Option<M> {
        *log.calls.state(call) = CallState::Handling;
        if log.flags.sent_one_way {
            let earlier = self.cursor..self.seq;
            let one_way = log.in_scope(origin.scope, |log| {
                let (seq, message) = server.take_one_way(earlier, log)?;
                Some((seq, message, Scope::open(log)))
            });
            if let Some((seq, message, scope)) = one_way {
                (self.step, self.cursor) = (Step::OneWay(seq, scope), seq + 1);
                return Some(message);
            }
        }
        log.note_served(origin.scope, self.seq);
        self.step = Step::Ask(Scope::of(log, origin.scope));
        None
    }
}

/// Leaves the ask with its mailbox until the joined ask before it has returned.
#[cold]
fn set_aside<M: Message>(
    cell: &mut Cell<Option<M>>,
    origin: &Origin,
    seq: u64,
    server: &Server<'_, M>,
    log: &mut TxnLog,
) {
    if let Some((cell, call)) = cell.take().zip(origin.call) {
        server.hold(seq, Pending { cell, origin: origin.clone() }, call, log);
    }
}

/// Reports a one-way message whose handler failed as a dead letter, but only if its sender commits.
#[cold]
fn report_on_commit<M: Message>(
    seq: u64,
    error: Error,
    origin: &Origin,
    server: &Server<'_, M>,
    log: &mut TxnLog,
) {
    if let Some(message) = server.copy_of_taken(seq) {
        let mailbox = server.subject();
        let report = Box::new(move || dead_letter::report(message, &mailbox, error));
        log.in_scope(origin.scope, |log| log.on_commit(report));
    }
}
