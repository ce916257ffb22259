//! Numbers that no other process picks.

use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

/// Seeded by the system, but not fit for secrets.
pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(SystemTime::now())
}
