//! A stored transactor's state in memory, and how it is loaded.

use std::panic::{self, AssertUnwindSafe};
use std::pin::pin;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::{Either, join_all, select};
use tokio::task::coop::unconstrained;

use super::address::Address;
use super::catalog::IndexKeys;
use super::codec;
use super::core::{Entry, Fetched, Pool, RowVar};
use super::front::OpenStore;
use super::handle::StoredHandle;
use super::stored::Storable;
use crate::table::{Row, RowKey, Text};
use crate::{Error, Result, StoreErrorKind, TVar};

/// The value of a transactor's variable.
#[derive(Clone)]
pub(super) struct Slot<T> {
    /// `None` if it cannot be decoded, or does not exist and has no `Default`. Boxed, since a variable
    /// keeps room for two values, and the future of a call for several more.
    pub(super) state: Option<Box<T>>,
    pub(super) exists: bool,
    /// The length of its JSON.
    pub(super) bytes: usize,
    /// Those of the state as it is stored, if this process has stored it and its type has indexes.
    pub(super) index_keys: Option<Arc<IndexKeys>>,
}

impl<T: Storable> Slot<T> {
    pub(super) fn absent() -> Self {
        Self { state: T::__default().map(Box::new), exists: false, bytes: 0, index_keys: None }
    }

    /// The state, if it exists and can be decoded.
    pub(super) fn stored(&self) -> Option<&T> {
        self.state.as_deref().filter(|_| self.exists)
    }

    pub(super) fn is_faulty(&self) -> bool {
        self.exists && self.state.is_none()
    }
}

impl<T: Storable> StoredHandle<T> {
    /// Its place in the cache, or why the handle cannot be used.
    pub(super) fn entry(&self) -> Result<Arc<Entry<Slot<T>>>> {
        self.row().map(|key| self.store().core.entry(Pool::Main, key))
    }

    /// The variable of its `entry`, for the current block.
    pub(super) async fn load(&self, entry: &Entry<Slot<T>>) -> Result<RowVar<Slot<T>>> {
        let load = self.store().core.load(entry, || fetch(self, &entry.key));
        match self.location().neighbours.as_ref().filter(|_| !entry.is_loaded()) {
            None => load.await,
            Some(neighbours) => {
                let keys = std::mem::take(&mut *neighbours.lock());
                Box::pin(self.load_along_with(keys, load)).await
            }
        }
    }

    /// Brings the state into the cache, and leaves no trace in the current block. A call meets any
    /// error again.
    pub(super) async fn preload(&self, entry: &Entry<Slot<T>>) {
        let _ = self.store().core.preload(entry, || fetch(self, &entry.key)).await;
    }

    /// Asks for the states of `keys` just before `load` asks for its own. Answers come in order, so
    /// those that are missing when that has its answer are large, and are not waited for.
    async fn load_along_with<R>(&self, keys: Vec<Text>, load: impl Future<Output = R>) -> R {
        let others = keys.into_iter().filter(|key| **key != *self.key()).map(|key| async {
            let other = Self::inner(self.store(), key);
            if let Ok(entry) = other.entry() {
                other.preload(&entry).await;
            }
        });
        match select(pin!(unconstrained(join_all(Vec::from_iter(others)))), pin!(load)).await {
            Either::Left((_, load)) => load.await,
            Either::Right((own, others)) => {
                // Some may have been answered since they were polled.
                others.now_or_never();
                own
            }
        }
    }
}

fn fetch<T: Storable>(
    handle: &StoredHandle<T>,
    key: &RowKey,
) -> impl Future<Output = Result<Fetched<Slot<T>>>> + use<T> {
    let (store, key) = (handle.store().clone(), key.clone());
    async move {
        let name = |error: Error| {
            error.context(format_args!("cannot load {}", Address::read(&mut key.values().fields())))
        };
        let decoded = store.core.get(key.clone(), |row| decode::<T>(&store, row.as_ref())).await;
        let (slot, fault) = decoded.flatten().map_err(name)?;
        let (bytes, is_transient, fault) = (slot.bytes, slot.is_faulty(), fault.map(name));
        Ok(Fetched { var: TVar::of_stored_transactor(slot, T::__NAME), bytes, is_transient, fault })
    }
}

/// Gives the slot, and why it is faulty if it is. Fails only if `T::default` panics.
fn decode<T: Storable>(
    store: &Arc<OpenStore>,
    row: Option<&Row>,
) -> Result<(Slot<T>, Option<Error>)> {
    let Some(mut fields) = row.map(Row::fields) else {
        return guarded(store, || Ok((Slot::absent(), None)));
    };
    let (_, version, json) = (Address::read(&mut fields), fields.integer(), fields.text());
    let slot = |state, bytes| Slot { state, exists: true, bytes, index_keys: None };
    Ok(match guarded(store, || parse(version, &json)) {
        Ok(state) => (slot(Some(Box::new(state)), json.len()), None),
        Err(fault) => (slot(None, 0), Some(fault)),
    })
}

/// Others wait for a load too, so a panic in the user's code must not pass through it.
pub(super) fn guarded<R>(store: &Arc<OpenStore>, make: impl FnOnce() -> Result<R>) -> Result<R> {
    let made = panic::catch_unwind(AssertUnwindSafe(|| codec::within(store, make)));
    made.unwrap_or_else(|panic| Err(undecodable(Error::panicked(&*panic))))
}

pub(super) fn parse<T: Storable>(version: i64, json: &str) -> Result<T> {
    let known = T::__VERSION;
    if version > known.into() {
        let why = format_args!(
            "its state is of the newer version {version}, and this program knows up to {known}"
        );
        return Err(Error::store(StoreErrorKind::NewerVersion, why));
    }
    let absurd = |_| undecodable(format_args!("its `version` is {version}"));
    match (u32::try_from(version).map_err(absurd)?, T::__UPGRADE) {
        (version, Some(upgrade)) if version < known => upgrade(version, json).map_err(|why| {
            let text = format!("its upgrade from version {version} has failed: {why}");
            Error::database(StoreErrorKind::Undecodable, text, None, why)
        }),
        _ => serde_json::from_str(json).map_err(|why| {
            let text = format!("its state cannot be decoded: {why}");
            Error::database(StoreErrorKind::Undecodable, text, None, why)
        }),
    }
}

fn undecodable(why: impl std::fmt::Display) -> Error {
    Error::store(StoreErrorKind::Undecodable, why)
}
