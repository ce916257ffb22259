//! A type that is stored, and what a store knows of it.

use std::any::{TypeId, type_name};
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::core::Core;
use super::handle::StoredHandle;
use super::mail::{self, Opened, Unopened};
use crate::change::{Call, Text};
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
pub(super) struct Kind {
    pub(super) name: Text,
    pub(super) id: TypeId,
    pub(super) type_name: &'static str,
    /// Decodes a letter to the transactor of this key.
    pub(super) open: fn(&Arc<Core>, &Text, &Call) -> Result<Opened>,
}

impl Kind {
    pub(super) fn of<T: Stored>() -> Self {
        let (name, open) = (T::__NAME.into(), mail::open::<T>);
        Self { name, id: TypeId::of::<T>(), type_name: type_name::<T>(), open }
    }
}

impl Core {
    pub(super) fn kind_named(&self, name: &str) -> Option<&Kind> {
        self.kinds.iter().find(|kind| *kind.name == *name)
    }

    /// The name under which `T` is stored, if this process may use it.
    pub(super) fn name_of<T: Stored>(&self) -> Result<Text> {
        let known = self.kinds.iter().find(|kind| kind.id == TypeId::of::<T>());
        known.map(|kind| kind.name.clone()).ok_or_else(|| {
            let (name, ty) = (T::__NAME, type_name::<T>());
            crate::Error::misuse(format_args!(
                "`{ty}` (stored as `{name}`) was not given to this store. Add \
                 `.with::<{ty}>()` to its builder"
            ))
        })
    }
}
