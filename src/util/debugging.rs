//! A cheap test for whether `tracing` may want this library's spans.

use tracing::Level;
use tracing::level_filters::{LevelFilter, STATIC_MAX_LEVEL};

/// Whether the debug level is on. This is one relaxed load; asking the subscriber would cost as
/// much as a small block.
#[inline(always)]
pub(crate) fn is_enabled() -> bool {
    Level::DEBUG <= STATIC_MAX_LEVEL && Level::DEBUG <= LevelFilter::current()
}
