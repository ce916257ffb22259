//! Items that a block leaves for the world outside.

use std::collections::{HashMap, HashSet};
use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::future::select;
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::core::refuse_in_block;
use super::{Store, codec};
use crate::backend::{Item, Lease, Wanted};
use crate::change::{Change, Id, Text};
use crate::{Error, Result};

const IN_FLIGHT: usize = 64;
const ITEMS_AT_ONCE: usize = 32;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const PAUSE_FOR_STORE: Duration = Duration::from_millis(250);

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

/// Whose turn it is to deliver, for each outbox that is being delivered.
#[derive(Default)]
pub(super) struct Outboxes(Mutex<HashMap<Text, Weak<tokio::sync::Mutex<()>>>>);

impl Outboxes {
    fn turn(&self, name: &Text) -> Arc<tokio::sync::Mutex<()>> {
        let mut turns = self.0.lock();
        turns.retain(|_, turn| turn.strong_count() > 0);
        let turn = turns.get(name).and_then(Weak::upgrade).unwrap_or_default();
        turns.insert(name.clone(), Arc::downgrade(&turn));
        turn
    }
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
    /// Those of the store. [`Error::Misuse`] for an item that JSON cannot hold.
    pub async fn push(&self, item: M) -> Result<()> {
        let (core, name) = (&self.store.core, &self.name);
        codec::check_key("name", name)?;
        let json = codec::encode(core, &item, format_args!("an item of outbox {name:?}"))?.json;
        core.change(|| Change::Push(name.clone(), json.clone())).await
    }

    /// Gives each item to `handler`, outside any block, until the store closes.
    ///
    /// An item may be delivered again after a crash. The handler gets an id that stays the same, to
    /// pass on as an idempotency key. After an `Err` or a panic the item is repeated, with a pause
    /// that doubles from 100 ms to 5 minutes, and holds up no other. So items have no order. Up to 64
    /// are in flight at once.
    ///
    /// A second `deliver` of the same outbox in this process waits until the first has ended.
    ///
    /// # Errors
    ///
    /// [`Error::Misuse`] inside a block, and [`Error::Closed`] if the store has closed before. A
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
        codec::check_key("name", &self.name)?;
        let core = &self.store.core;
        core.enlist()?;
        let (turn, taken) = (core.outboxes.turn(&self.name), Mutex::new(HashSet::new()));
        let pages = stream::repeat(()).then(|()| self.next_items(&taken));
        let deliver = |(item, lease): (Item, Lease)| {
            let (handler, taken) = (&handler, &taken);
            async move {
                let outcome = self.hand_over(&item, handler).await;
                self.settle(&item, &outcome).await;
                drop(lease);
                taken.lock().remove(&item.id);
                if outcome.is_err() {
                    // The last look for items has passed it over.
                    core.items.send_replace(());
                }
            }
        };
        let work = async {
            let _turn = turn.lock().await;
            pages.flat_map(stream::iter).for_each_concurrent(IN_FLIGHT, deliver).await;
        };
        core.while_open(work).await;
        Ok(())
    }

    /// Waits until some are due.
    async fn next_items(&self, taken: &Mutex<HashSet<Id>>) -> Vec<(Item, Lease)> {
        let core = &self.store.core;
        loop {
            let mut news = core.items.subscribe();
            let except = taken.lock().iter().copied().collect();
            let wanted = Wanted { now: core.clock.now(), except, limit: ITEMS_AT_ONCE };
            let next = match core.read(|backend| backend.items(self.name.clone(), wanted)).await {
                Ok(items) if items.due.is_empty() => items.next,
                Ok(items) => {
                    taken.lock().extend(items.due.iter().map(|(item, _)| item.id));
                    return items.due;
                }
                Err(_) => Some(core.clock.now().plus(PAUSE_FOR_STORE)),
            };
            match next {
                Some(next) => {
                    select(pin!(news.changed()), pin!(core.clock.sleep_until(next))).await;
                }
                None => drop(news.changed().await),
            }
        }
    }

    async fn hand_over<F, E>(
        &self,
        item: &Item,
        handler: impl Fn(String, M) -> F,
    ) -> Result<(), String>
    where
        F: Future<Output = Result<(), E>>,
        E: Display,
    {
        let delivery = async {
            let decoded = codec::within(&self.store.core, || serde_json::from_str(&item.json));
            let decoded = decoded.map_err(|why| format!("it cannot be decoded: {why}"))?;
            handler(item.token.to_string(), decoded).await.map_err(|error| error.to_string())
        };
        let outcome = AssertUnwindSafe(delivery).catch_unwind().await;
        outcome.unwrap_or_else(|panic| Err(Error::panicked(&*panic).to_string()))
    }

    /// Deletes the item, or puts it off.
    async fn settle(&self, item: &Item, outcome: &Result<(), String>) {
        let pause = (FIRST_PAUSE * (1 << item.failures.min(20))).min(LONGEST_PAUSE);
        if let Err(error) = outcome {
            let (outbox, id) = (&self.name, &item.token);
            tracing::warn!(?outbox, ?id, ?error, ?pause, "an outbox item is to be repeated");
        }
        let change = || match outcome {
            Ok(()) => Change::Deliver(item.id),
            Err(_) => Change::Postpone(item.id, pause),
        };
        while self.store.core.change(change).await.is_err() {
            self.store.core.clock.sleep(PAUSE_FOR_STORE).await;
        }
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
