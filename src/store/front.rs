//! The `Store` that users hold, and what its features share. Each feature adds its own methods.

use std::any::TypeId;
use std::collections::HashMap;
use std::fmt;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use futures::future::{BoxFuture, ok};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::catalog::{IndexKeys, TypeIndexes};
use super::core::{Core, refuse_in_block};
use crate::backend::{self, Portion, Role};
use crate::table::Text;
use crate::util::random::random;
use crate::{Error, Result};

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
    close_on_drop: Option<Arc<CloseOnDrop>>,
}

/// What the features of one store share.
pub(super) struct OpenStore {
    pub(super) core: Arc<Core>,
    pub(super) types: Vec<StoredType>,
    /// For each of those.
    pub(super) indexes: Vec<TypeIndexes>,
    /// How long `once` keeps a result.
    pub(super) remember: Duration,
    next_timer_id: AtomicI64,
    /// Random, and begins each token.
    token_prefix: String,
    tokens: AtomicU64,
    locks: Mutex<HashMap<Text, Weak<tokio::sync::Mutex<()>>>>,
}

/// A type that has been given to the builder.
#[derive(Clone)]
pub(super) struct StoredType {
    pub(super) name: Text,
    pub(super) id: TypeId,
    pub(super) rust_name: &'static str,
    pub(super) read_keys: ReadKeys,
}

/// Reads the transactor of this key in the current block, and gives its keys in the index at this position.
pub(super) type ReadKeys =
    fn(&Arc<OpenStore>, Text, usize) -> BoxFuture<'static, Result<IndexKeys>>;

impl OpenStore {
    pub(super) fn new(
        core: Arc<Core>,
        types: Vec<StoredType>,
        indexes: Vec<TypeIndexes>,
        remember: Duration,
    ) -> Self {
        Self {
            core,
            types,
            indexes,
            remember,
            next_timer_id: AtomicI64::new((random() >> 2).cast_signed()),
            token_prefix: format!("{:016x}{:08x}", random(), random() >> 32),
            tokens: AtomicU64::new(0),
            locks: Mutex::default(),
        }
    }

    /// A text that no other opening of any store gives out.
    pub(super) fn next_token(&self) -> Text {
        format!("{}-{}", self.token_prefix, self.tokens.fetch_add(1, Relaxed) + 1).into()
    }

    /// The lock of this name, for work that only one task of this process may do at a time.
    pub(super) fn named_lock(&self, name: &Text) -> Arc<tokio::sync::Mutex<()>> {
        let mut locks = self.locks.lock();
        locks.retain(|_, lock| lock.strong_count() > 0);
        let lock = locks.get(name).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(name.clone(), Arc::downgrade(&lock));
        lock
    }

    /// Tells a timer's setting from those before it, and keeps timers of one time in order.
    pub(super) fn next_timer_id(&self) -> i64 {
        self.next_timer_id.fetch_add(1, Relaxed)
    }
}

/// Closes the store when the last user's handle is dropped.
struct CloseOnDrop(Arc<Core>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.request_closing();
    }
}

impl Store {
    pub(super) fn keeping(open: Arc<OpenStore>) -> Self {
        Self { close_on_drop: Some(Arc::new(CloseOnDrop(open.core.clone()))), open }
    }

    /// A `Store` that does not keep the store open, for handles that the store itself holds.
    pub(super) fn inner(open: Arc<OpenStore>) -> Self {
        Self { open, close_on_drop: None }
    }

    pub(super) fn keeps_open(&self) -> bool {
        self.close_on_drop.is_some()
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

    /// The time on the clock that this store's timers follow.
    ///
    /// That is the system's, but a `memory:` store follows tokio's clock while that is paused.
    #[must_use]
    pub fn now(&self) -> SystemTime {
        self.open.core.clock.note_seen();
        self.open.core.clock.now().into()
    }

    /// Writes a copy of this store, as it is at one instant, into the empty store at `url`.
    ///
    /// This store goes on working meanwhile. The copy has all that was committed before this call,
    /// and is whole or absent.
    ///
    /// # Errors
    ///
    /// Those of [`StoreBuilder::open`](super::StoreBuilder::open). [`Error::Store`] if the other store is not empty, or either
    /// fails. [`Error::InDoubt`] if PostgreSQL is cut off as it commits the copy. [`Error::Misuse`]
    /// inside a block.
    pub async fn copy_to(&self, url: &str) -> Result<()> {
        self.copy(url, |_| ()).await
    }

    /// `progress` is told of each portion's number of rows.
    pub(super) async fn copy(
        &self,
        url: &str,
        mut progress: impl FnMut(usize) + Send + 'static,
    ) -> Result<()> {
        refuse_in_block("Store::copy_to")?;
        let core = self.open.core.clone();
        core.check()?;
        let copy = backend::open(url, core.timeout, Role::Service).await?;
        let (resets, contents) = (core.resets(), core.backend.export());
        let contents = contents.inspect_ok(move |portion| match portion {
            Portion::Rows(_, rows) => progress(rows.len()),
            Portion::LastId(_) => {}
        });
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
    /// The attempts that [workers](super::outbox::Worker) have in flight first get up to the store's
    /// timeout to end. From then on, calls through any clone or handle give [`Error::Closed`], as do
    /// blocks that have yet to end. Mail that is being handled stays in the store.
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
        self.open.core.request_closing();
        self.open.core.end_graces().await;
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
