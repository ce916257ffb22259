//! Mailboxes of cells that are pending, stable or annihilated, and the replies to asks.
//!
//! Each part imports only from those above it.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`cell`], [`dead_letter`], [`exit`] | a message, the report of a lost one, and a transactor's exit |
//! | [`reply`] | the answer to a request |
//! | [`state`] | the lanes of cells, the waiting tasks, and what the engine calls |
//! | [`sending`], [`receiving`] | the two ends |
//! | [`control`], [`weak`] | what concerns both ends: the lifecycle, and weak addresses |

mod cell;
mod control;
pub(crate) mod dead_letter;
mod exit;
mod receiving;
mod reply;
mod sending;
mod state;
mod weak;

pub(crate) use cell::{Asker, Cell, Message, Origin, Pending};
pub use dead_letter::{DeadLetter, DeadLetters};
pub use exit::{Ended, Exit};
pub use receiving::Mailbox;
pub(crate) use receiving::{InFlight, JobSlot, PutBackHandle, Server};
pub use reply::Reply;
pub use sending::Addr;
pub use weak::WeakAddr;

use crate::txn::Name;
use crate::util::sync::Arc;
use state::Shared;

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

/// Makes a mailbox. Without a `name`, it is named after its message type.
pub(crate) fn open<M: Message>(
    name: Option<Name>,
    capacity: Option<usize>,
) -> (Addr<M>, Mailbox<M>) {
    let name = name.unwrap_or(Name::OfType(std::any::type_name::<M>()));
    let shared = Arc::new(Shared::new(name, capacity));
    (Addr::from_counted(shared.clone()), Mailbox::new(shared))
}

/// Makes a mailbox that reports no dead letters, for copies of messages that a store keeps.
pub(crate) fn open_quiet<M: Message>(name: Name) -> (Addr<M>, Mailbox<M>) {
    let mut shared = Shared::new(name, None);
    shared.is_quiet = true;
    let shared = Arc::new(shared);
    (Addr::from_counted(shared.clone()), Mailbox::new(shared))
}
