//! Opening a store.

use std::any::{TypeId, type_name};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;

use super::core::{Clock, Core, Settings};
use super::expiry::Expiry;
use super::front::{OpenStore, StoredType};
use super::index::{IndexedType, read_keys};
use super::mail::{Dispatcher, Inbox, RecipientType};
use super::requests::{EditableType, Requests};
use super::writer::Writer;
use super::{Storable, Store};
use crate::backend::format::{NOTES_BY_EXPIRY, ONCE_BY_EXPIRY};
use crate::backend::{self, Backend, Role};
use crate::util::{background, metric};
use crate::{Error, Result};

const CACHE_ROWS: usize = 100_000;
const CACHE_BYTES: usize = 256 << 20;

/// The types that a [`Store`] is to hold, and its settings.
#[derive(Clone)]
#[must_use = "a builder does nothing until it opens a store"]
pub struct StoreBuilder {
    types: Vec<StoredType>,
    recipient_types: Vec<RecipientType>,
    editable_types: Vec<EditableType>,
    indexed_types: Vec<IndexedType>,
    dropped_indexes: Vec<(StoredType, String)>,
    cache: Option<usize>,
    cache_bytes: Option<usize>,
    timeout: Duration,
    remember: Duration,
    #[cfg(feature = "__faults")]
    faults: Option<Arc<dyn backend::faults::Faults>>,
}

impl StoredType {
    fn of<T: Storable>() -> Self {
        let (name, rust_name) = (T::__NAME.into(), type_name::<T>());
        Self { name, id: TypeId::of::<T>(), rust_name, read_keys: read_keys::<T> }
    }
}

impl Store {
    /// Begins to open a store.
    pub fn builder() -> StoreBuilder {
        StoreBuilder::new()
    }
}

impl StoreBuilder {
    fn new() -> Self {
        Self {
            types: Vec::new(),
            recipient_types: Vec::new(),
            editable_types: Vec::new(),
            indexed_types: Vec::new(),
            dropped_indexes: Vec::new(),
            cache: None,
            cache_bytes: None,
            timeout: Duration::from_secs(10),
            remember: Duration::from_secs(24 * 3600),
            #[cfg(feature = "__faults")]
            faults: None,
        }
    }

    /// Lets this process use `T`, and has it handle the mail and timers of that type.
    pub fn with<T: Storable>(mut self) -> Self {
        let new = StoredType::of::<T>();
        if self.types.iter().all(|known| known.id != new.id) {
            self.types.push(new);
            self.recipient_types.push(RecipientType::of::<T>());
            self.editable_types.push(EditableType::of::<T>());
            self.indexed_types.push(IndexedType::of::<T>());
        }
        self
    }

    /// Removes the index `name` of `T` from the store as that opens. Its entries are deleted in the
    /// background.
    ///
    /// Until then, a program that lacks the index cannot write `T`. Stop the programs that have it first:
    /// one that goes on using it builds it again. Nothing happens if the store has no such index, or has
    /// just the one that `T` declares.
    pub fn drop_index<T: Storable>(mut self, name: &str) -> Self {
        self.dropped_indexes.push((StoredType::of::<T>(), name.into()));
        self
    }

    /// How many idle transactors stay in memory. The default is 100,000.
    ///
    /// Setting it lifts the default bound on their size. Set [`cache_bytes`](Self::cache_bytes) as
    /// well to have both.
    pub fn cache(mut self, transactors: usize) -> Self {
        self.cache = Some(transactors);
        self
    }

    /// How large the idle transactors in memory may be together, by the size of their JSON. The
    /// default is 256 MiB, unless [`cache`](Self::cache) is set.
    ///
    /// ```
    /// let builder = transactors::Store::builder().cache(1_000_000).cache_bytes(1 << 30);
    /// ```
    pub fn cache_bytes(mut self, bytes: usize) -> Self {
        self.cache_bytes = Some(bytes);
        self
    }

