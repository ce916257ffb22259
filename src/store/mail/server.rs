//! Running the handlers of the letters that one transactor has in memory, one after another.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};

use futures::FutureExt;

use super::handler::{Letter, Recipient, Stop};
use crate::actor::{Handler, Serve};
use crate::{Addr, Mailbox, Result};

/// The letters' handlers run only while one of this type's methods is awaited.
pub(super) struct Server<'a, H: Handler<Letter, F>, F> {
    pub(super) recipient: &'a Recipient,
    pub(super) addr: Addr<Letter>,
    pub(super) mailbox: &'a Mailbox<Letter>,
    pub(super) serve: Serve<'a, Letter, H, F>,
}

impl<H: Handler<Letter, F>, F: Future<Output = Result<()>>> Server<'_, H, F> {
    /// Serves until `poll` is ready.
    pub(super) async fn until<T>(
        &mut self,
        mut poll: impl FnMut(&Self, &mut Context<'_>) -> Poll<T>,
    ) -> Result<T, Stop> {
        poll_fn(|cx| {
            let _ = self.serve.poll_unpin(cx);
            match self.recipient.stop.get() {
                Some(stop) => Poll::Ready(Err(stop.clone())),
                None => poll(self, cx).map(Ok),
            }
        })
        .await
    }

    pub(super) async fn during<T>(
        &mut self,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T, Stop> {
        let mut work = pin!(work);
        self.until(|_, cx| work.as_mut().poll(cx)).await?.map_err(Stop::Store)
    }

    /// Serves until all letters have been handled or set aside.
    pub(super) async fn until_idle(&mut self) -> Result<(), Stop> {
        self.until(|own, _| when(own.serve.is_idle() && own.mailbox.is_empty())).await
    }
}

pub(super) fn when(condition: bool) -> Poll<()> {
    if condition { Poll::Ready(()) } else { Poll::Pending }
}
