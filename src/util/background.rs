//! Background work that has to be done even if the runtime that it was given to shuts down.

use std::sync::LazyLock;
use std::{io, thread};

use futures::future::BoxFuture;
use tokio::runtime::{Builder, Handle};
use tokio::sync::mpsc::{self, UnboundedSender};

/// The way into a runtime that never shuts down. The first chore that needs it starts it.
static REFUGE: LazyLock<UnboundedSender<BoxFuture<'static, ()>>> = LazyLock::new(|| {
    let (refuge, mut arrivals) = mpsc::unbounded_channel();
    // If the system refuses, the channel closes, and each sender reports that.
    let _ = thread::Builder::new().name("transactors-chores".into()).spawn(move || {
        Builder::new_current_thread().enable_time().build()?.block_on(async {
            while let Some(chore) = arrivals.recv().await {
                tokio::spawn(chore);
            }
        });
        io::Result::Ok(())
    });
    refuge
});

pub(crate) trait BackgroundTask: Send + 'static {
    /// It may be dropped at any `await` and called again, so its progress belongs in `self`.
    fn run(&mut self) -> impl Future<Output = ()> + Send;

    /// Runs as it leaves a runtime, while that one's clock is still the current one.
    fn leave(&mut self) {}
}

/// Runs `chore` on the current runtime, whose clock may be paused, for as long as there is one.
pub(crate) fn spawn(chore: impl BackgroundTask) {
    let unfinished = Unfinished(Some(chore));
    match Handle::try_current() {
        Ok(runtime) => drop(runtime.spawn(unfinished.finish())),
        Err(_) => drop(unfinished),
    }
}

/// Moves its chore to the refuge when dropped, which is all the notice that a runtime gives.
struct Unfinished<C: BackgroundTask>(Option<C>);

impl<C: BackgroundTask> Unfinished<C> {
    async fn finish(mut self) {
        if let Some(chore) = &mut self.0 {
            chore.run().await;
        }
        drop(self.0.take());
    }
}

impl<C: BackgroundTask> Drop for Unfinished<C> {
    fn drop(&mut self) {
        let Some(mut chore) = self.0.take() else {
            return;
        };
        chore.leave();
        if REFUGE.send(Box::pin(async move { chore.run().await })).is_err() {
            tracing::error!("the system refused a thread, so mail, a timer or a clean-up is lost");
        }
    }
}
