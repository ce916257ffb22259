//! One type in one open store, without the type: its catalog, and its entries.

use std::future::pending;
use std::sync::Arc;

use futures::future::BoxFuture;

use super::declared::keys_of;
use super::key::{self, PAST};
use crate::backend::Direction;
use crate::backend::format::{INDEX_ENTRIES, INDEX_ENTRY_KEYS};
use crate::store::Storable;
use crate::store::address::Address;
use crate::store::catalog::{Active, Catalog, IndexKeys, TypeIndexes};
use crate::store::core::{KeyScan, RowVar, confirm_snapshot, note};
use crate::store::front::OpenStore;
use crate::store::handle::StoredHandle;
use crate::table::{KeyRange, RowKey, Text, Value, Write, values};
use crate::txn::{Suspension, context};
use crate::util::metric::counted;
use crate::{Error, Result, StoreErrorKind};

#[derive(Clone)]
pub(super) struct Indexed {
    pub(super) store: Arc<OpenStore>,
    /// Its place among the store's types.
    pub(super) at: usize,
}

impl Indexed {
    pub(super) fn of<T: Storable>(store: &Arc<OpenStore>) -> Result<Self> {
        Ok(Self { store: store.clone(), at: store.position_of::<T>()? })
    }

    pub(super) fn all(store: &Arc<OpenStore>) -> impl Iterator<Item = Self> {
        (0..store.types.len()).map(|at| Self { store: store.clone(), at })
    }

    pub(super) fn type_name(&self) -> &Text {
        &self.store.types[self.at].name
    }

    pub(super) fn indexes(&self) -> &TypeIndexes {
        &self.store.indexes[self.at]
    }

    pub(super) fn address(&self, key: &str) -> Address {
        Address { type_name: self.type_name().clone(), key: key.into() }
    }

    /// Reads a transactor in the current block, and gives its keys in the index at `position`.
    pub(super) async fn read_keys(&self, owner: Text, position: usize) -> Result<IndexKeys> {
        (self.store.types[self.at].read_keys)(&self.store, owner, position).await
    }

    async fn catalog_variable(&self) -> Result<Option<RowVar<Arc<Catalog>>>> {
        match &self.indexes().catalog {
            Some(entry) => Catalog::load(&self.store.core, entry).await.map(Some),
            None => Ok(None),
        }
    }

    /// A read of the current block.
    pub(super) async fn catalog(&self) -> Result<Arc<Catalog>> {
        Ok(match self.catalog_variable().await? {
            Some(variable) => variable.get().await,
            None => Arc::default(),
        })
    }

    /// In the current block. Each block that is writing the type meanwhile runs again.
    pub(super) async fn edit_catalog(&self, edit: impl FnOnce(&mut Catalog)) -> Result<()> {
        let (Some(variable), Some(entry)) =
            (self.catalog_variable().await?, &self.indexes().catalog)
        else {
            return Ok(());
        };
        let write = variable.update(|catalog| {
            edit(Arc::make_mut(catalog));
            let (key, json) = (entry.key.clone(), Text::from(catalog.to_json()));
            match catalog.is_empty() {
                true => Write::Delete(key),
                false => Write::Put(key, values![self.type_name(), json].into()),
            }
        });
        note(write.await);
        Ok(())
    }

