//! What a worker's handler gets, and what it fails with.

use std::error::Error as StdError;
use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use crate::Error;
use crate::store::dead_letter::with_sources;

/// One attempt at an item of an outbox.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Job<M> {
    /// The same in every attempt, and after a resend. Pass it on as an idempotency key.
    pub id: String,
    /// Counts from 1.
    pub attempt: u32,
    /// What was pushed.
    pub item: M,
}

impl<M> Job<M> {
    /// A first attempt, to test a handler with.
    pub fn new(id: impl Into<String>, item: M) -> Self {
        Self { id: id.into(), attempt: 1, item }
    }
}

/// Why an attempt has failed, and whether to make another.
///
/// `?` turns any error into a [`retry`](Self::retry), and a `Failure` into an [`Error`].
///
/// ```
/// use transactors::outbox::{Failure, Job};
///
/// async fn send(job: Job<String>) -> Result<(), Failure> {
///     if !job.item.contains('@') {
///         return Err(Failure::permanent("it is not an address"));
///     }
///     std::io::Write::write_all(&mut std::io::sink(), job.item.as_bytes())?;
///     Ok(())
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// assert!(send(Job::new("1", "nobody".into())).await.unwrap_err().is_permanent());
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Failure {
    why: Arc<str>,
    pub(super) next: Next,
}

/// When the next attempt is to be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Next {
    AfterBackoff,
    After(Duration),
    Never,
}

impl Failure {
    /// Asks for another attempt, after the worker's backoff.
    pub fn retry(why: impl Display) -> Self {
        Self { why: why.to_string().into(), next: Next::AfterBackoff }
    }

    /// Asks for another attempt after `pause`, as a server's `Retry-After` does. It counts like any other.
    pub fn retry_after(pause: Duration, why: impl Display) -> Self {
        Self { next: Next::After(pause), ..Self::retry(why) }
    }

    /// Says that the effect has not happened, and that no other attempt would succeed.
    pub fn permanent(why: impl Display) -> Self {
        Self { next: Next::Never, ..Self::retry(why) }
    }

    /// Whether it was made by [`permanent`](Self::permanent). If not, the effect may have happened.
    pub fn is_permanent(&self) -> bool {
        self.next == Next::Never
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.why)
    }
}

impl<E: Into<Box<dyn StdError + Send + Sync>>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::retry(with_sources(&*error.into()))
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::abort(&*failure.why)
    }
}
