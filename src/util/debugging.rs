//! Whether anyone may want this library's spans.

use tracing::Level;
use tracing::level_filters::{LevelFilter, STATIC_MAX_LEVEL};

/// One relaxed load, where asking the subscriber would cost as much as a small block.
#[inline(always)]
pub(crate) fn is_enabled() -> bool {
    Level::DEBUG <= STATIC_MAX_LEVEL && Level::DEBUG <= LevelFilter::current()
}
