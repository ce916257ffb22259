//! The answer to a request: the `Reply` that gives it, and the channel in which it waits.

mod answers;
mod handle;

pub(super) use answers::Answers;
pub use handle::Reply;
pub(super) use handle::copy_for;
