//! Transactors: tasks that own a mailbox, and their serving, supervision, names and timers.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`transactor`], [`run`], [`options`] | the trait, one run from hook to hook, and spawning |
//! | [`serve`] | the loop that handles each message atomically |
//! | [`restart`], [`child`], [`children`], [`supervisor`] | supervision: the policy, one child, all of them, and the handle |
//! | [`registry`], [`scheduled`] | names, and timers and monitors |

mod child;
mod children;
mod options;
pub mod registry;
mod restart;
mod run;
mod scheduled;
mod serve;
mod supervisor;
mod transactor;

pub use children::Strategy;
pub use options::{Options, spawn};
pub use restart::Restart;
pub use scheduled::Scheduled;
pub(crate) use serve::{Handler, Serve};
pub use supervisor::Supervisor;
pub use transactor::Transactor;
