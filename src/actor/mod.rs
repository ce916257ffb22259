//! Transactors: tasks that own a mailbox, their serving, supervision, names and timers.

mod child;
mod chore;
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
mod supervisor;
mod transactor;

pub use options::Options;
pub use restart::Restart;
pub use roster::Strategy;
pub use scheduled::Scheduled;
pub use supervisor::Supervisor;
pub use transactor::{Transactor, spawn};
