//! Stored mail and timers.
//!
//! They are rows until they are handled, so a backlog takes no memory. Each is handled by a block
//! that deletes it, and so takes effect once.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`arguments`], [`delivery`] | a call as JSON, and a letter or timer as a row |
//! | [`removals`], [`timer`] | the variables through which blocks read mail and timers |
//! | [`sending`] | sending mail, and setting timers |
//! | [`signals`], [`dispatcher`] | finding out who has mail |
//! | [`scheduler`] | sharing out the process among transactors |
//! | [`activation`], [`fetcher`], [`server`] | serving one transactor |
//! | [`handler`], [`suspects`] | handling one letter, also if it kills the process |
//! | [`dead_letters`] | letters that have failed |

mod activation;
mod arguments;
mod dead_letters;
mod delivery;
mod dispatcher;
mod fetcher;
mod handler;
mod removals;
mod scheduler;
mod sending;
mod server;
mod signals;
mod suspects;
mod timer;

pub(super) use arguments::{Call, open};
pub use arguments::{Opened, Unopened};
pub use dead_letters::StoredLetter;
pub(super) use dispatcher::Dispatcher;
pub(super) use removals::remove_all;
