//! The `Transactor` trait.

use std::future::ready;

use crate::{Exit, Mailbox, Result};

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

    /// Its work. Most transactors call [`Mailbox::serve`] here.
    ///
    /// An error or a panic is a crash, except the [`Closed`](crate::Error::Closed) with which its
    /// own mailbox says that nothing more will come.
    fn act(&mut self, mailbox: &Mailbox<Self::Message>) -> impl Future<Output = Result<()>> + Send;

    /// Runs before `act`, outside any block, while mail queues up. A failure is a crash.
    ///
    /// It runs again after each restart. Timers belong to the address and outlive a restart, so
    /// cancel in [`on_stop`](Self::on_stop) those that are set here.
    fn on_start(
        &mut self,
        mailbox: &Mailbox<Self::Message>,
    ) -> impl Future<Output = Result<()>> + Send {
        let _ = mailbox;
        ready(Ok(()))
    }

    /// Runs last, outside any block, once no handler is running or ever will.
    ///
    /// Like `Drop`, it runs once for each value: before a restart too, and even if `on_start`
    /// failed or a kill came before it. It does not run if the runtime shuts down, or the block
    /// that spawned the transactor is rolled back. A failure turns a normal exit into a failed one.
    ///
    /// A block whose `ask` has been handled may not have committed yet. To see its outcome, read
    /// the state with [`get`](crate::TVar::get), which waits for it, rather than with `load`.
    ///
    /// Only a supervisor limits how long it takes: see [`Options::grace`](crate::Options::grace).
    fn on_stop(&mut self, exit: &Exit) -> impl Future<Output = Result<()>> + Send {
        let _ = exit;
        ready(Ok(()))
    }
}
