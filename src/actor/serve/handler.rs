//! The handler that a server calls for each message, and the `tracing` span in which it runs.

use tracing::Span;

use crate::Error;
use crate::mailbox::{Asker, Cell, Message, Server, dead_letter};
use crate::txn::Subject;
use crate::util::debugging;

/// How a server handles and rejects its messages. Any closure is one.
pub(crate) trait Handler<M: Message, F> {
    fn handle(&self, message: M) -> F;

    /// Whether to handle the message again after a store's outage. By default a request fails
    /// instead.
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

/// The span for handling one message, if anyone listens.
///
/// Its parent is the server's own span. The asker's is only linked, so that a chain of requests,
/// however long, keeps no chain of spans open.
#[inline]
pub(super) fn handler_span<M: Message>(
    asker: Option<&dyn Asker>,
    server: &Server<'_, M>,
) -> Option<Span> {
    debugging::is_enabled().then(|| open_span(asker, server)).flatten()
}

#[cold]
fn open_span<M: Message>(asker: Option<&dyn Asker>, server: &Server<'_, M>) -> Option<Span> {
    let span = tracing::debug_span!("handle", mailbox = %server.subject());
    span.follows_from(asker.and_then(Asker::span));
    (!span.is_disabled()).then_some(span)
}
