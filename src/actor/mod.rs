//! Transactors: tasks that own a mailbox, and the serving of their requests.

mod serve;
mod serve_ask;
mod transactor;

pub use transactor::{Transactor, spawn};
