//! A type that is stored, and what a store knows of it.

use std::any::{TypeId, type_name};
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::front::OpenStore;
use super::handle::StoredHandle;
use super::mail::{self, Call, Opened, Unopened};
use crate::table::Text;
use crate::{Methods, Result};

/// The state of a transactor that lives in a [`Store`](super::Store).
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

/// A stored type, without the type.
#[derive(Clone)]
pub(super) struct StoredType {
    pub(super) name: Text,
    pub(super) id: TypeId,
    pub(super) rust_name: &'static str,
    /// Decodes a letter to the transactor of this key.
    pub(super) open: fn(&Arc<OpenStore>, &Text, &Call) -> Result<Opened>,
}

impl StoredType {
    pub(super) fn of<T: Stored>() -> Self {
        let (name, open) = (T::__NAME.into(), mail::open::<T>);
        Self { name, id: TypeId::of::<T>(), rust_name: type_name::<T>(), open }
    }
}

impl OpenStore {
    pub(super) fn type_named(&self, name: &str) -> Option<StoredType> {
        self.types.iter().find(|known| *known.name == *name).cloned()
    }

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
