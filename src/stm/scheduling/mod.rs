//! Who gets a variable first. Nothing here can grant an access that `isolation` has refused.

mod acquire;
mod contended;
mod obstacles;
mod policy;
pub(super) mod queue;
pub(super) mod reservations;
pub(super) mod sleepers;
mod spin;
