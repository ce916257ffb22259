//! Random numbers, for ids that no other process will pick.

use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

/// A number seeded by the system. Not fit for secrets.
pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(SystemTime::now())
}
