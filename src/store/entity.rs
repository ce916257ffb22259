//! Finding, listing and removing stored transactors.

use std::fmt::Display;

use futures::Stream;

use super::call::Unloaded;
use super::handle::StoredHandle;
use super::{Store, Stored};
use crate::Result;
use crate::backend::Scan;
use crate::backend::format::STATE_KEYS;
use crate::table::{Text, values};
use crate::txn::Method;

const KEYS_AT_ONCE: usize = 512;

impl Store {
    /// The handle of the transactor whose key is the text of `key`.
    ///
    /// This reads nothing. The state is loaded at the first call, and is `Default` if it was never
    /// written. If `T` was not given to [`with`](super::StoreBuilder::with), or the key is over 1 KiB, each call
    /// gives [`Error::Misuse`](crate::Error::Misuse).
    #[must_use]
    pub fn get<T: Stored>(&self, key: impl Display) -> T::Ref {
        T::__wrap_handle(self.handle(key))
    }

    fn handle<T: Stored>(&self, key: impl Display) -> StoredHandle<T> {
        StoredHandle::new(self.clone(), key.to_string().into())
    }

    /// Whether the transactor has a state: a `&mut self` call has succeeded since its last removal.
    /// That state need not be one that can be decoded.
    ///
    /// # Errors
    ///
    /// Those of a call that reads.
    pub fn exists<T: Stored>(
        &self,
        key: impl Display,
    ) -> impl Future<Output = Result<bool>> + Send {
        let exists = |target: Unloaded<T>, ()| async {
            Ok(target.load_even_if_faulty().await?.exists().await)
        };
        self.handle(key).call(&Method { name: "Store::exists", writes: false }, (), |()| (), exists)
    }

    /// Removes the transactor's state, timers and mail, and returns whether it had a state.
    ///
    /// A method removes its own transactor with [`Context::remove`](crate::Context::remove). Handles
    /// stay good: the next call finds `Default`. A state that cannot be decoded can be removed too,
    /// unless it is of a newer version.
    ///
    /// # Errors
    ///
    /// Those of a call that writes.
    pub fn remove<T: Stored>(
        &self,
        key: impl Display,
    ) -> impl Future<Output = Result<bool>> + Send {
        let remove = |target: Unloaded<T>, ()| async {
            target.load_even_if_faulty().await?.remove(None).await
        };
        self.handle(key).call(&Method { name: "Store::remove", writes: true }, (), |()| (), remove)
    }

    /// The keys of the transactors that have a state and begin with `prefix`, in the order of their
    /// bytes.
    ///
    /// It is no snapshot: a key that is added or removed meanwhile may or may not appear. Inside a
    /// block it gives [`Error::Misuse`](crate::Error::Misuse). It ends after an error.
    pub fn keys<T: Stored>(
        &self,
        prefix: &str,
    ) -> impl Stream<Item = Result<String>> + Send + Unpin + use<T> {
        let prefix = Text::from(prefix);
        self.pages("Store::keys", prefix.clone(), move |store, first| {
            let prefix = prefix.clone();
            async move {
                let of_type = values![store.name_of::<T>()?];
                let scan = Scan::new(&STATE_KEYS, of_type, values![first], KEYS_AT_ONCE);
                let page = store.core.scan(scan).await?;
                let keys = page.rows.iter().map(|found| found.row().fields().text().to_string());
                let keys: Vec<_> = keys.take_while(|key| key.starts_with(&*prefix)).collect();
                let next = keys.get(KEYS_AT_ONCE - 1).map(|last| format!("{last}\0").into());
                Ok((keys, next))
            }
        })
    }
}
