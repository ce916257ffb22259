//! Many tasks on a few hot things, beside the way that one would write it by hand.

mod audit;
mod map;
mod mixed;
mod producers;
mod queue;
mod rewrite;
mod rows;
mod sample;
mod semaphore;
mod transfer;

pub use rows::{Row, Workload, rows};
pub use sample::{Crowd, Sample};
