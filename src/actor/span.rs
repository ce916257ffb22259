//! The `tracing` span of one handling.

use tracing::{Level, Span};

use crate::mailbox::server::Server;
use crate::mailbox::{Asker, Message};

/// The span for handling one message, if anyone listens.
///
/// Its parent is the server's own span. The asker's is only linked, so that a chain of requests,
/// however long, keeps no chain of spans open.
#[inline]
pub(super) fn handling<M: Message>(
    asker: Option<&dyn Asker>,
    server: &Server<'_, M>,
) -> Option<Span> {
    tracing::level_enabled!(Level::DEBUG).then(|| open(asker, server)).flatten()
}

#[cold]
fn open<M: Message>(asker: Option<&dyn Asker>, server: &Server<'_, M>) -> Option<Span> {
    let span = tracing::debug_span!("handle", mailbox = %server.subject());
    span.follows_from(asker.and_then(Asker::span));
    (!span.is_disabled()).then_some(span)
}
