//! Ordered records of events.
//!
//! The database numbers an event as it commits, so an append reads nothing. Events never change, so a
//! reader scans them without a variable. Two variables stand for the rest of a feed:
//!
//! | Variable | Holds | A reader |
//! | --- | --- | --- |
//! | `trimmed` | the last number that has been removed | reads it, and so runs again after a trim or a failover |
//! | `growth` | nothing, and each append invalidates it | depends on it only if it calls `retry` |

use std::fmt;
use std::future::ready;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::core::{
    Core, Fetched, Pool, RowVar, confirm_snapshot, note, note_refusal, refuse_in_block,
};
use super::{Store, codec};
use crate::backend::format::{EVENT_NUMBERS, EVENTS, EVENTS_BY_NUMBER};
use crate::backend::{Direction, Found, Scan};
use crate::table::{Range, Row, RowKey, Text, Value, Write, values};
use crate::txn::context;
use crate::util::metric::counted;
use crate::{Error, Result, StoreErrorKind, atomic, wait_until};

/// The most events of one scan.
const PAGE: usize = 1024;
/// Outside a block, so many events are removed by one commit, for which all writers wait.
const TRIMMED_AT_ONCE: u64 = 10_000;
const PAUSE_AFTER_OUTAGE: Duration = Duration::from_millis(250);

/// An ordered record of events, from [`Store::feed`].
///
/// Events are numbered 1, 2, 3 and so on as they commit, without gaps. Appends conflict neither with
/// each other nor with readers.
///
/// ```
/// use futures::TryStreamExt;
/// use transactors::{Result, Store};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
/// let store = Store::builder().open("memory:").await?;
/// let history = store.feed::<String>("history");
/// history.append("opened".into()).await?;
/// assert_eq!(history.read(0, 10).await?, [(1, "opened".into())]);
///
/// let mut later = history.follow(1);
/// history.append("closed".into()).await?;
/// assert_eq!(later.try_next().await?, Some((2, "closed".into())));
/// # Ok(()) }
/// ```
pub struct Feed<M> {
    store: Store,
    name: Text,
    events: PhantomData<fn(M) -> M>,
}

impl Store {
    /// The feed of this name, which is any text of up to 1 KiB.
    #[must_use]
    pub fn feed<M>(&self, name: &str) -> Feed<M>
    where
        M: Serialize + DeserializeOwned + Send + 'static,
    {
        Feed { store: self.clone(), name: name.into(), events: PhantomData }
    }
}

