//! The answer to a request: the handle that gives it, and the place where it waits.

mod answers;
mod handle;

pub(super) use answers::Answers;
pub use handle::Reply;
pub(super) use handle::copy_for;
