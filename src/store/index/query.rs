//! Queries, and the entries that they find.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use futures::{Stream, TryStreamExt, stream};

use super::build::Goal;
use super::cursor::Cursor;
use super::declared::checked;
use super::indexed::Indexed;
use super::key::{self, Decoder, Encode, Encoder, Key, PAST, Prefix};
use super::source::{Selection, Source};
use crate::backend::Direction;
use crate::store::core::refuse_in_block;
use crate::store::handle::StoredHandle;
use crate::store::{Storable, Store};
use crate::table::Text;
use crate::{Error, Result, StoreErrorKind, atomic};

/// The size of a stream's pages, and of the groups of entries whose states are loaded together.
const ENTRIES_AT_ONCE: usize = 256;

/// Some of the entries of an index, in order. It reads nothing until it is run.
///
/// Entries are in the order of `K`, and then of their transactors' keys. Each method that returns a
/// `Query` narrows it, and they may come in any order.
///
/// Inside a block, running it is a read of the range that it passes, gaps included: the block runs
/// again if another adds an entry there or removes one, and [`retry`](crate::retry) wakes then. It sees
/// the block's own calls that have ended. Outside a block, it is a block of its own.
///
/// If its index is not built yet, the block is rolled back, and runs again once that is done.
///
/// # Errors
///
/// Running it gives those of the store, and [`Error::Misuse`] for a key over 1 KiB, a cursor of another
/// index, or a block that reads or counts over 100,000 entries. An index that cannot be built ends the
/// whole block with the error that [`Store::ready`] gives.
///
/// # Dropping a future
///
/// Loses nothing. A build that it has begun goes on.
#[must_use = "a query reads nothing until it is run"]
pub struct Query<T, K> {
    store: Store,
    /// Or why it cannot be run.
    source: Result<Source>,
    positions: Range<Vec<u8>>,
    /// What these leave depends on the direction, which a later step may yet reverse.
    cursors: Vec<Cursor>,
    direction: Direction,
    types: PhantomData<fn() -> (T, K)>,
}

/// A transactor, under one of its keys in an index.
///
/// The first call on one of a page of entries loads the states of its neighbours along with its own.
#[non_exhaustive]
pub struct Entry<T: Storable, K> {
    /// What the index has given for it.
    pub key: K,
    /// The transactor.
    pub handle: T::Ref,
    cursor: Cursor,
}

impl Store {
    /// All the transactors of a type that have a state, by their own keys. It needs no index.
    ///
    /// ```
    /// # #[derive(Clone, Default, serde::Serialize, serde::Deserialize)] struct Seat;
    /// # #[transactors::transactor(stored = "seat")] impl Seat {}
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
    /// # let store = transactors::Store::builder().with::<Seat>().open("memory:").await?;
    /// for seat in ["A1", "A2", "B1"] {
    ///     store.insert(seat, Seat).await?;
    /// }
    /// assert_eq!(store.all::<Seat>().starting_with("A").count().await?, 2);
    /// # Ok(()) }
    /// ```
    pub fn all<T: Storable>(&self) -> Query<T, String> {
        Query::new(self, None)
    }

    /// Builds every index that is not built yet, and waits for that. Writes go on meanwhile.
    ///
    /// Without it, an index is built at its first query. From the start of its build, a program that
    /// lacks the index can no longer write that type.
    ///
    /// # Errors
    ///
    /// Those of the store, and [`Error::Misuse`] inside a block. If an index cannot list some
    /// transactor, the error names both: it is [`StoreErrorKind::Duplicate`] for a unique one, that of a
    /// state that cannot be decoded, or that of the index's method. The other indexes are built all the
    /// same. Mend or remove that transactor, and call this again.
    ///
    /// # Dropping the future
    ///
    /// The build that has begun goes on, and is taken up again after a restart.
    pub async fn ready(&self) -> Result<()> {
        refuse_in_block("Store::ready")?;
        self.open.core.check()?;
        let mut outcome = Ok(());
        for indexed in Indexed::all(&self.open) {
            for position in 0..indexed.indexes().declared.len() {
                outcome = outcome.and(indexed.await_build(position, Goal::Built).await);
            }
        }
        outcome
    }
}

/// A query of the whole index `name`.
pub fn query<T: Storable, K>(store: &Store, name: &str) -> Query<T, K> {
    Query::new(store, Some(name))
}

impl<T: Storable, K> Query<T, K> {
    fn new(store: &Store, index: Option<&str>) -> Self {
        let source = Indexed::of::<T>(&store.open).map(|indexed| {
            let mut declared = indexed.indexes().declared.iter();
            let index = index.and_then(|name| declared.position(|known| *known.name == *name));
            Source { indexed, index }
        });
        let (positions, direction) = (Vec::new()..vec![PAST], Direction::Forward);
        let (store, cursors) = (store.clone(), Vec::new());
        Self { store, source, positions, cursors, direction, types: PhantomData }
    }
}

