//! The receiving end: `receive`, filters, the stream, and what a server needs.

mod mailbox;
mod receive;
mod server;
mod stream;

pub use mailbox::Mailbox;
pub(crate) use server::{InFlight, JobSlot, PutBackHandle, Server};
