//! One run of a transactor, from its start hook to its stop hook.

use std::any::type_name;
use std::future::poll_fn;
use std::panic::{self, AssertUnwindSafe};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use pin_project_lite::pin_project;
use tokio::runtime::Handle;
use tracing::Instrument;

use crate::mailbox::Message;
use crate::txn::{Subject, context};
use crate::{Error, Exit, Mailbox, Result, Transactor};

pin_project! {
    /// A future that an interruption of the mailbox cuts short. Drops `work` before it gives the
    /// exit.
    pub(super) struct Interruptible<'a, M, F> {
        mailbox: &'a Mailbox<M>,
        #[pin]
        work: Option<F>,
    }
}

impl<'a, M, F> Interruptible<'a, M, F> {
    /// The task must have called [`register_task`], or an interruption will not wake it.
    pub(super) fn new(mailbox: &'a Mailbox<M>, work: F) -> Self {
        Self { mailbox, work: Some(work) }
    }
}

impl<M: Message, F: Future<Output = Result<()>>> Future for Interruptible<'_, M, F> {
    type Output = Exit;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Exit> {
        let mut this = self.project();
        let result = match this.work.as_mut().as_pin_mut() {
            Some(work) if !this.mailbox.is_interrupted() => {
                match panic::catch_unwind(AssertUnwindSafe(|| work.poll(cx))) {
                    Ok(polled) => Some(ready!(polled)),
                    Err(panic) => Some(Err(Error::panicked(&*panic))),
                }
            }
            _ => None,
        };
        context::log_panics(|| this.work.set(None));
        Poll::Ready(match result {
            None => Exit::Killed,
            // A kill empties the mailbox, which may look like a normal end from the inside.
            Some(Ok(()) | Err(Error::Closed)) if this.mailbox.is_killed() => Exit::Killed,
            Some(Ok(())) => Exit::Normal,
            Some(Err(Error::Closed)) if this.mailbox.has_reported_closed() => Exit::Normal,
            Some(Err(error)) => Exit::Failed(error),
        })
    }
}

/// Lets an interruption wake the current task.
pub(super) fn register_task<M: Message>(mailbox: &Mailbox<M>) -> impl Future<Output = ()> {
    poll_fn(|cx| {
        mailbox.register_task(cx.waker());
        Poll::Ready(())
    })
}

/// Runs the start hook, `started`, and `act`.
pub(super) fn start_and_act<T: Transactor>(
    transactor: &mut T,
    mailbox: &Mailbox<T::Message>,
    started: impl FnOnce() + Send,
) -> impl Future<Output = Exit> + Send {
    Interruptible::new(mailbox, async move {
        transactor.on_start(mailbox).await?;
        started();
        transactor.act(mailbox).await
    })
}

/// Logs a failure and runs the stop hook. Returns `exit`, or the hook's failure if `exit` was
/// normal.
pub(super) fn run_stop_hook<T: Transactor>(
    transactor: &mut T,
    exit: Exit,
) -> impl Future<Output = Exit> + Send {
    // Boxed, so that an idle transactor's task holds no room for the hook's future.
    Box::pin(async move {
        if let Exit::Failed(error) = &exit {
            tracing::error!(transactor = type_name::<T>(), %error, "a transactor failed");
        }
        let hook = AssertUnwindSafe(async { transactor.on_stop(&exit).await }).catch_unwind();
        let Err(error) = hook.await.unwrap_or_else(|panic| Err(Error::panicked(&*panic))) else {
            return exit;
        };
        tracing::error!(transactor = type_name::<T>(), %error, "a stop hook failed");
        if matches!(exit, Exit::Normal) { Exit::Failed(error) } else { exit }
    })
}

/// Runs a transactor that has no supervisor, from start to end. Not an `async fn`, which would
/// store its arguments twice.
pub(super) fn run_unsupervised<T: Transactor>(
    transactor: T,
    mailbox: Mailbox<T::Message>,
) -> impl Future<Output = ()> + Send {
    // A runtime that shuts down drops the transactor first, and then the mailbox, whose drop
    // announces the end.
    let mut parts = (transactor, mailbox);
    async move {
        register_task(&parts.1).await;
        let exit = start_and_act(&mut parts.0, &parts.1, || ()).await;
        parts.1.abandon();
        let exit = run_stop_hook(&mut parts.0, exit).await;
        let (transactor, mailbox) = parts;
        context::log_panics(|| drop(transactor));
        mailbox.end(exit);
    }
}

/// Spawns `run` in a span of its own. If the span is disabled, the task is spared its size.
pub(super) fn launch<T: Transactor>(
    runtime: &Handle,
    mailbox: &Subject,
    run: impl Future<Output = ()> + Send + 'static,
) {
    let span = tracing::debug_span!(parent: None, "transactor", kind = type_name::<T>(), %mailbox);
    if span.is_disabled() {
        runtime.spawn(run);
    } else {
        runtime.spawn(run.instrument(span));
    }
}
