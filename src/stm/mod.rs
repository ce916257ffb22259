//! Transactional variables: writes in place over an undo log, writer chains, and manual steps.

mod access;
mod admission;
mod chain;
mod claims;
mod conflict_graph;
mod crowd;
mod direct;
mod lone;
pub mod manual;
mod perform;
mod state;
mod tvar;
mod value;
mod var;
mod versions;
mod weak;

pub use tvar::TVar;
pub use weak::WeakTVar;
