//! Transactors: tasks that own a mailbox, their serving, supervision, names and timers.

mod child;
mod errand;
mod options;
pub mod registry;
mod restart;
mod roster;
mod run;
mod scheduled;
mod serve;
mod serve_ahead;
mod serve_ask;
mod serve_outcome;
mod span;
mod stopwatch;
mod supervisor;
mod transactor;

pub use options::Options;
pub use restart::Restart;
pub use roster::Strategy;
pub use scheduled::Scheduled;
pub(crate) use serve::Serve;
pub(crate) use serve_outcome::Handler;
pub(crate) use stopwatch::Stopwatch;
pub use supervisor::Supervisor;
pub use transactor::{Transactor, spawn};
