//! Calls that are joined in a block run one after another, but their loads need not.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::BoxFuture;
use pin_project_lite::pin_project;

use super::Stored;
use super::handle::StoredHandle;
use crate::txn::context;

pin_project! {
    /// A call that loads its transactor's state while it waits for its turn.
    pub(super) struct Prefetching<T, F> {
        #[pin]
        call: F,
        // Until the first poll.
        handle: Option<StoredHandle<T>>,
        load: Option<BoxFuture<'static, ()>>,
    }
}

impl<T, F> Prefetching<T, F> {
    pub(super) fn new(call: F, handle: Option<StoredHandle<T>>) -> Self {
        Self { call, handle, load: None }
    }
}

impl<T: Stored, F: Future> Future for Prefetching<T, F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let polled = this.call.poll(cx);
        if polled.is_pending() {
            if let Some(handle) = this.handle.take().filter(|_| context::is_in_block()) {
                *this.load = Some(handle.unloaded().preload().boxed());
            }
            this.load.take_if(|load| load.poll_unpin(cx).is_ready());
        }
        polled
    }
}
