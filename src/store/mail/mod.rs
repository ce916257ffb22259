//! Stored mail and timers.
//!
//! They are rows until they are handled, so a backlog takes no memory. Each is handled by a block
//! that deletes it, and so takes effect once.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`arguments`], [`delivery`] | a call as JSON, and a letter or timer as a row |
//! | [`timer`] | the variable through which blocks read a timer |
//! | [`sending`] | sending mail, and setting timers |
//! | [`inbox`] | mail that other programs send by SQL |
//! | [`obstacle`] | why a transactor's mail waits, for operators |
//! | [`signals`], [`dispatcher`] | finding out who has mail |
//! | [`scheduler`] | sharing out the process among transactors |
//! | [`activation`], [`fetcher`], [`server`] | serving one transactor |
//! | [`handler`], [`suspects`] | handling one letter, also if it kills the process |

mod activation;
mod arguments;
mod delivery;
mod dispatcher;
mod fetcher;
mod handler;
mod inbox;
mod obstacle;
mod scheduler;
mod sending;
mod server;
mod signals;
mod suspects;
mod timer;

pub(super) use arguments::{Call, RecipientType};
pub(super) use delivery::send;
pub(super) use dispatcher::Dispatcher;
pub(super) use inbox::Inbox;
pub(super) use obstacle::obstacle;
pub(super) use timer::cancel_timer;
