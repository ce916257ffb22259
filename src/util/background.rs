//! Background work that has to be done even if the runtime that it was given to shuts down.

use std::sync::LazyLock;
use std::{io, thread};

use futures::future::BoxFuture;
use tokio::runtime::{Builder, Handle};
use tokio::sync::mpsc::{self, UnboundedSender};

/// Sends tasks to a runtime that never shuts down. Its thread starts on first use.
static FALLBACK_RUNTIME: LazyLock<UnboundedSender<BoxFuture<'static, ()>>> = LazyLock::new(|| {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    // If the system refuses a thread, the channel closes, and each sender logs the loss.
    let _ = thread::Builder::new().name("transactors-chores".into()).spawn(move || {
        Builder::new_current_thread().enable_time().build()?.block_on(async {
            while let Some(task) = receiver.recv().await {
                tokio::spawn(task);
            }
        });
        io::Result::Ok(())
    });
    sender
});

/// Work that can move to another runtime while it is unfinished.
pub(crate) trait BackgroundTask: Send + 'static {
    /// Does the work. The future may be dropped at any `await` and `run` called again, so progress
    /// belongs in `self`.
    fn run(&mut self) -> impl Future<Output = ()> + Send;

    /// Runs just before the task moves to the fallback runtime, while the old runtime's clock is
    /// still the current one.
    fn before_migration(&mut self) {}
}

/// Runs `task` on the current runtime, whose clock may be paused. If there is none, or it shuts
/// down, the task moves to the fallback runtime.
pub(crate) fn spawn(task: impl BackgroundTask) {
    let guard = MigrateOnDrop(Some(task));
    match Handle::try_current() {
        Ok(runtime) => drop(runtime.spawn(guard.finish())),
        Err(_) => drop(guard),
    }
}

/// Moves its task to the fallback runtime when dropped. A drop is the only sign of a shutdown that
/// a runtime gives.
struct MigrateOnDrop<T: BackgroundTask>(Option<T>);

impl<T: BackgroundTask> MigrateOnDrop<T> {
    async fn finish(mut self) {
        if let Some(task) = &mut self.0 {
            task.run().await;
        }
        drop(self.0.take());
    }
}

impl<T: BackgroundTask> Drop for MigrateOnDrop<T> {
    fn drop(&mut self) {
        let Some(mut task) = self.0.take() else {
            return;
        };
        task.before_migration();
        if FALLBACK_RUNTIME.send(Box::pin(async move { task.run().await })).is_err() {
            tracing::error!("the system refused a thread, so mail, a timer or a clean-up is lost");
        }
    }
}
