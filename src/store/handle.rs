//! What the generated handle of a stored transactor wraps: a store and a key, and no state.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Serialize, Serializer};

use super::address::Address;
use super::codec::{self, check_key};
use super::front::{OpenStore, Store};
use crate::backend::format::STATES;
use crate::table::{RowKey, Text};
use crate::{Error, Result};

/// The way to a stored transactor.
pub struct StoredHandle<T>(Arc<dyn AsRef<Location> + Send + Sync>, PhantomData<fn() -> T>);

// Behind `dyn`, so that lints do not take a handle for a key that can change.
pub(super) struct Location {
    pub(super) store: Store,
    pub(super) address: Address,
    /// The key of the state's row, or why the handle cannot be used.
    row: Result<RowKey>,
    pub(super) neighbours: Option<Neighbours>,
}

/// The keys of the transactors that one query has found. The first of them to be loaded takes the list,
/// and loads them all.
pub(super) type Neighbours = Arc<Mutex<Vec<Text>>>;

impl AsRef<Self> for Location {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl<T> StoredHandle<T> {
    /// `registered` says whether the store has been given the type.
    pub(super) fn at(
        store: Store,
        address: Address,
        registered: Result<()>,
        neighbours: Option<Neighbours>,
    ) -> Self {
        let row = registered.and(check_key("key", &address.key)).map(|()| address.key_in(&STATES));
        Self(Arc::new(Location { store, address, row, neighbours }), PhantomData)
    }

    pub(super) fn location(&self) -> &Location {
        (*self.0).as_ref()
    }

    pub(super) fn store(&self) -> &Arc<OpenStore> {
        &self.location().store.open
    }

    pub(super) fn address(&self) -> Result<&Address> {
        self.row().map(|_| &self.location().address)
    }

    /// The key of its state's row.
    pub(super) fn row(&self) -> Result<&RowKey> {
        self.location().row.as_ref().map_err(Error::clone)
    }

    /// The key.
    pub fn key(&self) -> &str {
        &self.location().address.key
    }
}

impl<T> Clone for StoredHandle<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

impl<T> PartialEq for StoredHandle<T> {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key() && Arc::ptr_eq(self.store(), other.store())
    }
}

impl<T> Hash for StoredHandle<T> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.key().hash(hasher);
    }
}

impl<T> fmt::Debug for StoredHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.key().fmt(f)
    }
}

impl<T> Serialize for StoredHandle<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let is_foreign =
            || codec::owning_store().is_some_and(|own| !Arc::ptr_eq(&own, self.store()));
        if self.location().store.keeps_open() || is_foreign() {
            codec::note_outside_handle();
        }
        serializer.serialize_str(self.key())
    }
}
