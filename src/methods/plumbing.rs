//! What only the code that `#[transactor]` generates may use. It changes without notice.

pub use super::access::{edit, finish, read};
pub use super::demands::copy_argument;
pub use super::handle::Handle;
pub use super::outcome::*;
pub use super::sender::Sender;
pub use crate::txn::Method;
