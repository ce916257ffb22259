//! Ways for blocks to coordinate, built on blocks, variables and messages.

mod barrier;

pub use barrier::Barrier;