impl<T: Storable, K: Key> Query<T, K> {
    /// The entries with this key, or whose tuple begins with these parts.
    pub fn matching(mut self, key: impl Prefix<K>) -> Self {
        let Range { start, end } = self.positions_of(&key);
        self.narrowed(Some(start), Some(end))
    }

    /// The entries whose keys are in this range. A tuple's leading parts stand for all the keys that
    /// begin with them, so `("a",)..=("c",)` has `("c", 7)`.
    pub fn range<P: Prefix<K>>(mut self, keys: impl RangeBounds<P>) -> Self {
        let start = match keys.start_bound() {
            Bound::Included(key) => Some(self.positions_of(key).start),
            Bound::Excluded(key) => Some(self.positions_of(key).end),
            Bound::Unbounded => None,
        };
        let end = match keys.end_bound() {
            Bound::Included(key) => Some(self.positions_of(key).end),
            Bound::Excluded(key) => Some(self.positions_of(key).start),
            Bound::Unbounded => None,
        };
        self.narrowed(start, end)
    }

    /// The entries that come after `cursor`, in the direction that the query has when it is run.
    pub fn after(mut self, cursor: &Cursor) -> Self {
        self.cursors.push(cursor.clone());
        self
    }

    /// The same entries in the opposite order.
    pub fn rev(mut self) -> Self {
        self.direction = self.direction.reversed();
        self
    }

    /// The first entry. What lies beyond that is not read.
    pub async fn first(self) -> Result<Option<Entry<T, K>>> {
        Ok(self.take(1).await?.pop())
    }

    /// Up to `limit` entries. If there are that many, what lies beyond the last is not read.
    pub async fn take(self, limit: usize) -> Result<Vec<Entry<T, K>>> {
        let (source, selection) = self.select(limit, false)?;
        let (_, positions) = atomic(|| source.read(&selection)).await?;
        let index = source.fingerprint();
        let mut entries = Vec::with_capacity(positions.len());
        for group in positions.chunks(ENTRIES_AT_ONCE) {
            let decoded = group.iter().map(|position| self.decode(source, position));
            let (keys, owners): (Vec<K>, Vec<Text>) = decoded.collect::<Result<_>>()?;
            let handles = StoredHandle::<T>::neighbours(&self.store, owners).map(T::__wrap_handle);
            let cursors = group.iter().map(|position| Cursor { index, position: position.clone() });
            let parts = keys.into_iter().zip(handles).zip(cursors);
            entries.extend(parts.map(|((key, handle), cursor)| Entry { key, handle, cursor }));
        }
        Ok(entries)
    }

    /// How many entries there are. It takes time for each, and loads no state.
    pub async fn count(self) -> Result<u64> {
        let (source, selection) = self.select(usize::MAX, true)?;
        atomic(|| source.read(&selection)).await.map(|(count, _)| count as u64)
    }

    /// Any number of entries, outside blocks.
    ///
    /// It is no snapshot. It reads a page at a time, so a transactor whose key changes meanwhile may
    /// appear twice or not at all. Inside a block it gives [`Error::Misuse`]. It ends after an error.
    pub fn stream(self) -> impl Stream<Item = Result<Entry<T, K>>> + Send + Unpin + use<T, K> {
        let pages = stream::try_unfold((Some(self), None), |(query, last)| async move {
            let Some(query) = query else { return Ok(None) };
            refuse_in_block("Query::stream")?;
            let page = last.iter().fold(query.clone(), Self::after).take(ENTRIES_AT_ONCE).await?;
            let last = page.get(ENTRIES_AT_ONCE - 1).map(Entry::cursor);
            let rest = (last.is_some().then_some(query), last);
            Ok::<_, Error>(Some((stream::iter(page.into_iter().map(Ok)), rest)))
        });
        Box::pin(pages.try_flatten())
    }

    /// The positions of the keys that begin with `prefix`.
    fn positions_of(&mut self, prefix: &impl Prefix<K>) -> Range<Vec<u8>> {
        let mut encoder = Encoder::default();
        prefix.__encode(&mut encoder);
        let bytes = self.checked(encoder);
        if self.is_of_index() {
            return beginning_with(bytes);
        }
        let key = String::decode(&mut Decoder { bytes: &bytes, store: &self.store });
        let key = key.unwrap_or_default().into_bytes();
        key.clone()..just_after(&key)
    }

    fn is_of_index(&self) -> bool {
        self.source.as_ref().is_ok_and(|source| source.index.is_some())
    }

