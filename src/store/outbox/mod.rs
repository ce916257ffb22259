//! Items that a block leaves for the world outside, and the workers that take them there.
//!
//! Start with [`Outbox`] and [`Worker`]. `docs/effects.md` in the package says which tool fits which need.

mod attempt;
mod delivery;
mod item;
mod job;
mod worker;

use std::fmt::{self, Display};
use std::future::ready;
use std::marker::PhantomData;

use futures::TryFutureExt;
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::attempt::Policy;
pub(super) use self::item::{Item, push};
pub use self::job::{Failure, Job};
pub use self::worker::Worker;
use super::core::refuse_in_block;
use super::{Store, codec};
use crate::Result;
use crate::table::Text;

/// A stored queue of effects on the world outside, from [`Store::outbox`].
///
/// A block cannot send an e-mail and take it back. So it pushes an item, and a task delivers that
/// once the block has committed, at least once, whatever crashes in between.
///
/// ```
/// use transactors::{Result, Store};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
/// let store = Store::builder().open("memory:").await?;
/// let emails = store.outbox::<String>("emails");
/// emails.push("Your order has shipped".into()).await?;
///
/// let (sent, mut inbox) = tokio::sync::mpsc::channel(1);
/// tokio::spawn(async move { emails.deliver(|_id, text| sent.send(text)).await });
/// assert_eq!(inbox.recv().await.as_deref(), Some("Your order has shipped"));
/// # Ok(()) }
/// ```
pub struct Outbox<M> {
    store: Store,
    name: Text,
    items: PhantomData<fn(M) -> M>,
}

impl Store {
    /// The outbox of this name, which is any text of up to 1 KiB.
    #[must_use]
    pub fn outbox<M>(&self, name: &str) -> Outbox<M>
    where
        M: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
    {
        Outbox { store: self.clone(), name: name.into(), items: PhantomData }
    }
}

impl<M: Serialize + DeserializeOwned + Clone + Send + Sync + 'static> Outbox<M> {
    /// Adds an item, if the current block commits. Outside a block it is one of its own.
    ///
    /// # Errors
    ///
    /// Those of the store. [`Error::Misuse`](crate::Error::Misuse) for an item that JSON cannot hold.
    pub async fn push(&self, item: M) -> Result<()> {
        let (store, name) = (&self.store.open, &self.name);
        codec::check_key("name", name)?;
        let json = codec::encode(store, &item, format_args!("an item of outbox {name:?}"))?.json;
        let (token, due) = (store.next_token(), store.core.clock.now());
        store.core.write(|| [push(name.clone(), token.clone(), json.clone(), due)]).await
    }

    /// Gives each item to `handler`, outside any block, until the store closes.
    ///
    /// It is a [`worker`](Self::worker) that has no timeout and never gives up.
    ///
    /// An item may be delivered again after a crash. The handler gets an id that stays the same, to
    /// pass on as an idempotency key. After an `Err` or a panic the item is repeated, with a pause
    /// that doubles from 100 ms to 5 minutes, and holds up no other. So items have no order. Up to 64
    /// are in flight at once, and fewer if they have over 64 MiB together.
    ///
    /// A second `deliver` or worker of the same outbox in this process waits until the first has ended.
    ///
    /// # Errors
    ///
    /// [`Error::Misuse`](crate::Error::Misuse) inside a block, and [`Error::Closed`](crate::Error::Closed) if the store has closed before. A
    /// store that fails is waited for.
    ///
    /// # Dropping the future
    ///
    /// Drops the handlers that are running. Their items stay, and are delivered again.
    pub async fn deliver<F, E>(&self, handler: impl Fn(String, M) -> F) -> Result<()>
    where
        F: Future<Output = Result<(), E>>,
        E: Display,
    {
        refuse_in_block("Outbox::deliver")?;
        let handler = move |job: Job<M>| handler(job.id, job.item).map_err(Failure::retry);
        worker::run(self, Policy::DELIVER, handler, |_, _| ready(Ok(()))).await
    }
}

impl<M> Clone for Outbox<M> {
    fn clone(&self) -> Self {
        Self { store: self.store.clone(), name: self.name.clone(), items: PhantomData }
    }
}

impl<M> fmt::Debug for Outbox<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outbox").field("name", &self.name).finish_non_exhaustive()
    }
}
