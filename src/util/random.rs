//! Random numbers, for ids that no other process will pick, and for pauses that do not coincide.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, SystemTime};

/// A number seeded by the system. Not fit for secrets.
pub(crate) fn random() -> u64 {
    RandomState::new().hash_one(SystemTime::now())
}

/// From half of `pause` to the whole.
pub(crate) fn jitter(pause: Duration) -> Duration {
    pause - pause / 2048 * (random() % 1024) as u32
}
