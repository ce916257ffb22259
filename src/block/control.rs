//! What a block can ask for from the inside: another attempt, a choice, or an action on commit.

use std::future::{pending, poll_fn};
use std::pin::pin;

use super::Block;
use super::run::BlockFuture;
use crate::txn::{AbortCause, RerunCause, Subject, TxnLog, context};
use crate::{Error, Result};

/// Applies `signal` to the current block's log and never returns: the block is dropped at this
/// `await`. Outside a block, gives an error that mentions `name`.
async fn suspend_with<T>(name: &str, signal: fn(&mut TxnLog)) -> Result<T> {
    match context::with(|log| log.map(signal)) {
        Some(()) => pending().await,
        None => Err(Error::misuse(format_args!(
            "{name} is only for use inside a block. Wrap the code in `atomic`"
        ))),
    }
}

/// Rolls the block back, and runs it again once a variable that it has read changes.
///
/// Inside the first branch of [`or_else`], it rolls back that branch and tries the second.
/// It takes effect as soon as it is polled, so `select!` cannot race it against another future.
///
/// # Errors
///
/// It returns only outside a block, with [`Error::Misuse`]. A block that retries without having
/// read anything could never wake, and ends with the same error.
pub async fn retry<T>() -> Result<T> {
    suspend_with("`retry`", |log| log.retried = true).await
}

/// Calls [`retry`] unless `condition` holds.
///
/// ```
/// use transactors::{TVar, atomic, wait_until};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
/// let balance = TVar::new(0);
/// let withdraw = atomic(|| async {
///     wait_until(balance.get().await >= 30).await?;
///     Ok(balance.update(|balance| *balance -= 30).await)
/// });
/// let (withdrawn, ()) = tokio::join!(withdraw, balance.set(50));
/// withdrawn?;
/// assert_eq!(balance.load(), 20);
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// Those of [`retry`], if `condition` is false.
pub async fn wait_until(condition: bool) -> Result<()> {
    if condition {
        return Ok(());
    }
    suspend_with("`wait_until` with a false condition", |log| log.retried = true).await
}

/// Rolls the outermost block back, and runs it again at once.
///
/// # Errors
///
/// It returns only outside a block, with [`Error::Misuse`]. A block that does nothing but restart
/// ends with [`Error::Stalled`] at its stall limit.
pub async fn restart<T>() -> Result<T> {
    suspend_with("`restart`", |log| {
        log.abort(&AbortCause::new(RerunCause::Restart, Subject::Partner));
    })
    .await
}

/// Runs `first`; if it calls [`retry`], undoes it and runs `second`.
///
/// If both retry, the block waits for a change to anything that either one read. An error from
/// `first` is returned, and does not start `second`. Outside a block, this is a block of its own.
/// A `receive` waits rather than retries, so choose between mailboxes with `select!`.
///
/// ```
/// use transactors::{TVar, or_else, wait_until};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
/// async fn take(seats: &TVar<u32>, class: &'static str) -> transactors::Result<&'static str> {
///     wait_until(seats.get().await > 0).await?;
///     seats.update(|seats| *seats -= 1).await;
///     Ok(class)
/// }
///
/// let (window, aisle) = (TVar::new(0), TVar::new(3));
/// let seat = or_else(|| take(&window, "window"), || take(&aisle, "aisle")).await?;
/// assert_eq!(seat, "aisle");
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// That of either branch, and those of [`atomic`](crate::atomic).
///
/// # Dropping the future
///
/// Rolls back the branch that is running.
pub async fn or_else<T, F1, F2>(first: impl Fn() -> F1, second: impl Fn() -> F2) -> Result<T>
where
    F1: Future<Output = Result<T>>,
    F2: Future<Output = Result<T>>,
{
    try_or_else(first, second).await
}

/// [`or_else`] for branches with an error type of your own. Errors and dropping are the same.
///
/// ```
/// use transactors::{TVar, try_or_else, wait_until};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> anyhow::Result<()> {
/// async fn port(setting: &TVar<&'static str>) -> anyhow::Result<u16> {
///     wait_until(!setting.get().await.is_empty()).await?;
///     Ok(setting.get().await.parse()?)
/// }
///
/// let (chosen, default) = (TVar::new(""), TVar::new("8080"));
/// assert_eq!(try_or_else(|| port(&chosen), || port(&default)).await?, 8080);
/// # Ok(()) }
/// ```
pub async fn try_or_else<T, E, F1, F2>(
    first: impl Fn() -> F1,
    second: impl Fn() -> F2,
) -> Result<T, E>
where
    E: From<Error>,
    F1: Future<Output = Result<T, E>>,
    F2: Future<Output = Result<T, E>>,
{
    BlockFuture::new(|| async {
        context::with(|log| log.map(|log| log.scheduling.hints.has_choices = true));
        let mut branch = pin!(BlockFuture::new(&first));
        if let Some(result) = poll_fn(|cx| branch.as_mut().poll_branch(&Block::new(), cx)).await {
            return result;
        }
        second().await
    })
    .await
}

/// Runs `action` once the current block has committed, and never if it does not. This is the place
/// for I/O.
///
/// Actions run once, in order and outside any block, before [`atomic`](crate::atomic) returns. If
/// one panics, the rest still run, and the panic resumes in the caller of `atomic`. Outside a block,
/// `action` runs at once.
///
/// ```
/// use transactors::{TVar, atomic, on_commit};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
/// let visits = TVar::new(0);
/// atomic(|| async {
///     let number = visits.update(|visits| { *visits += 1; *visits }).await;
///     on_commit(move || println!("welcome, visitor {number}"));
///     Ok(())
/// })
/// .await
/// # }
/// ```
pub fn on_commit(action: impl FnOnce() + Send + 'static) {
    context::with(|log| match log {
        Some(log) => log.on_commit(Box::new(action)),
        None => action(),
    });
}
