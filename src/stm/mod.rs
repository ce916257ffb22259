//! Transactional variables: writes in place over an undo log, writer chains, and manual steps.

mod access;
mod admission;
mod chain;
mod conflict_graph;
mod crowd;
mod direct;
mod lone;
pub mod manual;
mod state;
mod tvar;
mod value;
mod var;
mod weak;

pub use tvar::TVar;
pub use weak::WeakTVar;
