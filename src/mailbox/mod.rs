//! Mailboxes of cells that are pending, stable or annihilated, and the replies to asks.

mod addr;
mod ask;
mod cell;
mod checkup;
pub(crate) mod dead_letter;
mod depth;
mod exit;
mod life;
mod poison;
mod queue;
mod receive;
mod receivers;
mod receiving;
mod reply;
mod room;
mod send;
pub(crate) mod server;
mod shared;
mod sink;
mod slot;
mod stream;
mod take;
mod weak;

pub use addr::Addr;
pub(crate) use cell::{Asker, Cell, Origin, Pending};
pub use dead_letter::{DeadLetter, DeadLetters};
pub use exit::{Ended, Exit};
pub use receive::Mailbox;
pub use reply::Reply;
pub use weak::WeakAddr;

use crate::sync::Arc;
use crate::txn::Name;
use shared::Shared;

/// What a mailbox can carry. A message is cloned only when a block or a filter looks at it.
pub(crate) trait Message: Clone + Send + 'static {}

impl<M: Clone + Send + 'static> Message for M {}

/// Makes a mailbox without a limit on its length, and the first address of it.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
/// let (addr, mailbox) = transactors::mailbox();
/// addr.send("hello").await?;
/// assert_eq!(mailbox.receive().await?, "hello");
/// # Ok(()) }
/// ```
pub fn mailbox<M: Clone + Send + 'static>() -> (Addr<M>, Mailbox<M>) {
    open(None, None)
}

/// Makes a mailbox whose senders wait while it holds `capacity` messages, pending ones included.
///
/// It can hold more: a block never waits for room that its own pending messages take, a rollback
/// puts messages back regardless, and senders that would wait for each other for ever are let in.
/// Each address that is used as a `Sink` may also add one message.
///
/// # Panics
///
/// If `capacity` is zero.
#[track_caller]
pub fn bounded<M: Clone + Send + 'static>(capacity: usize) -> (Addr<M>, Mailbox<M>) {
    assert!(capacity > 0, "a bounded mailbox needs a capacity of at least 1");
    open(None, Some(capacity))
}

pub(crate) fn open<M: Message>(
    name: Option<Name>,
    capacity: Option<usize>,
) -> (Addr<M>, Mailbox<M>) {
    let name = name.unwrap_or(Name::OfType(std::any::type_name::<M>()));
    let shared = Arc::new(Shared::new(name, capacity));
    (Addr::first(shared.clone()), Mailbox::new(shared))
}
