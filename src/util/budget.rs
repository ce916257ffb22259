//! tokio's cooperative budget, which makes a task that never has to wait yield now and then.

use std::task::{Context, Poll};

use tokio::task::coop::{has_budget_remaining, poll_proceed};

/// Ready if the task has a unit left, but spends none. Call `spend` once the operation has
/// succeeded.
#[inline]
pub(crate) fn poll_remaining(cx: &mut Context<'_>) -> Poll<()> {
    if has_budget_remaining() { Poll::Ready(()) } else { poll_spend(cx) }
}

/// Spends a unit, or yields if none is left.
#[inline]
pub(crate) fn poll_spend(cx: &mut Context<'_>) -> Poll<()> {
    // The same as `made_progress`, without the call to a destructor that then does nothing.
    poll_proceed(cx).map(std::mem::forget)
}

/// Spends the unit that `poll_remaining` has found.
#[inline]
pub(crate) fn spend(cx: &mut Context<'_>) {
    let _ = poll_spend(cx);
}