impl<M: Serialize + DeserializeOwned + Send + 'static> Feed<M> {
    /// Adds an event, if the current block commits. Outside a block it is one of its own.
    ///
    /// The events of one block get consecutive numbers, in the order in which it has appended them.
    ///
    /// # Errors
    ///
    /// Those of the store. [`Error::Misuse`] for an event that JSON cannot hold.
    pub async fn append(&self, event: M) -> Result<()> {
        let (store, name) = (&self.store.open, &self.name);
        codec::check_key("name", name)?;
        let json = codec::encode(store, &event, format_args!("an event of feed {name:?}"))?.json;
        let (row, growth) = (Row::from(values![name, 0, json]), self.growth_key());
        store
            .core
            .write(|| [Write::Append(&EVENTS, row.clone()), Write::Invalidate(growth.clone())])
            .await
    }

    /// Up to `limit` events with their numbers, from the one after `after`.
    ///
    /// They are durable, so they may be behind the latest commits, and never include the current
    /// block's own. A [`retry`](crate::retry) after this wakes at the next append. So a block that
    /// reads from a position in a transactor, and moves that, handles each event exactly once.
    ///
    /// # Errors
    ///
    /// Those of the store. [`NotFound`](StoreErrorKind::NotFound) if the first event that is asked for
    /// has been trimmed, and [`Undecodable`](StoreErrorKind::Undecodable) if it is no `M`. A later one
    /// that is no `M` only ends the list.
    pub async fn read(&self, after: u64, limit: usize) -> Result<Vec<(u64, M)>> {
        atomic(|| async {
            let mut events = Vec::new();
            self.begin_reading(after).await?;
            while events.len() < limit {
                let (after, room) =
                    (events.last().map_or(after, |(last, _)| *last), limit - events.len());
                match self.read_page(after, room, &mut events).await {
                    Ok(true) => {}
                    Err(error) if events.is_empty() || error.is_outage() => return Err(error),
                    Ok(false) | Err(_) => break,
                }
            }
            confirm_snapshot().await;
            Ok(events)
        })
        .await
    }

    /// The events from the one after `after`, with their numbers, and then each new one as it commits.
    ///
    /// It waits for a store that is unavailable. It ends after any other error of [`read`](Self::read),
    /// which is [`Error::Closed`] once the store has closed. Inside a block it gives [`Error::Misuse`].
    ///
    /// # Dropping a future
    ///
    /// Dropping that of `next` loses nothing.
    pub fn follow(
        &self,
        after: u64,
    ) -> impl Stream<Item = Result<(u64, M)>> + Send + Unpin + use<M> {
        let pages = stream::try_unfold((self.clone(), after), |(feed, after)| async move {
            let events = feed.next_page(after).await?;
            let last = events.last().map_or(after, |(last, _)| *last);
            Ok::<_, Error>(Some((stream::iter(events).map(Ok), (feed, last))))
        });
        pages.try_flatten().boxed()
    }

    /// Removes the events up to number `through`, as far as they have committed. Numbers go on.
    ///
    /// It is part of the current block. Outside one, it takes a block for each 10,000 events, so after
    /// an error some may be gone.
    ///
    /// # Errors
    ///
    /// Those of the store.
    pub async fn trim(&self, through: u64) -> Result<()> {
        let step = if context::is_in_block() { u64::MAX } else { TRIMMED_AT_ONCE };
        while atomic(|| self.trim_some(through, step)).await? {}
        Ok(())
    }

    /// Removes up to `most` events, and gives whether more may be left.
    async fn trim_some(&self, through: u64, most: u64) -> Result<bool> {
        let trimmed = self.trimmed().await?;
        let before = trimmed.get().await;
        let goal = through.min(before.saturating_add(most));
        if goal <= before {
            return Ok(false);
        }
        let keys = self.key(before + 1)..self.key(goal.saturating_add(1));
        let scan = Scan::of_keys(&EVENT_NUMBERS, &keys, Direction::Backward, 1);
        let page = self.core().scan(scan).await.map_err(note_refusal)?;
        let Some(last) = page.rows.first().map(|found| found.row().fields().integer()) else {
            return Ok(false);
        };
        trimmed.set(last.cast_unsigned()).await;
        let (fixed, first) = (values![&self.name].into(), values![signed(before)].into());
        let range = Range { index: &EVENTS_BY_NUMBER, fixed, first, last: values![last].into() };
        note(Write::DeleteRange(range.into()));
        note(Write::put(&EVENTS, values![&self.name, last, None::<Text>]));
        note(Write::Touch(self.trimmed_key()));
        Ok(last.cast_unsigned() == goal && goal < through)
    }

    /// Waits until there are events, and gives as many as one scan finds.
    async fn next_page(&self, after: u64) -> Result<Vec<(u64, M)>> {
        refuse_in_block("Feed::follow")?;
        loop {
            let page = atomic(|| async {
                let mut events = Vec::new();
                self.begin_reading(after).await?;
                match self.read_page(after, PAGE, &mut events).await {
                    Err(error) if events.is_empty() => Err(error),
                    _ => wait_until(!events.is_empty()).await.map(|()| events),
                }
            });
            match page.await {
                Err(error) if error.is_outage() => {}
                page => return page,
            }
            self.core().clock.sleep(PAUSE_AFTER_OUTAGE).await;
        }
    }

    /// It comes before the scan, so that an append which the scan misses invalidates `growth`.
    async fn begin_reading(&self, after: u64) -> Result<()> {
        let trimmed = self.trimmed().await?.get().await;
        if after < trimmed {
            return Err(self.not_found(trimmed));
        }
        let entry = self.core().entry(Pool::Other, &self.growth_key());
        let fetch = || ready(Ok(Fetched::new("a feed", (), 0)));
        while !self.core().load(&entry, fetch).await?.wake_on_invalidation() {}
        Ok(())
    }

    /// Adds what one scan finds to `events`, up to an error. Gives whether there may be more.
    async fn read_page(&self, after: u64, most: usize, events: &mut Vec<(u64, M)>) -> Result<bool> {
        let first = values![signed(after.saturating_add(1))];
        let scan = Scan::new(&EVENTS_BY_NUMBER, values![&self.name], first, most.min(PAGE));
        let page = self.core().scan(scan).await.map_err(note_refusal)?;
        for found in page.rows {
            let number = number_of(found.row());
            let json = |row: Option<Row>| row.and_then(|row| row[2].as_text().cloned());
            // A trim that this process has yet to hear of will run the block again.
            let json = self.core().complete(found, json).await.map_err(note_refusal)?;
            let json = json.ok_or_else(|| self.not_found(number))?;
            let event = codec::within(&self.store.open, || serde_json::from_str(&json));
            let refuse = |why| {
                let text =
                    format!("event {number} of feed {:?} cannot be decoded: {why}", self.name);
                note_refusal(Error::database(StoreErrorKind::Undecodable, text, None, why))
            };
            events.push((number, event.map_err(refuse)?));
        }
        Ok(page.has_more)
    }

    async fn trimmed(&self) -> Result<RowVar<u64>> {
        codec::check_key("name", &self.name)?;
        let fetch = || {
            let (core, name) = (self.core().clone(), self.name.clone());
            async move {
                let page =
                    core.scan(Scan::new(&EVENTS_BY_NUMBER, values![name], values![0], 1)).await?;
                let trimmed = match page.rows.first() {
                    Some(Found::Whole(row)) if row[2] == Value::Null => number_of(row),
                    _ => 0,
                };
                Ok(Fetched::new("the start of a feed", trimmed, 0))
            }
        };
        self.core().load(&self.core().entry(Pool::Other, &self.trimmed_key()), fetch).await
    }

    fn not_found(&self, trimmed: u64) -> Error {
        let why = format!("feed {:?} has been trimmed through event {trimmed}", self.name);
        counted(Error::store(StoreErrorKind::NotFound, why))
    }

    fn core(&self) -> &Arc<Core> {
        &self.store.open.core
    }

    fn key(&self, number: u64) -> RowKey {
        RowKey::new(&EVENTS, values![&self.name, signed(number)])
    }

    /// No event has this key, nor that of `growth`.
    fn trimmed_key(&self) -> RowKey {
        self.key(0)
    }

    fn growth_key(&self) -> RowKey {
        RowKey::new(&EVENTS, values![&self.name])
    }
}

fn signed(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

fn number_of(row: &Row) -> u64 {
    row[1].as_integer().unwrap_or_default().cast_unsigned()
}

impl<M> Clone for Feed<M> {
    fn clone(&self) -> Self {
        Self { store: self.store.clone(), name: self.name.clone(), events: PhantomData }
    }
}

impl<M> fmt::Debug for Feed<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed").field("name", &self.name).finish_non_exhaustive()
    }
}
