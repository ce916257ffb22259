//! Finding, inserting, listing and removing stored transactors.

use std::fmt::Display;

use futures::stream::BoxStream;
use futures::{Stream, TryFutureExt};

use super::call::Unloaded;
use super::handle::StoredHandle;
use super::{Storable, Store};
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
    /// written. For a type that is `must_exist`, such a call gives
    /// [`NotFound`](crate::StoreErrorKind::NotFound). If `T` was not given to
    /// [`with`](super::StoreBuilder::with), or the key is over 1 KiB, each call gives
    /// [`Error::Misuse`](crate::Error::Misuse).
    #[must_use]
    pub fn get<T: Storable>(&self, key: impl Display) -> T::Ref {
        T::__wrap_handle(self.handle(key))
    }

    fn handle<T: Storable>(&self, key: impl Display) -> StoredHandle<T> {
        StoredHandle::new(self.clone(), key.to_string().into())
    }

    /// Makes a transactor with this state, and returns its handle.
    ///
    /// It is the only way to make one of a type that is `must_exist`. Like a call, it is part of the
    /// current block, or else a block of its own.
    ///
    /// ```
    /// use transactors::{Store, StoreErrorKind, transactor};
    ///
    /// #[derive(Clone, serde::Serialize, serde::Deserialize)]
    /// struct User { name: String }
    ///
    /// #[transactor(stored = "user", must_exist)]
    /// impl User {
    ///     pub fn name(&self) -> String { self.name.clone() }
    /// }
    ///
    /// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
    /// let store = Store::builder().with::<User>().open("memory:").await?;
    /// assert_eq!(store.insert(1, User { name: "Ann".into() }).await?.name().await?, "Ann");
    /// let missing = store.get::<User>(2).name().await.unwrap_err();
    /// assert_eq!(missing.store_kind(), Some(StoreErrorKind::NotFound));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Duplicate`](crate::StoreErrorKind::Duplicate) if it [exists](Self::exists) already, and those
    /// of a call that writes.
    pub fn insert<T: Storable>(
        &self,
        key: impl Display,
        state: T,
    ) -> impl Future<Output = Result<T::Ref>> + Send {
        let insert =
            |target: Unloaded<T>, state| async { target.load().await?.insert(state).await };
        let handle = self.handle(key);
        let method = &Method { name: "Store::insert", writes: true };
        let call = handle.call(method, Box::new(state), Box::clone, insert);
        call.map_ok(|()| T::__wrap_handle(handle))
    }

    /// Whether the transactor has a state: an `insert` or a `&mut self` call has succeeded since its
    /// last removal. That state need not be one that can be decoded.
    ///
    /// # Errors
    ///
    /// Those of a call that reads.
    pub fn exists<T: Storable>(
        &self,
        key: impl Display,
    ) -> impl Future<Output = Result<bool>> + Send {
        let exists = |target: Unloaded<T>, ()| async { Ok(target.load().await?.exists().await) };
        self.handle(key).call(&Method { name: "Store::exists", writes: false }, (), |()| (), exists)
    }

    /// Removes the transactor's state, timers and mail, and returns whether it had a state.
    ///
    /// A method removes its own transactor with [`Context::remove`](crate::Context::remove). Handles
    /// stay good: the next call finds `Default`, or nothing if the type is `must_exist`. A state that
    /// cannot be decoded can be removed too, unless it is of a newer version.
    ///
    /// # Errors
    ///
    /// Those of a call that writes.
    pub fn remove<T: Storable>(
        &self,
        key: impl Display,
    ) -> impl Future<Output = Result<bool>> + Send {
        let remove = |target: Unloaded<T>, ()| async { target.load().await?.remove(None).await };
        self.handle(key).call(&Method { name: "Store::remove", writes: true }, (), |()| (), remove)
    }

    /// The keys of the transactors that have a state and begin with `prefix`, in the order of their
    /// bytes.
    ///
    /// It is no snapshot: a key that is added or removed meanwhile may or may not appear. Inside a
    /// block it gives [`Error::Misuse`](crate::Error::Misuse). It ends after an error.
    pub fn keys<T: Storable>(
        &self,
        prefix: &str,
    ) -> impl Stream<Item = Result<String>> + Send + Unpin + use<T> {
        self.keys_of(self.open.name_of::<T>(), prefix)
    }

    /// An error in place of the type's name is the stream's one item.
    pub(super) fn keys_of(
        &self,
        type_name: Result<Text>,
        prefix: &str,
    ) -> BoxStream<'static, Result<String>> {
        let prefix = Text::from(prefix);
        self.pages("Store::keys", prefix.clone(), move |store, first| {
            let (type_name, prefix) = (type_name.clone(), prefix.clone());
            async move {
                let of_type = values![type_name?];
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
