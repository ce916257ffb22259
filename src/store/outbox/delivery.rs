//! Delivering the items of one outbox.
//!
//! An item is leased only when there is room to deliver it, so a process that is full leaves the
//! rest to the others.

use std::collections::{HashSet, VecDeque};
use std::fmt::Display;
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{Either, select};
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tokio::sync::Notify;

use crate::backend::Found;
use crate::backend::format::{OUTBOX, OUTBOX_BY_DUE};
use crate::store::codec;
use crate::store::core::{Budget, Core, Fetched, Pool, Rewinder, RowVar, Schedule, Time, note};
use crate::store::front::OpenStore;
use crate::table::{Row, RowKey, Text, Write, values};
use crate::{Error, Result, atomic};

const IN_FLIGHT: usize = 64;
/// The large items in flight have at most so many bytes together.
const LARGE_BYTES: u32 = 64 << 20;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// The pause before another look at an item that another process has, and after a failure of the store.
const RECHECK: Duration = Duration::from_millis(250);

/// One row of the table.
pub(super) struct Item {
    pub(super) id: i64,
    pub(super) outbox: Text,
    /// The id that its handler gets. No other store gives it out, not even a restored copy.
    pub(super) token: Text,
    pub(super) json: Text,
    pub(super) failures: i64,
    pub(super) due: Time,
}

impl Item {
    fn read(row: &Row) -> Self {
        let mut fields = row.fields();
        let (id, outbox, token, json) =
            (fields.integer(), fields.text(), fields.text(), fields.text());
        Self { id, outbox, token, json, failures: fields.integer(), due: Time(fields.integer()) }
    }

    pub(super) fn row(&self) -> Row {
        values![self.id, &self.outbox, &self.token, &self.json, self.failures, self.due].into()
    }
}

fn key(id: i64) -> RowKey {
    RowKey::new(&OUTBOX, values![id])
}

/// An item that was due when it was last seen.
#[derive(Clone, Copy)]
struct Candidate {
    id: i64,
    /// Another process had it, and so has probably delivered it since.
    was_taken: bool,
}

pub(super) struct Deliverer<'a> {
    store: &'a Arc<OpenStore>,
    outbox: &'a Text,
    rewinder: Arc<Rewinder>,
    large_items: Budget,
    /// The ids of the items that are in flight, or in `deferred`.
    known: Mutex<HashSet<i64>>,
    /// The items that other processes have, each with when to look at it again.
    deferred: Mutex<VecDeque<(Time, i64)>>,
    has_deferred: Notify,
}

impl<'a> Deliverer<'a> {
    /// Delivers for ever. `handler` gets an item's token and value.
    pub(super) async fn run<M, F, E>(
        store: &'a Arc<OpenStore>,
        outbox: &'a Text,
        handler: impl Fn(String, M) -> F,
    ) where
        M: DeserializeOwned,
        F: Future<Output = Result<(), E>>,
        E: Display,
    {
        let schedule = Schedule::new(store.core.clone(), &OUTBOX_BY_DUE, values![outbox].into());
        let (rewinder, large_items) = (schedule.rewinder(), Budget::new(LARGE_BYTES));
        let (known, deferred, has_deferred) = Default::default();
        let own = &Self { store, outbox, rewinder, large_items, known, deferred, has_deferred };
        let candidates =
            stream::unfold((schedule, VecDeque::new()), |(mut schedule, mut due)| async {
                Some((own.next(&mut schedule, &mut due).await, (schedule, due)))
            });
        let handler = &handler;
        let offer = |candidate: Candidate| async move {
            let resets = store.core.resets();
            match own.offer(candidate, handler).await {
                Offer::Done { due_again } => {
                    own.known.lock().remove(&candidate.id);
                    // The schedule may have passed it over meanwhile, and a failover may have
                    // brought it back.
                    let lost = (store.core.resets() != resets).then_some(Time::EARLIEST);
                    lost.or(due_again).into_iter().for_each(|due| own.rewinder.rewind(due));
                }
                Offer::Taken => own.defer(candidate.id),
            }
        };
        candidates.for_each_concurrent(IN_FLIGHT, offer).await;
    }

    /// `due` holds the rest of the schedule's last page.
    async fn next(&self, schedule: &mut Schedule, due: &mut VecDeque<i64>) -> Candidate {
        let clock = &self.store.core.clock;
        loop {
            let now = clock.now();
            if let Some((_, id)) = self.deferred.lock().pop_front_if(|(time, _)| *time <= now) {
                return Candidate { id, was_taken: true };
            }
            while let Some(id) = due.pop_front() {
                if self.known.lock().insert(id) {
                    return Candidate { id, was_taken: false };
                }
            }
            let first = self.deferred.lock().front().map(|(time, _)| *time);
            let deferred = async {
                match first {
                    Some(time) => clock.sleep_until(time).await,
                    None => self.has_deferred.notified().await,
                }
            };
            // A scan that has begun is seen through, or deferred items could keep cutting it short.
            let is_due =
                matches!(select(pin!(schedule.until_due()), pin!(deferred)).await, Either::Left(_));
            if is_due {
                let id = |row: &Row| row.get(1).and_then(|id| id.as_integer());
                due.extend(schedule.take_due().await.iter().filter_map(id));
            }
        }
    }

