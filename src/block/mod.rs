//! Atomic blocks: running attempts until one commits, nesting, and choosing.

mod blocking;
mod control;
pub(crate) mod nested;
mod options;
pub(crate) mod outermost;
mod run;
mod watch;

pub use blocking::atomic_blocking;
#[cfg(feature = "sqlite")]
pub(crate) use blocking::block_on;
pub use control::{on_commit, or_else, restart, retry, try_or_else, wait_until};
pub use options::Block;
pub(crate) use run::NamedBlock;
pub use watch::watch;

use crate::{Error, Result};

/// Runs `block` so that all of its reads, writes, sends and receives happen, or none do.
///
/// `Ok` commits. `Err` rolls back and is returned, and a panic rolls back and resumes here. A block
/// that loses a conflict is dropped at its next `await` and run again, so `block` may be called
/// many times: keep its state in [`TVar`](crate::TVar)s and its I/O in [`on_commit`].
///
/// Inside another block it nests: an `Err` undoes only the inner work, and the rest commits with
/// the outer block. A task spawned inside a block is outside it.
///
/// ```
/// use transactors::{Error, TVar, atomic, mailbox};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
/// let stock = TVar::new(1);
/// let (shipping, orders) = mailbox();
/// let sell = || atomic(|| async {
///     shipping.send("one lamp").await?;
///     match stock.get().await {
///         0 => Err(Error::abort("sold out")),
///         left => Ok(stock.set(left - 1).await),
///     }
/// });
/// assert!(sell().await.is_ok());
/// assert!(sell().await.is_err());
///
/// drop(shipping);
/// assert_eq!(orders.receive().await?, "one lamp");
/// assert!(orders.receive().await.is_err(), "the second order was never sent");
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// The block's own, [`Error::Stalled`] if it makes no progress for 30 seconds (see
/// [`Block::stall_limit`]), or [`Error::Misuse`].
///
/// # Dropping the future
///
/// Rolls the block back. A block that had ended and was waiting for others may have committed with
/// them a moment before; its [`on_commit`] actions then run in the drop. To be sure which it was,
/// use [`Block::timeout`]. The timeout also waits for the rollback, which a drop cannot: if a server
/// on another thread is running a handler for the block, that thread finishes it a moment later.
#[inline]
pub fn atomic<T, F>(block: impl Fn() -> F) -> impl Future<Output = Result<T>>
where
    F: Future<Output = Result<T>>,
{
    run::BlockFuture::new(block)
}

/// [`atomic`] for a block with an error type of your own.
///
/// ```
/// use transactors::{Error, TVar, try_atomic};
///
/// #[derive(Debug)]
/// enum Sale { SoldOut, Engine(Error) }
///
/// impl From<Error> for Sale {
///     fn from(error: Error) -> Self { Sale::Engine(error) }
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let stock = TVar::new(0_u32);
/// let sold = try_atomic(|| async {
///     let left = stock.get().await.checked_sub(1).ok_or(Sale::SoldOut)?;
///     stock.set(left).await;
///     Ok::<_, Sale>(left)
/// });
/// assert!(matches!(sold.await, Err(Sale::SoldOut)));
/// # }
/// ```
///
/// The errors of [`atomic`] come out converted to `E`. Dropping the future does the same as there.
#[inline]
pub fn try_atomic<T, E, G>(block: impl Fn() -> G) -> impl Future<Output = Result<T, E>>
where
    E: From<Error>,
    G: Future<Output = Result<T, E>>,
{
    run::BlockFuture::new(block)
}
