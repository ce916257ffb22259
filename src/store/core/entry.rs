//! The variable that stands for one row of a store.
//!
//! It is loaded once, however many want it. If it turns out to be stale it is invalidated, which
//! aborts all who have used it, and the next user loads another.

use std::any::Any;
use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use futures::FutureExt;
use futures::future::{BoxFuture, WeakShared};
use parking_lot::Mutex;

use crate::backend::Answer;
use crate::stm::{Draft, View};
use crate::table::RowKey;
use crate::txn::{Deferred, Txn, context};
use crate::util::metric;
use crate::{Error, Result, TVar, atomic};

/// A class of rows. Each has a cache of its own, so that neither pushes out the other.
#[derive(Clone, Copy)]
pub(in crate::store) enum Pool {
    /// States, whose cache the user sizes.
    Main,
    Other,
}

/// A row's place in a cache.
pub(in crate::store) struct Entry<V> {
    pub(in crate::store) key: RowKey,
    pub(super) pool: Pool,
    pub(super) usage: Usage,
    stage: Mutex<Stage<V>>,
}

/// What a cache keeps track of for each entry.
#[derive(Default)]
pub(super) struct Usage {
    pub(super) bytes: AtomicUsize,
    pub(super) is_recent: AtomicBool,
}

enum Stage<V> {
    Empty,
    /// Weak, so that a load is dropped with the last who waits for it.
    Loading(WeakShared<Answer<Fetched<V>>>, Arc<()>),
    Loaded(Fetched<V>),
}

/// A row that has been read and decoded.
#[derive(Clone)]
pub(in crate::store) struct Fetched<V> {
    pub(in crate::store) var: TVar<V>,
    pub(in crate::store) bytes: usize,
    /// The value is kept only while a block uses it, and then read afresh.
    pub(in crate::store) is_transient: bool,
    /// Why the row could not be decoded, if its value only stands in for it.
    pub(in crate::store) fault: Option<Error>,
}

impl<V: Clone + Send + Sync + 'static> Fetched<V> {
    /// `name` is for errors and traces.
    pub(in crate::store) fn new(name: &'static str, value: V, bytes: usize) -> Self {
        Self { var: TVar::remade(value).named(name), bytes, is_transient: false, fault: None }
    }
}

impl<V: Clone + Send + Sync + 'static> Entry<V> {
    pub(super) fn new(pool: Pool, key: RowKey) -> Self {
        Self { key, pool, usage: Usage::default(), stage: Mutex::new(Stage::Empty) }
    }

    pub(in crate::store) fn is_loaded(&self) -> bool {
        matches!(*self.stage.lock(), Stage::Loaded(_))
    }

    /// Whether it has no value, and nobody is loading one.
    pub(in crate::store) fn is_vacant(&self) -> bool {
        match &*self.stage.lock() {
            Stage::Empty => true,
            // Each task that waits for the load has its ticket.
            Stage::Loading(_, ticket) => Arc::strong_count(ticket) == 1,
            Stage::Loaded(_) => false,
        }
    }

    /// `fetch` must do nothing until its future is polled. `loaded` is told the size of a new value.
    pub(super) async fn variable(
        &self,
        is_shared: bool,
        fetch: impl Fn() -> Answer<Fetched<V>>,
        loaded: impl Fn(usize),
    ) -> Result<RowVar<V>> {
        // Keeps a transient value in use until the next pass has taken it.
        let mut own = None;
        loop {
            let (loading, ticket, _replaced) = {
                let mut stage = self.stage.lock();
                let begun = match &*stage {
                    Stage::Loaded(Fetched { var, is_transient, fault, .. })
                        if !is_transient || var.is_in_use() =>
                    {
                        let key = is_shared.then(|| self.key.clone());
                        let var = RowVar { var: var.clone(), key, fault: fault.clone() };
                        drop(stage);
                        if matches!(self.pool, Pool::Main) {
                            metric::count_cache_lookup(own.is_none());
                        }
                        return Ok(var);
                    }
                    Stage::Loading(loading, ticket) => {
                        loading.upgrade().map(|loading| (loading, ticket.clone(), Stage::Empty))
                    }
                    Stage::Loaded(_) | Stage::Empty => None,
                };
                begun.unwrap_or_else(|| {
                    let (loading, ticket) = (fetch().shared(), Arc::new(()));
                    let weak = loading.downgrade();
                    let next =
                        weak.map_or(Stage::Empty, |weak| Stage::Loading(weak, ticket.clone()));
                    (loading, ticket, std::mem::replace(&mut *stage, next))
                })
            };
            let fetched = loading.await;
            let mut stage = self.stage.lock();
            // Otherwise another has put it in place, or it has been invalidated before that.
            let is_first = matches!(&*stage, Stage::Loading(_, own) if Arc::ptr_eq(own, &ticket));
            if is_first {
                *stage = fetched.clone().map_or(Stage::Empty, Stage::Loaded);
            }
            drop(stage);
            let fetched = own.insert(fetched?);
            if is_first {
                loaded(fetched.bytes);
            }
        }
    }

    /// Invalidates `stale`, unless that has happened. No block that has used it may be prepared.
    pub(in crate::store) fn discard(&self, stale: &RowVar<V>) {
        let mut stage = self.stage.lock();
        if matches!(&*stage, Stage::Loaded(own) if own.var.address() == stale.var.address()) {
            *stage = Stage::Empty;
        }
        drop(stage);
        stale.var.invalidate(&mut |_| (), &mut Deferred::new());
    }
}