    /// How long to wait for a database that does not answer. The default is 10 seconds.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeout = limit;
        self
    }

    /// How long [`Store::once`] keeps an id and its result. The default is 24 hours.
    pub fn remember(mut self, span: Duration) -> Self {
        self.remember = span;
        self
    }

    #[cfg(feature = "__faults")]
    #[doc(hidden)]
    pub fn __faults(mut self, faults: Arc<dyn backend::faults::Faults>) -> Self {
        self.faults = Some(faults);
        self
    }

    /// Opens the store at `url`. It makes one if there is none, and migrates one of an earlier format.
    ///
    /// | URL | Feature | Store |
    /// | --- | --- | --- |
    /// | `memory:` | `store` | a new one, which is lost when it closes |
    /// | `sqlite:PATH` | `sqlite` | a file, which one `Store` at a time may have open, and which may have the application's tables too |
    /// | `postgres://USER@HOST/DATABASE` | `postgres` | tables that any number of processes share |
    ///
    /// Mail and timers are handled on the current runtime from now on.
    ///
    /// # Errors
    ///
    /// [`Error::Store`] if it cannot be reached, is not a store, is of a newer format, or is open
    /// elsewhere. [`Error::Misuse`] for a bad URL, a feature that is off, a timeout of zero, two
    /// types under one name, or `drop_index` for a type that has not been given.
    pub async fn open(self, url: &str) -> Result<Store> {
        self.check()?;
        let backend = backend::open(url, self.timeout, Role::Service).await?;
        let catalogs =
            join_all(self.indexed_types.iter().map(|of| of.read_catalog(&*backend))).await;
        let core = Arc::new(self.core(backend));
        let mut indexes = Vec::new();
        for (of, catalog) in self.indexed_types.iter().zip(&catalogs) {
            indexes.push(of.prepare(&core, catalog).await);
        }
        let open = Arc::new(OpenStore::new(core.clone(), self.types, indexes, self.remember));
        let store = Store::keeping(open.clone());
        core.backend.host(Box::pin(Writer::new(core.clone()).run()))?;
        for (at, catalog) in catalogs.into_iter().enumerate() {
            let dropped = self.dropped_indexes.iter().filter(|(of, _)| of.id == open.types[at].id);
            IndexedType::start(&open, at, catalog, dropped.map(|(_, name)| name.clone()).collect())
                .await?;
        }
        metric::describe();
        #[cfg(feature = "metrics")]
        background::spawn(super::gauges::Gauges::new(&open));
        if !core.properties.is_in_memory {
            background::spawn(Inbox(core.clone()));
            background::spawn(Requests::new(open.clone(), self.editable_types));
        }
        background::spawn(Dispatcher::new(open, self.recipient_types));
        for index in [&ONCE_BY_EXPIRY, &NOTES_BY_EXPIRY] {
            background::spawn(Expiry(core.clone(), index));
        }
        Ok(store)
    }

    /// A store that has no types, and no task but its writer.
    pub(super) async fn open_as_operator(self, url: &str) -> Result<Store> {
        let core = Arc::new(self.core(backend::open(url, self.timeout, Role::Operator).await?));
        let open = OpenStore::new(core.clone(), Vec::new(), Vec::new(), self.remember);
        let store = Store::keeping(Arc::new(open));
        core.backend.host(Box::pin(Writer::new(core.clone()).run()))?;
        Ok(store)
    }

    fn settings(&self) -> Settings {
        let default_bytes = if self.cache.is_some() { usize::MAX } else { CACHE_BYTES };
        Settings {
            cache_rows: self.cache.unwrap_or(CACHE_ROWS),
            cache_bytes: self.cache_bytes.unwrap_or(default_bytes),
            timeout: self.timeout,
        }
    }

    fn check(&self) -> Result<()> {
        if self.timeout.is_zero() {
            return Err(Error::misuse("a store needs a timeout longer than zero"));
        }
        for (at, one) in self.types.iter().enumerate() {
            if let Some(other) = self.types[..at].iter().find(|other| other.name == one.name) {
                return Err(Error::misuse(format_args!(
                    "two types are stored under the name `{}`: `{}` and `{}`",
                    one.name, other.rust_name, one.rust_name
                )));
            }
        }
        let is_given = |of: &StoredType| self.types.iter().any(|known| known.id == of.id);
        match self.dropped_indexes.iter().find(|(of, _)| !is_given(of)) {
            Some((StoredType { rust_name, .. }, _)) => Err(Error::misuse(format_args!(
                "`drop_index` needs its type. Add `.with::<{rust_name}>()` to the builder"
            ))),
            None => Ok(()),
        }
    }

    /// Gives a backend its clock and cache, and a test's faults.
    fn core(&self, backend: Arc<dyn Backend>) -> Core {
        let clock = Clock::new(backend.properties().is_in_memory);
        #[cfg(feature = "__faults")]
        if let Some(faults) = &self.faults {
            let faulty = Arc::new(backend::faults::Faulty::new(backend, faults.clone()));
            let mut core = Core::new(faulty, clock.with_faults(faults.clone()), self.settings());
            core.ranges.allows_phantoms = faults.skipped() == Some(backend::faults::Check::Ranges);
            return core;
        }
        Core::new(backend, clock, self.settings())
    }
}

impl fmt::Debug for StoreBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let types: Vec<_> = self.types.iter().map(|known| &known.name).collect();
        f.debug_struct("StoreBuilder")
            .field("types", &types)
            .field("cache", &self.cache)
            .field("cache_bytes", &self.cache_bytes)
            .field("timeout", &self.timeout)
            .field("remember", &self.remember)
            .finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_holds_256_mib_unless_the_program_sets_either_bound() {
        let bounds = |builder: StoreBuilder| {
            let Settings { cache_rows, cache_bytes, .. } = builder.settings();
            (cache_rows, cache_bytes)
        };
        assert_eq!(bounds(Store::builder()), (100_000, 256 * 1024 * 1024));
        assert_eq!(bounds(Store::builder().cache(7)), (7, usize::MAX));
        assert_eq!(bounds(Store::builder().cache_bytes(9)), (100_000, 9));
        assert_eq!(bounds(Store::builder().cache_bytes(9).cache(7)), (7, 9));
    }
}
