//! A type that is stored, and the making of its handles.

use std::any::{TypeId, type_name};
use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::BoxFuture;
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use super::address::Address;
use super::catalog::{IndexKeys, Signature};
use super::codec;
use super::front::{OpenStore, Store};
use super::handle::{Location, Neighbours, StoredHandle};
use crate::table::Text;
use crate::{Context, Error, Methods, Result};

/// The state of a transactor that lives in a [`Store`], with or without a `Default`.
///
/// `#[transactor(stored = "name")]` implements it. It is for naming in bounds, and not for
/// implementing by hand.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a stored transactor",
    note = "put `#[transactor(stored = \"name\")]` on its `impl`"
)]
pub trait Storable: Methods<__Home = StoredHandle<Self>> + Serialize + DeserializeOwned {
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

    /// The state of one that does not exist. `None` for a type that is `must_exist`.
    #[doc(hidden)]
    fn __default() -> Option<Self>;

    #[doc(hidden)]
    const __HAS_INDEXES: bool;

    #[doc(hidden)]
    fn __visit_indexes(visitor: &mut IndexVisitor<'_, Self>);
}

/// A [`Storable`] state that has a `Default`, as all have but those that are `must_exist`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a stored transactor with a `Default`",
    note = "put `#[transactor(stored = \"name\")]` on its `impl`. For a type that is `must_exist`, \
            ask for `Storable`"
)]
pub trait Stored: Storable + Default {}

#[diagnostic::do_not_recommend]
impl<T: Storable + Default> Stored for T {}

/// Collects the keys of a state from each index of its type, or without a state their signatures.
#[expect(missing_debug_implementations, reason = "only generated code sees it")]
pub struct IndexVisitor<'a, T> {
    pub(super) state: Option<&'a T>,
    pub(super) visited: usize,
    pub(super) signatures: Vec<Signature>,
    pub(super) keys: IndexKeys,
    /// The position of each index that can give no keys, with the cause.
    pub(super) failures: Vec<(usize, Error)>,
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

impl OpenStore {
    /// The name under which `T` is stored, if this process may use it.
    pub(super) fn name_of<T: Storable>(&self) -> Result<Text> {
        self.position_of::<T>().map(|at| self.types[at].name.clone())
    }

    /// The same for its place among the types.
    pub(super) fn position_of<T: Storable>(&self) -> Result<usize> {
        self.types.iter().position(|known| known.id == TypeId::of::<T>()).ok_or_else(|| {
            let (name, ty) = (T::__NAME, type_name::<T>());
            Error::misuse(format_args!(
                "`{ty}` (stored as `{name}`) was not given to this store. Add \
                 `.with::<{ty}>()` to its builder"
            ))
        })
    }
}

impl<T: Storable> StoredHandle<T> {
    pub(super) fn new(store: Store, key: Text) -> Self {
        Self::among(store, key, None)
    }

    /// Handles whose states are loaded together.
    pub(super) fn neighbours(store: &Store, keys: Vec<Text>) -> impl Iterator<Item = Self> {
        let neighbours = (keys.len() > 1).then(|| Neighbours::new(keys.clone().into()));
        keys.into_iter().map(move |key| Self::among(store.clone(), key, neighbours.clone()))
    }

    fn among(store: Store, key: Text, neighbours: Option<Neighbours>) -> Self {
        let name = store.open.name_of::<T>();
        let address = Address { type_name: name.clone().unwrap_or_else(|_| T::__NAME.into()), key };
        Self::at(store, address, name.map(drop), neighbours)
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
        Context::new(T::__wrap_handle(me), |me| T::__handle(me).location().store.now())
    }
}

impl<T: Storable> Context<T> {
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

impl<'de, T: Storable> Deserialize<'de> for StoredHandle<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let key = String::deserialize(deserializer)?;
        let outside = "only a store can read a handle. Read its key, and give that to `Store::get`";
        let store = codec::owning_store().ok_or_else(|| de::Error::custom(outside))?;
        Ok(Self::inner(&store, key.into()))
    }
}
