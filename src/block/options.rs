//! A block with a name, a timeout or a stall limit.

use std::time::Duration;

use crate::txn::RerunState;
use crate::util::debugging;

/// [`atomic`](crate::atomic) with options.
///
/// ```
/// use std::time::Duration;
/// use transactors::{Block, Error, TVar, wait_until};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let open = TVar::new(false);
/// let entered = Block::new()
///     .name("enter")
///     .timeout(Duration::from_secs(1))
///     .run(|| async { wait_until(open.get().await).await })
///     .await;
/// assert!(matches!(entered, Err(Error::Timeout)));
/// # }
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[must_use = "a `Block` does nothing until it is run"]
pub struct Block {
    pub(super) name: Option<&'static str>,
    pub(super) timeout: Option<Duration>,
    stall_limit: Option<Duration>,
}

impl Block {
    /// No name, no timeout, and a stall limit of 30 seconds.
    pub const fn new() -> Self {
        Self { name: None, timeout: None, stall_limit: None }
    }

    /// Names the block in errors, traces and snapshots. A nested block goes by its outermost's name.
    pub const fn name(mut self, name: &'static str) -> Self {
        self.name = Some(name);
        self
    }

    /// Ends the block with [`Error::Timeout`](crate::Error::Timeout) unless it commits within this
    /// time of its first poll, all attempts and waits included. That error always means that it did
    /// not commit.
    ///
    /// A nested block's timeout rolls back only the nested block. If that calls
    /// [`retry`](crate::retry), the outermost block runs again at the deadline, and this time the
    /// nested one gives the error.
    pub const fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Ends the block with [`Error::Stalled`](crate::Error::Stalled) once it has been losing
    /// conflicts, or waiting for a variable, for this long. Waiting in `receive`, in `retry` or for
    /// a slow reply does not count.
    ///
    /// Only an outermost block's limit applies.
    pub const fn stall_limit(mut self, limit: Duration) -> Self {
        self.stall_limit = Some(limit);
        self
    }

    /// Whether the first attempt needs a `RerunState`, for a span or a stall limit. A name alone
    /// needs none.
    #[inline]
    pub(super) fn needs_rerun_state(&self) -> bool {
        debugging::is_enabled() || self.stall_limit.is_some()
    }

    /// The first attempt's `RerunState`. Inlined, so that a `Block` that is made for one poll never
    /// has to be written to memory.
    #[inline(always)]
    pub(super) fn rerun_state(&self) -> RerunState {
        first_rerun_state(self.name, self.stall_limit)
    }
}

fn first_rerun_state(name: Option<&'static str>, stall_limit: Option<Duration>) -> RerunState {
    let mut rerun_state = RerunState::default();
    (rerun_state.name, rerun_state.stall_limit) = (name, stall_limit);
    let span = tracing::debug_span!("block", name);
    rerun_state.span = (!span.is_disabled()).then_some(span);
    rerun_state
}
