//! The `Store` that users hold.

use std::fmt::{self, Display};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use futures::future::ok;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::call::Unloaded;
use super::core::{Core, refuse_in_block};
use super::handle::StoredHandle;
use super::outbox::Outboxes;
use super::stored::StoredType;
use super::{StoreBuilder, Stored};
use crate::backend::format::STATE_KEYS;
use crate::backend::{self, Scan};
use crate::table::{Text, values};
use crate::txn::Method;
use crate::util::random::random;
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
    pub(super) open: Arc<OpenStore>,
    keeper: Option<Arc<Keeper>>,
}

/// What the features of one store share.
pub(super) struct OpenStore {
    pub(super) core: Arc<Core>,
    pub(super) types: Vec<StoredType>,
    /// How long `once` keeps a result.
    pub(super) remember: Duration,
    pub(super) outboxes: Outboxes,
    next_timer_id: AtomicI64,
}

impl OpenStore {
    pub(super) fn new(core: Arc<Core>, types: Vec<StoredType>, remember: Duration) -> Self {
        let next_timer_id = AtomicI64::new((random() >> 2).cast_signed());
        Self { core, types, remember, outboxes: Outboxes::new(), next_timer_id }
    }

    /// Tells a timer's setting from those before it, and keeps timers of one time in order.
    pub(super) fn next_timer_id(&self) -> i64 {
        self.next_timer_id.fetch_add(1, Relaxed)
    }
}

/// Closes the store when the last user's handle is dropped.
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

    pub(super) fn keeping(open: Arc<OpenStore>) -> Self {
        Self { keeper: Some(Arc::new(Keeper(open.core.clone()))), open }
    }

    /// For what the store itself holds.
    pub(super) fn inner(open: Arc<OpenStore>) -> Self {
        Self { open, keeper: None }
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
    /// block it gives [`Error::Misuse`]. It ends after an error.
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

    /// A stream of what `read` gives, a page at a time, along with where the next page begins. Each
    /// page is given out only once it is known to be durable.
    pub(super) fn pages<C, R, F>(
        &self,
        what: &'static str,
        first: C,
        read: impl Fn(Arc<OpenStore>, C) -> F + Send + Sync + 'static,
    ) -> BoxStream<'static, Result<R>>
    where
        C: Clone + Send + 'static,
        R: Send + 'static,
        F: Future<Output = Result<(Vec<R>, Option<C>)>> + Send + 'static,
    {
        let state = (self.clone(), read, Some(first));
        let pages = stream::try_unfold(state, move |(store, read, cursor)| async move {
            let Some(cursor) = cursor else { return Ok(None) };
            refuse_in_block(what)?;
            loop {
                let resets = store.open.core.resets();
                let (rows, next) = read(store.open.clone(), cursor.clone()).await?;
                if store.open.core.confirm(resets).await? {
                    return Ok::<_, Error>(Some((stream::iter(rows).map(Ok), (store, read, next))));
                }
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
        let core = self.open.core.clone();
        core.check()?;
        let copy = backend::open(url, core.timeout).await?;
        let (resets, contents) = (core.resets(), core.backend.export());
        // Again, since a store in memory that has closed meanwhile would seem empty.
        let is_open = core.check();
        let confirmed = stream::once(async move {
            let lost = || Error::unavailable("the store has failed over while it was being copied");
            core.confirm(resets).await?.then_some(None).ok_or_else(lost)
        });
        let copied = match is_open {
            Ok(()) => copy.import(contents.chain(confirmed.try_filter_map(ok)).boxed()).await,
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
        self.open.core.begin_closing();
        // One write may be under way, and another wait behind it.
        let limit = self.open.core.timeout.saturating_mul(3);
        let closed = crate::util::timer::within(limit, self.open.core.closed.wait()).await;
        closed.cloned().unwrap_or_else(|| Err(self.open.core.no_answer()))
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let types: Vec<_> = self.open.types.iter().map(|known| &known.name).collect();
        let is_open = !self.open.core.is_closing();
        f.debug_struct("Store").field("types", &types).field("is_open", &is_open).finish()
    }
}
