//! What only the code that `#[transactor]` generates may use. It changes without notice.

pub use super::handle::Handle;
pub use super::outcome::*;
pub use super::sender::Sender;
pub use super::stack::Boxed;
pub use crate::stm::{Draft, View};
pub use crate::txn::Method;
