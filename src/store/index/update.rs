//! Keeping a transactor's entries right, as a call saves or removes its state.

use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::build::Goal;
use super::declared::keys_of;
use super::indexed::{Indexed, entry_key, entry_range, position_of, suspend};
use super::key::{self, PAST};
use crate::Result;
use crate::backend::format::INDEX_ENTRY_KEYS;
use crate::backend::{Direction, Scan};
use crate::store::Storable;
use crate::store::catalog::{Active, Catalog, IndexKeys, Stage};
use crate::store::core::note_refusal;
use crate::store::handle::StoredHandle;
use crate::store::slot::Slot;
use crate::table::RowKey;

const ENTRIES_AT_ONCE: usize = 1024;

/// How a transactor is listed at one moment.
pub(in crate::store) struct Listing {
    exists: bool,
    /// Its state cannot be decoded, so its keys are not known.
    is_faulty: bool,
    keys: Option<Arc<IndexKeys>>,
}

impl Listing {
    /// For a slot that is about to be changed. An index that can give no key has never listed it.
    #[inline]
    pub(in crate::store) fn before<T: Storable>(slot: &mut Slot<T>) -> Self {
        let keys = slot.index_keys.take().or_else(|| {
            slot.stored().filter(|_| T::__HAS_INDEXES).map(|state| Arc::new(keys_of(state).0))
        });
        Self { exists: slot.exists, is_faulty: slot.is_faulty(), keys }
    }

    /// For a slot that has been changed. Its keys are in it.
    #[inline]
    pub(in crate::store) fn after<T>(slot: &Slot<T>) -> Self {
        Self { exists: slot.exists, is_faulty: false, keys: slot.index_keys.clone() }
    }
}

/// The keys of a state that is about to be stored.
#[inline]
pub(in crate::store) fn keys_to_store<T: Storable>(state: &T) -> Result<Option<Arc<IndexKeys>>> {
    if !T::__HAS_INDEXES {
        return Ok(None);
    }
    let (keys, failures) = keys_of(state);
    failures.into_iter().next().map_or(Ok(Some(Arc::new(keys))), |(_, error)| Err(error))
}

/// Changes a transactor's entries, in the current block, which has written its state.
pub(in crate::store) async fn update<T: Storable>(
    handle: &StoredHandle<T>,
    before: Listing,
    after: Listing,
) -> Result<()> {
    let store = handle.store();
    let indexes = &store.indexes[store.position_of::<T>()?];
    if before.exists != after.exists && indexes.tracks_keys.load(SeqCst) {
        Box::pin(store.core.ranges.change(&[(handle.row()?.clone(), after.exists)])).await;
    }
    let Some(entry) = &indexes.catalog else { return Ok(()) };
    let catalog = Catalog::load(&store.core, entry).await?.get().await;
    if catalog.indexes.is_empty() && !T::__HAS_INDEXES {
        return Ok(());
    }
    Box::pin(Indexed::of::<T>(store)?.update(&catalog, handle.key(), before, after)).await
}

impl Indexed {
    async fn update(
        &self,
        catalog: &Catalog,
        owner: &str,
        old: Listing,
        new: Listing,
    ) -> Result<()> {
        let active = self.active_indexes(catalog).await.map_err(note_refusal)?;
        let mut entries = Vec::new();
        for index in active.iter().flatten().filter(|_| old.is_faulty) {
            let found = self.search_entries(index, owner).await.map_err(note_refusal)?;
            entries.extend(found.into_iter().map(|entry| (entry, false)));
        }
        let [old, new] = [&old.keys, &new.keys].map(|keys| keys.as_deref().map_or(&[][..], |k| k));
        for ((position, key), is_added) in differences(old, new) {
            let Some(index) = active[*position] else { continue };
            if is_added && index.signature.is_unique {
                if index.stage == Stage::Building {
                    return suspend(self.await_build(*position, Goal::Ended)).await;
                }
                self.check_unique(index, key, owner).await?;
            }
            entries.push((entry_key(index.id, &key::entry(key, owner)), is_added));
        }
        self.write_entries(&entries).await;
        Ok(())
    }

    /// For each declared index, its record if it is active. Fails if the store has any other.
    async fn active_indexes<'a>(&self, catalog: &'a Catalog) -> Result<Vec<Option<&'a Active>>> {
        let declared = &self.indexes().declared;
        let is_declared =
            |active: &&Active| declared.iter().any(|d| d.name == active.signature.name);
        if let Some(unknown) = catalog.indexes.iter().find(|active| !is_declared(active)) {
            return Err(self.lacks(unknown));
        }
        let found = (0..declared.len()).map(|position| self.find(catalog, position));
        let found = found.collect::<Result<Vec<_>>>()?;
        for (position, signature) in declared.iter().enumerate() {
            // This program cannot maintain an earlier form of an index, so its own replaces that.
            let is_needed = || signature.is_unique || catalog.named(&signature.name).is_some();
            if found[position].is_none() && is_needed() {
                return suspend(self.await_build(position, Goal::Activated)).await;
            }
        }
        Ok(found)
    }

    /// Goes through the whole index for the entries of a state that cannot be decoded. No block can
    /// have changed them since that was loaded, and the current one holds it.
    async fn search_entries(&self, index: &Active, owner: &str) -> Result<Vec<RowKey>> {
        let (mut rest, mut found) = (entry_range(index.id, &[], &[PAST]), Vec::new());
        loop {
            let scan = Scan::of_keys(&INDEX_ENTRY_KEYS, &rest, Direction::Forward, ENTRIES_AT_ONCE);
            let (keys, has_more) = self.store.core.scan_keys(scan).await?;
            let is_owned = |entry: &&RowKey| key::owner_of(&position_of(entry)) == Some(owner);
            found.extend(keys.iter().filter(is_owned).cloned());
            match keys.last().filter(|_| has_more) {
                Some(last) => rest.start = last.successor(),
                None => return Ok(found),
            }
        }
    }
}

/// What only one of two sorted lists has, and whether that is the new one.
fn differences<'a, T: Ord>(
    mut old: &'a [T],
    mut new: &'a [T],
) -> impl Iterator<Item = (&'a T, bool)> {
    std::iter::from_fn(move || {
        loop {
            let order = match (old.first(), new.first()) {
                (Some(old), Some(new)) => old.cmp(new),
                (Some(_), None) => Ordering::Less,
                (None, _) => Ordering::Greater,
            };
            match order {
                Ordering::Less => return Some((old.split_off_first()?, false)),
                Ordering::Greater => return Some((new.split_off_first()?, true)),
                Ordering::Equal => (old, new) = (&old[1..], &new[1..]),
            }
        }
    })
}
