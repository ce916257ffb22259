//! What the generated handle of a stored transactor wraps: a store and a key, and no state.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::codec::{self, check_key};
use super::core::Core;
use super::seat::Berth;
use super::{Store, Stored};
use crate::backend::RowId;
use crate::change::{Address, Text};
use crate::methods::{CallError, Callee};
use crate::txn::Method;
use crate::{Context, Error, Result};

/// The way to a stored transactor.
pub struct StoredHandle<T>(Arc<dyn AsRef<Location> + Send + Sync>, PhantomData<fn() -> T>);

// Behind `dyn`, so that lints do not take a handle for a key that can change.
struct Location {
    store: Store,
    address: Address,
    /// Or why it cannot be used.
    row: Result<RowId>,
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

    pub(super) fn core(&self) -> &Arc<Core> {
        &self.location().store.core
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
        let name = store.core.name_of::<T>();
        let address = Address { kind: name.clone().unwrap_or_else(|_| T::__NAME.into()), key };
        let row = name.and(check_key("key", &address.key)).map(|()| RowId::State(address.clone()));
        Self(Arc::new(Location { store, address, row }), PhantomData)
    }

    /// One that does not keep its store open, and so can lie in a state.
    pub(super) fn inner(core: &Arc<Core>, key: Text) -> Self {
        Self::new(Store::inner(core.clone()), key)
    }

    pub(super) fn context(&self) -> Context<T> {
        let Location { store, address, .. } = self.location();
        let me = if store.keeps_open() {
            Self::inner(&store.core, address.key.clone())
        } else {
            self.clone()
        };
        Context::new(T::__wrap_handle(me))
    }

    /// The callee is the row, which stays where it is for as long as a call has it.
    fn berth(&self, method: &'static Method) -> (Callee, Berth<T>) {
        let row = self.location().row.as_ref().map(|id| self.core().row(id)).map_err(Error::clone);
        let address = row.as_ref().map_or(0, |row| Arc::as_ptr(row).addr());
        (Callee { address, method }, Berth { handle: self.clone(), row })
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
        B: FnOnce(Berth<T>, A) -> G + Copy,
        G: Future<Output = Result<R, E>>,
        E: CallError,
    {
        let (callee, berth) = self.berth(method);
        let copy = move |(berth, arguments): &(Berth<T>, A)| (berth.clone(), copy(arguments));
        callee
            .call_async((berth, arguments), copy, move |(berth, arguments)| body(berth, arguments))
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
        self.key() == other.key() && Arc::ptr_eq(self.core(), other.core())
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
            || codec::owning_store().is_some_and(|own| !Arc::ptr_eq(&own, self.core()));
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
        let core = codec::owning_store().ok_or_else(|| de::Error::custom(outside))?;
        Ok(Self::inner(&core, key.into()))
    }
}
