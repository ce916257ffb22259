//! Transactors: tasks that own a mailbox, their serving, supervision, names and timers.

mod child;
pub(crate) mod chore;
mod errand;
mod options;
pub mod registry;
mod restart;
mod roster;
mod run;
mod scheduled;
mod serve;
mod serve_ask;
mod span;
mod stopwatch;
mod supervisor;
mod transactor;

pub use options::Options;
pub use restart::Restart;
pub use roster::Strategy;
pub use scheduled::Scheduled;
pub(crate) use serve::{Handler, Serve};
pub(crate) use stopwatch::Stopwatch;
pub use supervisor::Supervisor;
pub use transactor::{Transactor, spawn};
