//! The settings of a worker, and running one.

use std::fmt;
use std::future::ready;
use std::pin::pin;
use std::time::Duration;

use futures::future::select;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::attempt::{Attempts, Policy};
use super::delivery::Deliverer;
use super::{Failure, Job, Outbox};
use crate::store::codec;
use crate::store::core::refuse_in_block;
use crate::{Error, Result};

/// Runs a handler on each item of an outbox, with timeouts and retries. From [`Outbox::worker`].
///
/// An attempt is counted durably before it starts, so one that kills its process counts too. After
/// the last, or a permanent failure, the item is a [dead letter](crate::Store::dead_letters). Items
/// have no order, and one that fails holds up no other.
///
/// Each process runs one worker or `deliver` for an outbox at a time. A second waits until the first
/// has ended.
///
/// ```
/// use transactors::{Result, Store, TVar, atomic, wait_until};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
/// let store = Store::builder().open("memory:").await?;
/// let (words, letters) = (store.outbox::<String>("words"), TVar::new(0));
/// words.push("four".into()).await?;
///
/// let total = letters.clone();
/// tokio::spawn(words.worker().attempts(3).run_then(
///     |job| async move { Ok(job.item.len()) },
///     move |_job, answer| {
///         let total = total.clone();
///         async move { Ok(total.set(total.get().await + answer?).await) }
///     },
/// ));
/// atomic(|| async { wait_until(letters.get().await == 4).await }).await
/// # }
/// ```
#[must_use = "a worker does nothing until it is run"]
pub struct Worker<M> {
    outbox: Outbox<M>,
    policy: Policy,
}

impl<M> Outbox<M> {
    /// A worker with the default settings.
    pub fn worker(&self) -> Worker<M> {
        Worker { outbox: self.clone(), policy: Policy::WORKER }
    }
}

impl<M> Worker<M> {
    /// How many attempts this process has in flight at once. The default is 64. There are fewer while
    /// large items have over 64 MiB together.
    pub fn concurrency(mut self, jobs: usize) -> Self {
        self.policy.concurrency = jobs;
        self
    }

    /// How long one attempt may take. Its future is then dropped, and it has failed. The default is
    /// 60 seconds.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.policy.timeout = Some(limit);
        self
    }

    /// How many attempts an item gets. The default is 25.
    pub fn attempts(mut self, most: u32) -> Self {
        self.policy.most_attempts = Some(most);
        self
    }

    /// The pause after a first failure, which doubles with each further one up to `longest`. A random
    /// part of up to half is taken off each. The default is from 1 second to 1 hour.
    pub fn backoff(mut self, first: Duration, longest: Duration) -> Self {
        (self.policy.first_pause, self.policy.longest_pause) = (first, longest);
        self
    }
}

impl<M: Serialize + DeserializeOwned + Clone + Send + Sync + 'static> Worker<M> {
    /// Gives each item to `handler`, outside any block, until the store closes.
    ///
    /// A panic is a failure like any other. The handlers share the task that awaits this, so one that
    /// computes for long should spawn that work.
    ///
    /// # Errors
    ///
    /// [`Error::Misuse`] inside a block, or for a concurrency, timeout or number of attempts of zero.
    /// [`Error::Closed`] if the store has closed before. A store that fails is waited for.
    ///
    /// # Dropping the future
    ///
    /// Drops the handlers that are running. Their attempts have counted, and their items are due again
    /// after the backoff.
    pub async fn run<F>(self, handler: impl Fn(Job<M>) -> F) -> Result<()>
    where
        F: Future<Output = Result<(), Failure>>,
    {
        self.run_then(handler, |_, outcome| ready(outcome.map_err(Error::from))).await
    }

    /// Like [`run`](Self::run), and then records each item's outcome exactly once.
    ///
    /// `then` gets the handler's result, or the failure after which there is no other attempt. It is
    /// run as a block, which also removes the item. A conflict or an outage repeats `then` alone. If it
    /// fails, panics or calls [`retry`](crate::retry), the item is a dead letter instead.
    ///
    /// # Errors
    ///
    /// Those of [`run`](Self::run).
    ///
    /// # Dropping the future
    ///
    /// As for `run`. A result whose `then` has not committed is lost, so its handler runs again.
    pub async fn run_then<R, F, G>(
        self,
        handler: impl Fn(Job<M>) -> F,
        then: impl Fn(Job<M>, Result<R, Failure>) -> G,
    ) -> Result<()>
    where
        R: Clone,
        F: Future<Output = Result<R, Failure>>,
        G: Future<Output = Result<()>>,
    {
        refuse_in_block("Worker::run")?;
        self.policy.check()?;
        run(&self.outbox, self.policy, handler, then).await
    }
}

pub(super) async fn run<M, R, F, G>(
    outbox: &Outbox<M>,
    policy: Policy,
    handler: impl Fn(Job<M>) -> F,
    then: impl Fn(Job<M>, Result<R, Failure>) -> G,
) -> Result<()>
where
    M: DeserializeOwned + Clone,
    R: Clone,
    F: Future<Output = Result<R, Failure>>,
    G: Future<Output = Result<()>>,
{
    let (store, name) = (&outbox.store.open, &outbox.name);
    codec::check_key("name", name)?;
    store.core.enlist()?;
    let (lock, attempts) = (store.named_lock(name), Attempts::new(store, name, policy));
    let work = async {
        let _only_one = lock.lock().await;
        let attempt = |id| attempts.make(id, &handler, &then);
        Deliverer::run(&store.core, name, policy.concurrency, attempt).await;
    };
    // Here too, in case the future of `close` is dropped.
    store.core.while_open(select(pin!(work), pin!(store.core.end_graces()))).await;
    Ok(())
}

impl<M> Clone for Worker<M> {
    fn clone(&self) -> Self {
        Self { outbox: self.outbox.clone(), policy: self.policy }
    }
}

impl<M> fmt::Debug for Worker<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Worker")
            .field("outbox", &self.outbox)
            .field("policy", &self.policy)
            .finish()
    }
}
