//! A type that is stored, and the making of its handles.

use std::any::{TypeId, type_name};
use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::BoxFuture;
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use super::address::Address;
use super::codec;
use super::front::{OpenStore, Store, StoredType};
use super::handle::{Location, StoredHandle};
use crate::table::Text;
use crate::{Context, Methods, Result};

/// The state of a transactor that lives in a [`Store`].
///
/// `#[transactor(stored = "name")]` implements it. It is for naming in bounds, and not for
/// implementing by hand.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a stored transactor",
    note = "put `#[transactor(stored = \"name\")]` on its `impl`"
)]
pub trait Stored:
    Methods<__Home = StoredHandle<Self>> + Default + Serialize + DeserializeOwned
{
    #[doc(hidden)]
    const __NAME: &'static str;

    #[doc(hidden)]
    const __VERSION: u32;

    #[doc(hidden)]
    const __UPGRADE: Option<fn(u32, &str) -> Result<Self>>;

    #[doc(hidden)]
    fn __handle(handle: &Self::Ref) -> &StoredHandle<Self>;

    #[doc(hidden)]
    fn __open(letter: Unopened<'_, Self>) -> Result<Opened>;
}

/// A letter that is being read.
#[expect(missing_debug_implementations, reason = "only generated code sees it")]
pub struct Unopened<'a, T> {
    pub(super) to: StoredHandle<T>,
    pub(super) method: &'a str,
    pub(super) arguments: BTreeMap<String, &'a RawValue>,
}

/// A letter that has been read: the call that it asks for.
#[expect(missing_debug_implementations, reason = "only generated code sees it")]
pub struct Opened(pub(super) Box<dyn Fn() -> BoxFuture<'static, Result<()>> + Send + Sync>);

impl StoredType {
    pub(super) fn of<T: Stored>() -> Self {
        Self { name: T::__NAME.into(), id: TypeId::of::<T>(), rust_name: type_name::<T>() }
    }
}

impl OpenStore {
    /// The name under which `T` is stored, if this process may use it.
    pub(super) fn name_of<T: Stored>(&self) -> Result<Text> {
        let known = self.types.iter().find(|known| known.id == TypeId::of::<T>());
        known.map(|known| known.name.clone()).ok_or_else(|| {
            let (name, ty) = (T::__NAME, type_name::<T>());
            crate::Error::misuse(format_args!(
                "`{ty}` (stored as `{name}`) was not given to this store. Add \
                 `.with::<{ty}>()` to its builder"
            ))
        })
    }
}

impl<T: Stored> StoredHandle<T> {
    pub(super) fn new(store: Store, key: Text) -> Self {
        let name = store.open.name_of::<T>();
        let address = Address { type_name: name.clone().unwrap_or_else(|_| T::__NAME.into()), key };
        Self::at(store, address, name.map(drop))
    }

    /// A handle that does not keep its store open, and so can lie in a state.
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

impl<'de, T: Stored> Deserialize<'de> for StoredHandle<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let key = String::deserialize(deserializer)?;
        let outside = "only a store can read a handle. Read its key, and give that to `Store::get`";
        let store = codec::owning_store().ok_or_else(|| de::Error::custom(outside))?;
        Ok(Self::inner(&store, key.into()))
    }
}
