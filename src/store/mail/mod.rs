//! Stored mail and timers.
//!
//! They are rows until they are handled, so a backlog takes no memory. Each is handled by a block
//! that deletes it, and so takes effect once.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`arguments`] | a call as JSON |
//! | [`sending`], [`dial`] | sending, and a timer's variable |
//! | [`letter`], [`round`] | handling one letter, and all those of one transactor |
//! | [`desk`], [`dispatcher`] | finding out who has mail |
//! | [`dead`] | letters that have failed |

mod arguments;
mod dead;
mod desk;
mod dial;
mod dispatcher;
mod letter;
mod round;
mod sending;

pub(super) use arguments::open;
pub use arguments::{Opened, Unopened};
pub use dead::StoredLetter;
pub(super) use desk::Desk;
pub(super) use dispatcher::Dispatcher;
