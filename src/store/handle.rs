//! What the generated handle of a stored transactor wraps: a store and a key, and no state.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::address::Address;
use super::call::Unloaded;
use super::codec::{self, check_key};
use super::core::Pool;
use super::front::OpenStore;
use super::prefetch::Prefetching;
use super::{Store, Stored};
use crate::backend::format::STATES;
use crate::methods::{CallError, Callee};
use crate::table::{RowKey, Text};
use crate::txn::Method;
use crate::{Context, Error, Result};

/// The way to a stored transactor.
pub struct StoredHandle<T>(Arc<dyn AsRef<Location> + Send + Sync>, PhantomData<fn() -> T>);

// Behind `dyn`, so that lints do not take a handle for a key that can change.
struct Location {
    store: Store,
    address: Address,
    /// Or why it cannot be used.
    row: Result<RowKey>,
}

impl AsRef<Self> for Location {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl<T> StoredHandle<T> {
    fn location(&self) -> &Location {
        (*self.0).as_ref()
    }

    pub(super) fn store(&self) -> &Arc<OpenStore> {
        &self.location().store.open
    }

    pub(super) fn address(&self) -> Result<&Address> {
        let Location { address, row, .. } = self.location();
        row.as_ref().map(|_| address).map_err(Error::clone)
    }

    /// The key.
    pub fn key(&self) -> &str {
        &self.location().address.key
    }
}

impl<T: Stored> StoredHandle<T> {
    pub(super) fn new(store: Store, key: Text) -> Self {
        let name = store.open.name_of::<T>();
        let address = Address { type_name: name.clone().unwrap_or_else(|_| T::__NAME.into()), key };
        let row = name.and(check_key("key", &address.key)).map(|()| address.key_in(&STATES));
        Self(Arc::new(Location { store, address, row }), PhantomData)
    }

    /// One that does not keep its store open, and so can lie in a state.
    pub(super) fn inner(store: &Arc<OpenStore>, key: Text) -> Self {
        Self::new(Store::inner(store.clone()), key)
    }

    pub(super) fn context(&self) -> Context<T> {
        let Location { store, address, .. } = self.location();
        let me = if store.keeps_open() {
            Self::inner(&store.open, address.key.clone())
        } else {
            self.clone()
        };
        Context::new(T::__wrap_handle(me))
    }

    pub(super) fn unloaded(&self) -> Unloaded<T> {
        let entry =
            self.location().row.as_ref().map(|key| self.store().core.entry(Pool::Main, key));
        Unloaded { handle: self.clone(), entry: entry.map_err(Error::clone) }
    }

    /// Runs `body` as a call of `method`.
    pub fn call<A, B, G, R, E, C>(
        &self,
        method: &'static Method,
        arguments: A,
        copy: C,
        body: B,
    ) -> impl Future<Output = Result<R, E>> + use<T, A, B, G, R, E, C>
    where
        C: Fn(&A) -> A,
        B: FnOnce(Unloaded<T>, A) -> G + Copy,
        G: Future<Output = Result<R, E>>,
        E: CallError,
    {
        let target = self.unloaded();
        // The callee is the cache's entry, which stays where it is for as long as a call has it.
        let address = target.entry.as_ref().map_or(0, |entry| Arc::as_ptr(entry).addr());
        let is_cold = target.entry.as_ref().is_ok_and(|entry| !entry.is_loaded());
        let copy = move |(target, arguments): &(Unloaded<T>, A)| (target.clone(), copy(arguments));
        let body = move |(target, arguments)| body(target, arguments);
        let call = Callee { address, method }.call_async((target, arguments), copy, body);
        Prefetching::new(call, is_cold.then(|| self.clone()))
    }
}

impl<T: Stored> Context<T> {
    /// The transactor's key.
    pub fn key(&self) -> &str {
        T::__handle(self.me()).key()
    }

    /// The store that it lives in. Unlike the one that was opened, this does not keep it open.
    pub fn store(&self) -> &Store {
        &T::__handle(self.me()).location().store
    }

    /// Removes the transactor when the method ends, unless that fails: its state, its timers and
    /// its mail, with any that the method itself has sent to it.
    pub fn remove(&self) {
        self.mark_removed();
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
            codec::note_stranger();
        }
        serializer.serialize_str(self.key())
    }
}

impl<'de, T: Stored> Deserialize<'de> for StoredHandle<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let key = String::deserialize(deserializer)?;
        let outside = "only a store can read a handle. Read its key, and give that to `Store::get`";
        let store = codec::owning_store().ok_or_else(|| de::Error::custom(outside))?;
        Ok(Self::inner(&store, key.into()))
    }
}