    fn defer(&self, id: i64) {
        let core = &self.store.core;
        self.deferred.lock().push_back((core.clock.now().plus(RECHECK), id));
        self.has_deferred.notify_one();
    }

    async fn offer<M, F, E>(
        &self,
        Candidate { id, was_taken }: Candidate,
        handler: impl Fn(String, M) -> F,
    ) -> Offer
    where
        M: DeserializeOwned,
        F: Future<Output = Result<(), E>>,
        E: Display,
    {
        let core = &self.store.core;
        if was_taken && outwait(core, || core.find(key(id))).await.is_none() {
            return Offer::Done { due_again: None };
        }
        let Some(_lease) = outwait(core, || core.ask(|backend| backend.lease(&key(id)))).await
        else {
            return Offer::Taken;
        };
        // Read only now: whoever had it before has delivered it, or put it off, by then. It is read
        // in a block, which returns only what is durable.
        let read = || atomic(|| async { Ok(variable(core, id).await?.get().await) });
        let Some(found) = outwait(core, read).await else {
            return Offer::Done { due_again: None };
        };
        let Item { token, due, outbox, .. } = Item::read(found.row());
        if due > core.clock.now() || outbox != *self.outbox {
            return Offer::Done { due_again: Some(due) };
        }
        let _room = match &found {
            Found::Stub(stub) => self.large_items.take(stub.bytes).await,
            Found::Whole(_) => None,
        };
        let whole = || core.complete(found.clone(), |row| row.as_ref().map(Item::read));
        let Some(item) = outwait(core, whole).await.filter(|item| item.token == token) else {
            return Offer::Done { due_again: Some(due) };
        };
        let failure = self.hand_over(&item, handler).await.err();
        let pause = (FIRST_PAUSE * (1 << item.failures.clamp(0, 20))).min(LONGEST_PAUSE);
        if let Some(error) = &failure {
            let (outbox, id) = (self.outbox, &item.token);
            tracing::warn!(?outbox, ?id, ?error, ?pause, "an outbox item is to be repeated");
        }
        let due_again = failure.map(|_| core.clock.now().plus(pause));
        outwait(core, || atomic(|| settle(core, &item, due_again))).await;
        Offer::Done { due_again }
    }

    async fn hand_over<M, F, E>(
        &self,
        item: &Item,
        handler: impl Fn(String, M) -> F,
    ) -> Result<(), String>
    where
        M: DeserializeOwned,
        F: Future<Output = Result<(), E>>,
        E: Display,
    {
        let delivery = async {
            let decoded = codec::within(self.store, || serde_json::from_str(&item.json));
            let decoded = decoded.map_err(|why| format!("it cannot be decoded: {why}"))?;
            handler(item.token.to_string(), decoded).await.map_err(|error| error.to_string())
        };
        let outcome = AssertUnwindSafe(delivery).catch_unwind().await;
        outcome.unwrap_or_else(|panic| Err(Error::panicked(&*panic).to_string()))
    }
}

enum Offer {
    /// Nothing is left to do for it now.
    Done { due_again: Option<Time> },
    /// Another process has it.
    Taken,
}

/// Repeats `step` until the store lets it succeed.
async fn outwait<T, F: Future<Output = Result<T>>>(core: &Core, step: impl Fn() -> F) -> T {
    loop {
        if let Ok(value) = step().await {
            return value;
        }
        core.clock.sleep(RECHECK).await;
    }
}

/// An absence is not cached, since after a failover the id may be given to a new item.
async fn variable(core: &Arc<Core>, id: i64) -> Result<RowVar<Option<Found>>> {
    let entry = core.entry(Pool::Other, &key(id));
    let fetch = || {
        let core = core.clone();
        async move {
            let found = core.find(key(id)).await?;
            let bytes = found.as_ref().map_or(0, |found| OUTBOX.payload_bytes(found.row()));
            Ok(Fetched {
                is_transient: found.is_none(),
                ..Fetched::new("an outbox item", found, bytes)
            })
        }
    };
    core.load(&entry, fetch).await
}

/// Deletes the item, or puts it off until `due_again`, unless another process has delivered it.
async fn settle(core: &Arc<Core>, item: &Item, due_again: Option<Time>) -> Result<()> {
    let var = variable(core, item.id).await?;
    let Some(found) = var.get().await.filter(|own| Item::read(own.row()).token == item.token)
    else {
        return Ok(());
    };
    let Some(due) = due_again else {
        var.set(None).await;
        note(Write::Delete(key(item.id)));
        return Ok(());
    };
    let failures = Item::read(found.row()).failures.saturating_add(1);
    let row = Item { failures, due, json: item.json.clone(), ..Item::read(found.row()) }.row();
    var.set(Some(Found::small(&OUTBOX, row.clone()))).await;
    note(Write::Put(key(item.id), row));
    Ok(())
}
