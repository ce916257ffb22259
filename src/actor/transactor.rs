//! The `Transactor` trait, and starting one.

use std::panic::AssertUnwindSafe;

use futures::FutureExt;
use tokio::runtime::Handle;

use crate::{Addr, Error, Mailbox, Result, mailbox, on_commit};

/// An actor whose work can be part of atomic blocks.
///
/// ```
/// use transactors::{Mailbox, Reply, Result, TVar, Transactor, spawn};
///
/// struct Counter {
///     count: TVar<u64>,
/// }
///
/// impl Transactor for Counter {
///     type Message = Reply<u64>;
///
///     async fn act(&mut self, mailbox: &Mailbox<Reply<u64>>) -> Result<()> {
///         mailbox.serve(async |reply| {
///             reply.send(self.count.update(|count| { *count += 1; *count }).await);
///             Ok(())
///         }).await
///     }
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
/// let counter = spawn(Counter { count: TVar::new(0) });
/// assert_eq!(counter.ask(|reply| reply).await?, 1);
/// # Ok(()) }
/// ```
pub trait Transactor: Send + 'static {
    /// What its mailbox carries.
    type Message: Clone + Send + 'static;

    /// Its whole life. Most transactors call [`Mailbox::serve`] here.
    fn act(&mut self, mailbox: &Mailbox<Self::Message>) -> impl Future<Output = Result<()>> + Send;
}

/// Starts `transactor` as a task on the current tokio runtime, and returns its address.
///
/// When `act` returns, the mailbox closes; a failure is logged. Inside a block, the transactor
/// starts only if the block commits.
///
/// # Panics
///
/// Outside a tokio runtime.
#[track_caller]
pub fn spawn<T: Transactor>(mut transactor: T) -> Addr<T::Message> {
    let runtime = Handle::current();
    let (addr, mailbox) = mailbox();
    mailbox.await_parent();
    on_commit(move || {
        runtime.spawn(async move {
            let acted = AssertUnwindSafe(async { transactor.act(&mailbox).await }).catch_unwind();
            match acted.await.unwrap_or_else(|panic| Err(Error::panicked(&*panic))) {
                Ok(()) | Err(Error::Closed) => {}
                Err(error) => {
                    let transactor = std::any::type_name::<T>();
                    tracing::error!(transactor, %error, "a transactor failed");
                }
            }
        });
    });
    addr
}