    /// The declared index at `position`, if it is active.
    pub(super) fn find<'a>(
        &self,
        catalog: &'a Catalog,
        position: usize,
    ) -> Result<Option<&'a Active>> {
        let declared = &self.indexes().declared[position];
        match catalog.named(&declared.name) {
            Some(active) if active.signature == *declared => Ok(Some(active)),
            Some(active) if active.supersedes(declared) => Err(self.lacks(active)),
            _ => Ok(None),
        }
    }

    pub(super) fn lacks(&self, Active { signature, .. }: &Active) -> Error {
        let (name, key) = (signature.name.escape_debug(), signature.key_type.escape_debug());
        let why = format_args!(
            "`{}` has the index `{name}` (version {}, by `{key}`), which this program lacks. Use a \
             program that has it, or remove it with `StoreBuilder::drop_index`",
            self.type_name(),
            signature.version,
        );
        Error::store(StoreErrorKind::NewerVersion, why)
    }

    /// Adds (`true`) or removes entries, in the current block. That has used the states that they list.
    pub(super) async fn write_entries(&self, entries: &[(RowKey, bool)]) {
        if entries.is_empty() {
            return;
        }
        self.store.core.ranges.change(entries).await;
        for (entry, exists) in entries {
            note(match exists {
                true => Write::Put(entry.clone(), entry.values()),
                false => Write::Delete(entry.clone()),
            });
        }
    }

    /// Fails if the index lists any transactor but `owner` under `key`.
    pub(super) async fn check_unique(&self, index: &Active, key: &[u8], owner: &str) -> Result<()> {
        let range = entry_range(index.id, key, &[key, &[PAST]].concat());
        let scan =
            KeyScan { index: &INDEX_ENTRY_KEYS, range, direction: Direction::Forward, limit: 2 };
        let mut other = None;
        let mut found = |entry: RowKey| {
            let entry = position_of(&entry);
            let listed = key::owner_of(&entry).filter(|listed| *listed != owner);
            other = other.take().or(listed.map(|listed| self.address(listed)));
        };
        self.store.core.read_range(&scan, &mut found).await?;
        let Some(other) = other else { return Ok(()) };
        confirm_snapshot().await;
        let (own, name, key) = (self.address(owner), &index.signature.name, key::describe(key));
        let why =
            format_args!("{own} and {other} cannot both have {key} in the unique index `{name}`");
        Err(counted(Error::store(StoreErrorKind::Duplicate, why)))
    }
}

/// The [`ReadKeys`](crate::store::front::ReadKeys) of `T`.
pub(in crate::store) fn read_keys<T: Storable>(
    store: &Arc<OpenStore>,
    owner: Text,
    position: usize,
) -> BoxFuture<'static, Result<IndexKeys>> {
    let handle = StoredHandle::<T>::inner(store, owner);
    Box::pin(async move {
        let variable = handle.load(&*handle.entry()?).await?;
        let view = variable.view().await;
        let mut keys = match (&view.get().index_keys, view.get().stored()) {
            (Some(keys), _) => IndexKeys::clone(keys),
            (None, Some(state)) => {
                let (keys, failures) = keys_of(state);
                let failure = failures.into_iter().find(|(failed, _)| *failed == position);
                failure.map_or(Ok(keys), |(_, error)| Err(error))?
            }
            (None, None) if view.get().exists => {
                variable.fault.clone().map_or(Ok(Vec::new()), Err)?
            }
            (None, None) => Vec::new(),
        };
        keys.retain(|(index, _)| *index == position);
        Ok(keys)
    })
}

/// The row at `position` in the index `id`.
pub(super) fn entry_key(id: i64, position: &[u8]) -> RowKey {
    RowKey::new(&INDEX_ENTRIES, [id.into(), Value::Bytes(position.into())])
}

pub(super) fn entry_range(id: i64, start: &[u8], end: &[u8]) -> KeyRange {
    entry_key(id, start)..entry_key(id, end)
}

/// The last column of a key: an entry, or the key of a transactor.
pub(super) fn position_of(key: &RowKey) -> Arc<[u8]> {
    match key.values().last() {
        Some(Value::Bytes(entry)) => entry.clone(),
        Some(Value::Text(key)) => key.clone().into(),
        _ => Arc::default(),
    }
}

/// Rolls the current block back, and runs it again after `suspension`.
pub(super) async fn suspend<R>(suspension: Suspension) -> R {
    context::with(|log| log.map(|log| log.suspend(suspension)));
    pending().await
}
