//! Transactional variables: writes in place over an undo log, chains of writers, and manual steps.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`tvar`], [`weak`], [`manual`] | the public interface |
//! | [`borrow`], [`attachment`], [`invalidate`] | what methods and stores need besides |
//! | [`direct`] | the fast path: a variable that nobody else is using |
//! | [`access`], [`isolation`], [`perform`] | the slow path: which value an access may use, and using it |
//! | [`replay`], [`prepared_readers`], [`conflict_graph`] | what chains, stores and manual steps add to that |
//! | [`var`], [`state`], [`versions`], [`value`], [`contention`] | the data, its commit and its rollback |
//! | [`scheduling`] | who goes first. It can delay an access or abort a writer, but grants nothing |

mod access;
mod attachment;
mod borrow;
mod conflict_graph;
mod contention;
mod direct;
mod invalidate;
mod isolation;
pub mod manual;
mod perform;
mod prepared_readers;
mod replay;
mod request;
mod scheduling;
mod state;
mod tvar;
mod value;
mod var;
mod versions;
mod weak;

pub use borrow::{Draft, View};
pub(crate) use scheduling::sleepers::Outcome;
pub use tvar::TVar;
pub use weak::WeakTVar;