/// The one way in which a block uses a row. Each access joins the read set that a shared store
/// validates, and aborts the block if the row has been invalidated.
#[derive(Clone)]
pub(in crate::store) struct RowVar<V> {
    var: TVar<V>,
    /// The key for the read set, which only a shared store keeps.
    key: Option<RowKey>,
    /// Why the row could not be decoded when it was loaded.
    pub(in crate::store) fault: Option<Error>,
}

impl<V: Clone + Send + Sync + 'static> RowVar<V> {
    /// For a variable that other processes concern only through a range that the block has read.
    pub(super) fn within_process(var: TVar<V>) -> Self {
        Self { var, key: None, fault: None }
    }

    pub(in crate::store) async fn with<R>(&self, read: impl FnOnce(&V) -> R) -> R {
        self.validated(self.var.with(read).await).await
    }

    pub(in crate::store) async fn get(&self) -> V {
        self.with(V::clone).await
    }

    pub(in crate::store) async fn update<R>(&self, change: impl FnOnce(&mut V) -> R) -> R {
        self.validated(self.var.update(change).await).await
    }

    pub(in crate::store) async fn set(&self, value: V) {
        self.var.set(value).await;
        self.validated(()).await;
    }

    pub(in crate::store) async fn view(&self) -> View<V> {
        self.validated(self.var.view().await).await
    }

    pub(in crate::store) async fn draft(&self) -> Draft<'_, V> {
        self.validated(self.var.draft().await).await
    }

    #[inline]
    async fn validated<R>(&self, result: R) -> R {
        if let Some(key) = &self.key {
            context::with(|log| log.map(|log| log.note_row_read(key)));
        }
        if self.is_stale() {
            context::with(|log| log.map(|log| log.abort(&self.var.cause_of_invalidation())));
            pending().await
        }
        result
    }

    /// Has the current block woken from `retry` once the row is invalidated, without reading it. Gives
    /// false if it is stale already.
    pub(in crate::store) fn wake_on_invalidation(&self) -> bool {
        self.var.wake_on_invalidation()
    }

    /// The last committed value. It is no read, so nothing that commits may rest on it alone.
    pub(in crate::store) fn peek(&self) -> V {
        self.var.load()
    }

    pub(in crate::store) fn is_stale(&self) -> bool {
        self.var.is_invalidated()
    }
}

/// An entry, without the type of its value.
pub(super) trait AnyEntry: Any + Send + Sync {
    fn usage(&self) -> &Usage;

    /// The caller aborts the prepared blocks that have used it.
    fn invalidate(&self, lost: &mut dyn FnMut(&Txn), deferred: &mut Deferred);

    /// Whether a block has its variable.
    fn is_in_use(&self) -> bool;

    /// If its key begins with `prefix` and blocks have written it: what waits until they have ended.
    fn writers_under(&self, prefix: &RowKey) -> Option<BoxFuture<'static, ()>>;
}

impl<V: Clone + Send + Sync + 'static> AnyEntry for Entry<V> {
    fn usage(&self) -> &Usage {
        &self.usage
    }

    fn invalidate(&self, lost: &mut dyn FnMut(&Txn), deferred: &mut Deferred) {
        let stage = std::mem::replace(&mut *self.stage.lock(), Stage::Empty);
        if let Stage::Loaded(Fetched { var, .. }) = stage {
            var.invalidate(lost, deferred);
            deferred.drop_later(Arc::new(var));
        }
    }

    fn is_in_use(&self) -> bool {
        matches!(&*self.stage.lock(), Stage::Loaded(Fetched { var, .. }) if var.is_in_use())
    }

    fn writers_under(&self, prefix: &RowKey) -> Option<BoxFuture<'static, ()>> {
        let Stage::Loaded(Fetched { var, .. }) = &*self.stage.lock() else {
            return None;
        };
        let var = (self.key.starts_with(prefix) && var.has_writers()).then(|| var.clone())?;
        // A block that reads it commits after them. It can only fail by stalling.
        Some(Box::pin(async move { while atomic(|| var.with(|_| Ok(()))).await.is_err() {} }))
    }
}

impl Usage {
    pub(super) fn note_use(&self) {
        self.is_recent.store(true, Relaxed);
    }
}
