//! Keeps a block from seeing a removal together with values from before it.
//!
//! A block revalidates its earlier reads when it meets a variable that was written after them. A
//! removed key's variable is soon freed, and the one made in its place has never been written, so
//! it triggers no validation. The fence does: it is a variable written after the latest removal.
//! Each removal replaces that variable rather than writing it again, so reading it never conflicts.

use std::sync::Arc;

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::task::coop::unconstrained;

use crate::{TVar, on_commit};

/// A variable that is newer than every committed removal.
#[derive(Default)]
pub(super) struct RemovalFence(Arc<Mutex<TVar<()>>>);

impl RemovalFence {
    /// Makes the current block revalidate its reads if they are older than a removal. Call this
    /// before showing a block that a key is absent.
    pub(super) async fn observe(&self) {
        let latest = self.0.lock().clone();
        latest.get().await;
    }

    /// Replaces the variable when the current block commits. `removed` is kept until then, which
    /// keeps the removed key's own variable alive.
    pub(super) fn advance_on_commit(&self, removed: impl Send + 'static) {
        let fence = self.0.clone();
        on_commit(move || {
            let mut latest = fence.lock();
            *latest = TVar::new(());
            let written = unconstrained(latest.set(())).now_or_never();
            debug_assert!(written.is_some(), "nobody else has the variable yet");
            drop(latest);
            drop(removed);
        });
    }
}
