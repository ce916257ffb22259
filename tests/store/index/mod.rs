//! Indexes, queries, and transactors that must exist.

mod builds;
mod cost;
mod existence;
mod isolation;
mod item;
mod keys;
mod model;
mod processes;
mod unique;
