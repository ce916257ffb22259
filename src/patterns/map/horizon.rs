//! Keeps a block from seeing a removal together with older values.
//!
//! A block checks its earlier reads when it meets a variable that was written after them. A removed
//! key's variable is soon freed, and the one made in its place has never been written, so it sets
//! off no such check. The horizon does: it is a variable written after the latest removal. It is
//! then replaced rather than written again, so reading it never conflicts with anything.

use std::sync::Arc;

use futures::FutureExt;
use parking_lot::Mutex;
use tokio::task::coop::unconstrained;

use crate::{TVar, on_commit};

#[derive(Default)]
pub(super) struct Horizon(Arc<Mutex<TVar<()>>>);

impl Horizon {
    /// Call it before showing a block that a key is absent.
    pub(super) async fn observe(&self) {
        let latest = self.0.lock().clone();
        latest.get().await;
    }

    /// Moves on once the current block has committed, and keeps what it `removed` until then.
    pub(super) fn pass(&self, removed: impl Send + 'static) {
        let horizon = self.0.clone();
        on_commit(move || {
            let mut latest = horizon.lock();
            *latest = TVar::new(());
            let written = unconstrained(latest.set(())).now_or_never();
            debug_assert!(written.is_some(), "nobody else has the variable yet");
            drop(latest);
            drop(removed);
        });
    }
}
