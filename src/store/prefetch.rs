//! Calls that are joined in a block run one after another, but their loads need not.

use std::pin::Pin;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::BoxFuture;
use pin_project_lite::pin_project;

use crate::txn::context;

type Load = BoxFuture<'static, ()>;

pin_project! {
    /// A call that loads its transactor's state while it waits for its turn.
    pub(super) struct Prefetching<F, P> {
        #[pin]
        call: F,
        // Until the call first waits.
        prefetch: Option<P>,
        load: Option<Load>,
    }
}

impl<F, P: FnOnce() -> Option<Load>> Prefetching<F, P> {
    pub(super) fn new(call: F, prefetch: Option<P>) -> Self {
        Self { call, prefetch, load: None }
    }
}

impl<F: Future, P: FnOnce() -> Option<Load>> Future for Prefetching<F, P> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let polled = this.call.poll(cx);
        if polled.is_pending() {
            if let Some(prefetch) = this.prefetch.take().filter(|_| context::is_in_block()) {
                *this.load = prefetch();
            }
            this.load.take_if(|load| load.poll_unpin(cx).is_ready());
        }
        polled
    }
}
