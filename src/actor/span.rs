//! The `tracing` span of one handling.

use tracing::Span;

use crate::mailbox::{Asker, Message, Server};
use crate::util::debugging;

/// The span for handling one message, if anyone listens.
///
/// Its parent is the server's own span. The asker's is only linked, so that a chain of requests,
/// however long, keeps no chain of spans open.
#[inline]
pub(super) fn handling<M: Message>(
    asker: Option<&dyn Asker>,
    server: &Server<'_, M>,
) -> Option<Span> {
    debugging::is_enabled().then(|| open(asker, server)).flatten()
}

#[cold]
fn open<M: Message>(asker: Option<&dyn Asker>, server: &Server<'_, M>) -> Option<Span> {
    let span = tracing::debug_span!("handle", mailbox = %server.subject());
    span.follows_from(asker.and_then(Asker::span));
    (!span.is_disabled()).then_some(span)
}
