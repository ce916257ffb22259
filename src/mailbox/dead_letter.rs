//! What becomes of a message that will never be handled.

use super::{Cell, Message};
use crate::Error;
use crate::txn::Subject;

/// Tells the asker, or else reports a dead letter. No lock may be held.
pub(crate) fn reject<M: Message>(cell: Cell<M>, mailbox: &Subject, cause: Error) {
    match &cell.asker {
        Some(asker) => asker.fail(cause),
        None => report(cell.message, mailbox, cause),
    }
}

pub(crate) fn report<M: Message>(_message: M, mailbox: &Subject, cause: Error) {
    match cause {
        Error::Closed => tracing::debug!(%mailbox, %cause, "dead letter"),
        _ => tracing::warn!(%mailbox, %cause, "dead letter"),
    }
}
