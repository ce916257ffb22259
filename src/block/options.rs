//! A block with a name, a timeout or a stall limit.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use super::run::Run;
use crate::txn::{RerunState, TxnLog, context};
use crate::util::debugging;
use crate::util::timer::Timer;
use crate::{Error, Result};

/// [`atomic`](crate::atomic) with options.
///
/// ```
/// use std::time::Duration;
/// use transactors::{Block, Error, TVar, wait_until};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let open = TVar::new(false);
/// let entered = Block::new()
///     .name("enter")
///     .timeout(Duration::from_secs(1))
///     .run(|| async { wait_until(open.get().await).await })
///     .await;
/// assert!(matches!(entered, Err(Error::Timeout)));
/// # }
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[must_use = "a `Block` does nothing until it is run"]
pub struct Block {
    pub(super) name: Option<&'static str>,
    timeout: Option<Duration>,
    stall_limit: Option<Duration>,
}

impl Block {
    /// No name, no timeout, and a stall limit of 30 seconds.
    pub const fn new() -> Self {
        Self { name: None, timeout: None, stall_limit: None }
    }

    /// Names the block in errors, traces and snapshots. A nested block goes by its outermost's name.
    pub const fn name(mut self, name: &'static str) -> Self {
        self.name = Some(name);
        self
    }

    /// Ends the block with [`Error::Timeout`] unless it commits within this time of its first poll,
    /// all attempts and waits included. That error always means that it did not commit.
    ///
    /// A nested block's timeout rolls back only the nested block. If that calls
    /// [`retry`](crate::retry), the outermost block runs again at the deadline, and this time the
    /// nested one gives the error.
    pub const fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Ends the block with [`Error::Stalled`] once it has been losing conflicts, or waiting for a
    /// variable, for this long. Waiting in `receive`, in `retry` or for a slow reply does not count.
    ///
    /// Only an outermost block's limit applies.
    pub const fn stall_limit(mut self, limit: Duration) -> Self {
        self.stall_limit = Some(limit);
        self
    }

    /// Runs `block` as [`atomic`](crate::atomic) does, which also says what dropping the future does.
    ///
    /// # Errors
    ///
    /// Those of `atomic`, and [`Error::Timeout`].
    pub async fn run<T, F>(self, block: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        self.try_run(block).await
    }

    /// Runs `block` as [`try_atomic`](crate::try_atomic) does. Errors and dropping are as for
    /// [`run`](Self::run).
    pub async fn try_run<T, E, G>(self, block: impl Fn() -> G) -> Result<T, E>
    where
        E: From<Error>,
        G: Future<Output = Result<T, E>>,
    {
        let mut run = pin!(Run::new(block));
        let alarm = self.timeout.and_then(|timeout| context::with(|log| log?.alarm(timeout)));
        let mut deadline = alarm.map(|alarm| alarm.time_left()).or(self.timeout).map(Timer::after);
        let mut is_late = false;
        let finished = poll_fn(|cx| {
            let polled = match run.as_mut().poll_branch(&self, cx) {
                Poll::Ready(Some(result)) => Poll::Ready(result),
                Poll::Ready(None) => {
                    let retry = |log: &mut TxnLog| {
                        let has_time = alarm.is_none_or(|alarm| log.try_set_alarm(alarm));
                        log.retried |= has_time;
                        has_time
                    };
                    let retries = context::with(|log| log.is_some_and(retry));
                    return if retries { Poll::Pending } else { Poll::Ready(Err(None)) };
                }
                Poll::Pending => Poll::Pending,
            };
            let expired = |timer: &mut Timer| polled.is_pending() && timer.poll(cx).is_ready();
            is_late |= deadline.take_if(expired).is_some();
            if is_late && polled.is_pending() {
                let txn = run.parked();
                // If it cannot be given up, its task is woken with the outcome.
                if run.as_mut().give_up() {
                    return Poll::Ready(Err(txn));
                }
            }
            polled.map(Ok)
        });
        let given_up = match finished.await {
            Ok(result) => return result,
            Err(txn) => txn,
        };
        if let Some(txn) = given_up {
            // A server that is running one of its handlers has yet to roll it back.
            poll_fn(|cx| txn.poll_settled(cx.waker())).await;
        }
        Err(Error::Timeout.into())
    }

    /// Whether a block starts with a history that has more than a name.
    #[inline]
    pub(super) fn has_history(&self) -> bool {
        debugging::is_enabled() || self.stall_limit.is_some()
    }

    /// Inlined, so that a `Block` that is made for one poll never has to be written to memory.
    #[inline(always)]
    pub(super) fn history(&self) -> RerunState {
        first_history(self.name, self.stall_limit)
    }
}

fn first_history(name: Option<&'static str>, stall_limit: Option<Duration>) -> RerunState {
    let mut history = RerunState::default();
    (history.name, history.stall_limit) = (name, stall_limit);
    let span = tracing::debug_span!("block", name);
    history.span = (!span.is_disabled()).then_some(span);
    history
}
