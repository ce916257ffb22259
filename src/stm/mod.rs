//! Transactional variables: writes in place over an undo log, writer chains, and manual steps.

mod access;
mod admission;
mod attachment;
mod chain;
mod conflict_graph;
mod contention;
mod direct;
mod invalidate;
mod loan;
pub mod manual;
mod obstacles;
mod perform;
mod prepared_readers;
mod queue;
mod reservations;
mod sleepers;
mod standalone;
mod state;
mod tvar;
mod value;
mod var;
mod versions;
mod waiting;
mod weak;

pub use loan::{Draft, View};
pub(crate) use sleepers::Outcome;
pub use tvar::TVar;
pub use weak::WeakTVar;
