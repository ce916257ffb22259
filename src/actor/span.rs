//! The `tracing` span of one handling.

use tracing::{Level, Span};

use crate::mailbox::server::Server;
use crate::mailbox::{Cell, Message};

/// The span for handling `cell`, if anyone listens.
///
/// Its parent is the server's own span. The asker's is only linked, so that a chain of requests,
/// however long, keeps no chain of spans open.
#[inline]
pub(super) fn handling<M: Message>(cell: &Cell<M>, server: &Server<'_, M>) -> Option<Span> {
    tracing::level_enabled!(Level::DEBUG).then(|| open(cell, server)).flatten()
}

#[cold]
fn open<M: Message>(cell: &Cell<M>, server: &Server<'_, M>) -> Option<Span> {
    let span = tracing::debug_span!("handle", mailbox = %server.subject());
    span.follows_from(cell.asker.as_ref().and_then(|asker| asker.span()));
    (!span.is_disabled()).then_some(span)
}