    /// A key that is too long spoils the query.
    fn checked(&mut self, key: Encoder) -> Vec<u8> {
        let bytes = checked(key, self.source.as_ref().map_or("", Source::name));
        bytes.unwrap_or_else(|refusal| {
            self.source = self.source.clone().and(Err(refusal));
            Vec::new()
        })
    }

    fn narrowed(mut self, start: Option<Vec<u8>>, end: Option<Vec<u8>>) -> Self {
        narrow(&mut self.positions, start, end);
        self
    }

    fn select(&self, limit: usize, only_counts: bool) -> Result<(&Source, Selection)> {
        let source = self.source.as_ref().map_err(Error::clone)?;
        let (mut positions, direction) = (self.positions.clone(), self.direction);
        for Cursor { index, position } in &self.cursors {
            let is_key = source.index.is_some() || str::from_utf8(position).is_ok();
            if *index != source.fingerprint() || !is_key {
                let (name, of) = (source.name(), T::__NAME);
                return Err(Error::misuse(format_args!(
                    "this cursor is not one of `{name}` of `{of}`"
                )));
            }
            match direction {
                Direction::Forward => narrow(&mut positions, Some(just_after(position)), None),
                Direction::Backward => narrow(&mut positions, None, Some(position.to_vec())),
            }
        }
        Ok((source, Selection { positions, direction, limit, only_counts }))
    }

    /// The key at `position`, and that of its transactor.
    fn decode(&self, source: &Source, position: &Arc<[u8]>) -> Result<(K, Text)> {
        let decode = |bytes| {
            let mut decoder = Decoder { bytes, store: &self.store };
            K::decode(&mut decoder).map(|key| (key, decoder.bytes))
        };
        let mut own_key = Encoder::default();
        let decoded = match source.index {
            Some(_) => decode(position).and_then(|(key, rest)| Some((key, key::owner_of(rest)?))),
            None => {
                let owner = str::from_utf8(position).unwrap_or_default();
                own_key.text(owner);
                decode(&own_key.bytes).map(|(key, _)| (key, owner))
            }
        };
        decoded.map(|(key, owner)| (key, owner.into())).ok_or_else(|| {
            let (name, key) = (source.name(), key::describe(position));
            let why = format_args!("the index `{name}` has an entry of another type: {key}");
            Error::store(StoreErrorKind::Undecodable, why)
        })
    }
}

impl<T: Storable> Query<T, String> {
    /// The entries whose keys begin with `text`.
    pub fn starting_with(mut self, text: &str) -> Self {
        let mut encoder = Encoder::default();
        encoder.start_of_text(text);
        let bytes = self.checked(encoder);
        let Range { start, end } =
            beginning_with(if self.is_of_index() { bytes } else { text.into() });
        self.narrowed(Some(start), Some(end))
    }
}

fn beginning_with(prefix: Vec<u8>) -> Range<Vec<u8>> {
    let end = [&prefix[..], &[PAST]].concat();
    prefix..end
}

fn just_after(position: &[u8]) -> Vec<u8> {
    [position, &[0]].concat()
}

fn narrow(range: &mut Range<Vec<u8>>, start: Option<Vec<u8>>, end: Option<Vec<u8>>) {
    if let Some(start) = start.filter(|start| *start > range.start) {
        range.start = start;
    }
    if let Some(end) = end.filter(|end| *end < range.end) {
        range.end = end;
    }
}

impl<T, K> Clone for Query<T, K> {
    fn clone(&self) -> Self {
        Self {
            store: self.store.clone(),
            source: self.source.clone(),
            positions: self.positions.clone(),
            cursors: self.cursors.clone(),
            direction: self.direction,
            types: PhantomData,
        }
    }
}

impl<T, K> fmt::Debug for Query<T, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let source = self.source.as_ref().map(|source| (source.indexed.type_name(), source.name()));
        let mut fields = f.debug_struct("Query");
        fields.field("of", &source).field("direction", &self.direction).finish_non_exhaustive()
    }
}

impl<T: Storable, K> Entry<T, K> {
    /// Its place in the index. A query [`after`](Query::after) it gives the next page.
    pub fn cursor(&self) -> Cursor {
        self.cursor.clone()
    }
}

impl<T: Storable, K: Clone> Clone for Entry<T, K> {
    fn clone(&self) -> Self {
        Self { key: self.key.clone(), handle: self.handle.clone(), cursor: self.cursor.clone() }
    }
}

impl<T: Storable, K: PartialEq> PartialEq for Entry<T, K> {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key && self.handle == other.handle
    }
}

impl<T: Storable, K: Eq> Eq for Entry<T, K> {}

impl<T: Storable, K: fmt::Debug> fmt::Debug for Entry<T, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entry").field("key", &self.key).field("handle", &self.handle).finish()
    }
}
