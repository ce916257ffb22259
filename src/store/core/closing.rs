//! The steps by which a store closes.
//!
//! Closing is *requested* first. While anyone holds a [`Grace`] the store works as before, but gives
//! out no more of them. It then *begins*: new work is refused, and the writer finishes its queue.

use std::pin::pin;
use std::sync::Arc;

use futures::future::{Either, select};
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use super::Core;

#[derive(Default)]
pub(super) struct Closing {
    /// Its lock is held while `requested` is set.
    graces: Mutex<usize>,
    requested: SetOnce<()>,
    begun: SetOnce<()>,
}

/// Keeps the store from beginning to close, for up to its timeout.
pub(in crate::store) struct Grace(Arc<Core>);

impl Drop for Grace {
    fn drop(&mut self) {
        let closing = &self.0.closing;
        let mut graces = closing.graces.lock();
        *graces -= 1;
        if *graces == 0 && closing.requested.initialized() {
            drop(graces);
            self.0.begin_closing();
        }
    }
}

impl Core {
    /// `None` once closing has been requested.
    pub(in crate::store) fn grace(self: &Arc<Self>) -> Option<Grace> {
        let mut graces = self.closing.graces.lock();
        let is_open = !self.closing.requested.initialized();
        *graces += usize::from(is_open);
        is_open.then(|| Grace(self.clone()))
    }

    pub(in crate::store) fn request_closing(&self) {
        let graces = self.closing.graces.lock();
        let _ = self.closing.requested.set(());
        if *graces == 0 {
            drop(graces);
            self.begin_closing();
        }
    }

    pub(in crate::store) async fn closing_is_requested(&self) {
        self.closing.requested.wait().await;
    }

    /// Waits until closing has been requested, and begins it once all graces have ended or the
    /// timeout has passed.
    pub(in crate::store) async fn end_graces(&self) {
        self.closing_is_requested().await;
        self.while_open(self.clock.sleep(self.timeout)).await;
        self.begin_closing();
    }

    pub(in crate::store) fn is_closing(&self) -> bool {
        self.closing.begun.initialized()
    }

    fn begin_closing(&self) {
        if self.closing.begun.set(()).is_ok() {
            self.queue.wake_writer();
        }
    }

    /// Gives `None` if the store begins to close first.
    pub(in crate::store) async fn while_open<F: Future>(&self, work: F) -> Option<F::Output> {
        match select(pin!(self.closing.begun.wait()), pin!(work)).await {
            Either::Left(_) => None,
            Either::Right((output, _)) => Some(output),
        }
    }
}
