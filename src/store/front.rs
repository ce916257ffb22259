//! The `Store` that users hold.

use std::fmt::{self, Display};
use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::core::{Core, refuse_in_block};
use super::handle::StoredHandle;
use super::seat::Berth;
use super::{StoreBuilder, Stored};
use crate::backend;
use crate::change::Address;
use crate::txn::Method;
use crate::{Error, Result};

const KEYS_AT_ONCE: usize = 512;

/// Where stored transactors live: in memory, in a SQLite file, or in PostgreSQL.
///
/// A block that uses them commits only once all that it has done to the store is written, in one
/// database transaction, and synced. `docs/storing.md` in the package has the promises and limits.
///
/// Cloning it is cheap. It stays open until [`close`](Self::close), or until it and all the handles
/// from [`get`](Self::get) have been dropped.
///
/// ```
/// use serde::{Deserialize, Serialize};
/// use transactors::{Result, Store, atomic, transactor};
///
/// #[derive(Clone, Default, Serialize, Deserialize)]
/// struct Account { balance: i64 }
///
/// #[transactor(stored = "account")]
/// impl Account {
///     pub fn add(&mut self, amount: i64) -> i64 { self.balance += amount; self.balance }
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<()> {
/// let store = Store::builder().with::<Account>().open("memory:").await?;
/// let (ann, bob) = (store.get::<Account>("ann"), store.get::<Account>(42));
/// assert_eq!(atomic(|| async { ann.add(-5).await?; bob.add(5).await }).await?, 5);
/// store.close().await
/// # }
/// ```
#[derive(Clone)]
pub struct Store {
    pub(super) core: Arc<Core>,
    keeper: Option<Arc<Keeper>>,
}

struct Keeper(Arc<Core>);

impl Drop for Keeper {
    fn drop(&mut self) {
        self.0.begin_closing();
    }
}

impl Store {
    /// Begins to open a store.
    pub fn builder() -> StoreBuilder {
        StoreBuilder::new()
    }

    pub(super) fn keeping(core: Arc<Core>) -> Self {
        Self { keeper: Some(Arc::new(Keeper(core.clone()))), core }
    }

    /// For what the store itself holds.
    pub(super) fn inner(core: Arc<Core>) -> Self {
        Self { core, keeper: None }
    }

    pub(super) fn keeps_open(&self) -> bool {
        self.keeper.is_some()
    }

    /// The handle of the transactor whose key is the text of `key`.
    ///
    /// This reads nothing. The state is loaded at the first call, and is `Default` if it was never
    /// written. If `T` was not given to [`StoreBuilder::with`], or the key is over 1 KiB, each call
    /// gives [`Error::Misuse`].
    #[must_use]
    pub fn get<T: Stored>(&self, key: impl Display) -> T::Ref {
        T::__wrap_handle(self.handle(key))
    }

    fn handle<T: Stored>(&self, key: impl Display) -> StoredHandle<T> {
        StoredHandle::new(self.clone(), key.to_string().into())
    }

    /// Whether the transactor has a state: a `&mut self` call has succeeded since its last removal.
    ///
    /// # Errors
    ///
    /// Those of a call that reads.
    pub fn exists<T: Stored>(
        &self,
        key: impl Display,
    ) -> impl Future<Output = Result<bool>> + Send {
        let exists =
            |berth: Berth<T>, ()| async { Ok(berth.take_seat().await?.view().await.exists()) };
        self.handle(key).call(&Method { name: "Store::exists", writes: false }, (), |()| (), exists)
    }

    /// Removes the transactor's state, timers and mail, and returns whether it had a state.
    ///
    /// A method removes its own transactor with [`Context::remove`](crate::Context::remove). Handles
    /// stay good: the next call finds `Default`.
    ///
    /// # Errors
    ///
    /// Those of a call that writes.
    pub fn remove<T: Stored>(
        &self,
        key: impl Display,
    ) -> impl Future<Output = Result<bool>> + Send {
        let remove = |berth: Berth<T>, ()| async { berth.take_seat().await?.remove(None).await };
        self.handle(key).call(&Method { name: "Store::remove", writes: true }, (), |()| (), remove)
    }

    /// The keys of the transactors that have a state and begin with `prefix`, in the order of their
    /// bytes.
    ///
    /// It is no snapshot: a key that is added or removed meanwhile may or may not appear. Inside a
    /// block it gives [`Error::Misuse`]. It ends after an error.
    pub fn keys<T: Stored>(
        &self,
        prefix: &str,
    ) -> impl Stream<Item = Result<String>> + Send + Unpin + use<T> {
        let prefix = Arc::<str>::from(prefix);
        self.pages("Store::keys", prefix.clone(), move |core, key| {
            let prefix = prefix.clone();
            async move {
                let from = Address { kind: core.name_of::<T>()?, key };
                let keys = core.read(|backend| backend.keys(from, KEYS_AT_ONCE)).await?;
                let keys = keys.iter().take_while(|key| key.starts_with(&*prefix));
                let keys: Vec<_> = keys.map(ToString::to_string).collect();
                let next = keys.get(KEYS_AT_ONCE - 1).map(|last| format!("{last}\0").into());
                Ok((keys, next))
            }
        })
    }

    /// A stream of what `read` gives, a page at a time, along with where the next page begins.
    pub(super) fn pages<C, R, F>(
        &self,
        what: &'static str,
        first: C,
        read: impl Fn(Arc<Core>, C) -> F + Send + 'static,
    ) -> BoxStream<'static, Result<R>>
    where
        C: Send + 'static,
        R: Send + 'static,
        F: Future<Output = Result<(Vec<R>, Option<C>)>> + Send + 'static,
    {
        let store = self.clone();
        let pages = stream::try_unfold(Some(first), move |cursor| {
            let page = cursor.map(|cursor| read(store.core.clone(), cursor));
            async move {
                let Some(page) = page else { return Ok(None) };
                refuse_in_block(what)?;
                page.await.map(|(rows, next)| Some((stream::iter(rows).map(Ok), next)))
            }
        });
        pages.try_flatten().boxed()
    }

    /// Writes a copy of this store, as it is at one instant, into the empty store at `url`.
    ///
    /// This store goes on working meanwhile. The copy has all that was committed before this call,
    /// and is whole or absent.
    ///
    /// # Errors
    ///
    /// Those of [`StoreBuilder::open`]. [`Error::Store`] if the other store is not empty, or either
    /// fails. [`Error::InDoubt`] if PostgreSQL is cut off as it commits the copy. [`Error::Misuse`]
    /// inside a block.
    pub async fn copy_to(&self, url: &str) -> Result<()> {
        refuse_in_block("Store::copy_to")?;
        self.core.check()?;
        let copy = backend::open(url, self.core.settings.timeout).await?;
        let contents = self.core.backend.export();
        // Again, since a store in memory that has closed meanwhile would seem empty.
        let copied = match self.core.check() {
            Ok(()) => copy.import(contents).await,
            closed => closed,
        };
        copied.and(copy.close().await)
    }

    /// Waits for the writes that are under way, and frees the file or the connections.
    ///
    /// From now on, calls through any clone or handle give [`Error::Closed`], as do blocks that
    /// have yet to end. Mail that is being handled stays in the store.
    ///
    /// # Errors
    ///
    /// [`Error::Store`] if the database does not answer. [`Error::Misuse`] inside a block.
    ///
    /// # Dropping the future
    ///
    /// The store closes all the same.
    pub async fn close(self) -> Result<()> {
        refuse_in_block("Store::close")?;
        self.core.begin_closing();
        // One write may be under way, and another wait behind it.
        let limit = self.core.settings.timeout.saturating_mul(3);
        let closed = crate::timer::within(limit, self.core.closed.wait()).await;
        closed.cloned().unwrap_or_else(|| Err(Error::unavailable(self.core.no_answer())))
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let types: Vec<_> = self.core.kinds.iter().map(|kind| &kind.name).collect();
        let is_open = !self.core.is_closing();
        f.debug_struct("Store").field("types", &types).field("is_open", &is_open).finish()
    }
}
