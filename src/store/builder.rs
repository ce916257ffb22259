//! Opening a store.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::core::{Core, Settings};
use super::mail::Dispatcher;
use super::stored::Kind;
use super::writer::Writer;
use super::{Store, Stored};
use crate::backend::{self, Backend};
use crate::{Error, Result, chore};

/// The types that a [`Store`] is to hold, and its settings.
#[derive(Clone)]
#[must_use = "a builder does nothing until it opens a store"]
pub struct StoreBuilder {
    kinds: Vec<Kind>,
    settings: Settings,
    #[cfg(feature = "__faults")]
    faults: Option<Arc<dyn backend::faults::Faults>>,
}

impl StoreBuilder {
    pub(super) fn new() -> Self {
        let (timeout, remember) = (Duration::from_secs(10), Duration::from_secs(24 * 3600));
        Self {
            kinds: Vec::new(),
            settings: Settings { cache: 100_000, timeout, remember },
            #[cfg(feature = "__faults")]
            faults: None,
        }
    }

    /// Lets this process use `T`, and has it handle the mail and timers of that type.
    pub fn with<T: Stored>(mut self) -> Self {
        let kind = Kind::of::<T>();
        if self.kinds.iter().all(|known| known.id != kind.id) {
            self.kinds.push(kind);
        }
        self
    }

    /// How many idle transactors stay in memory. The default is 100,000.
    pub fn cache(mut self, transactors: usize) -> Self {
        self.settings.cache = transactors;
        self
    }

    /// How long to wait for a database that does not answer. The default is 10 seconds.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.settings.timeout = limit;
        self
    }

    /// How long [`Store::once`] keeps an id and its result. The default is 24 hours.
    pub fn remember(mut self, span: Duration) -> Self {
        self.settings.remember = span;
        self
    }

    #[cfg(feature = "__faults")]
    #[doc(hidden)]
    pub fn __faults(mut self, faults: Arc<dyn backend::faults::Faults>) -> Self {
        self.faults = Some(faults);
        self
    }

    /// Opens the store at `url`, and makes it if there is none.
    ///
    /// | URL | Feature | Store |
    /// | --- | --- | --- |
    /// | `memory:` | `store` | a new one, which is lost when it closes |
    /// | `sqlite:PATH` | `sqlite` | a file, which one `Store` at a time may have open |
    /// | `postgres://USER@HOST/DATABASE` | `postgres` | tables that any number of processes share |
    ///
    /// Mail and timers are handled on the current runtime from now on.
    ///
    /// # Errors
    ///
    /// [`Error::Store`] if it cannot be reached, is not a store, is of a newer format, or is open
    /// elsewhere. [`Error::Misuse`] for a bad URL, a feature that is off, a timeout of zero, or two
    /// types under one name.
    pub async fn open(self, url: &str) -> Result<Store> {
        self.check()?;
        let backend = self.wrap(backend::open(url, self.settings.timeout).await?);
        let core = Core::new(backend, self.kinds, self.settings);
        let store = Store::keeping(core.clone());
        core.backend.host(Box::pin(Writer::new(core.clone()).run()))?;
        chore::spawn(Dispatcher(core));
        Ok(store)
    }

    fn check(&self) -> Result<()> {
        if self.settings.timeout.is_zero() {
            return Err(Error::misuse("a store needs a timeout longer than zero"));
        }
        for (at, kind) in self.kinds.iter().enumerate() {
            if let Some(other) = self.kinds[..at].iter().find(|other| other.name == kind.name) {
                return Err(Error::misuse(format_args!(
                    "two types are stored under the name `{}`: `{}` and `{}`",
                    kind.name, other.type_name, kind.type_name
                )));
            }
        }
        Ok(())
    }

    fn wrap(&self, backend: Arc<dyn Backend>) -> Arc<dyn Backend> {
        #[cfg(feature = "__faults")]
        if let Some(faults) = &self.faults {
            return Arc::new(backend::faults::Faulty(backend, faults.clone()));
        }
        backend
    }
}

impl fmt::Debug for StoreBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let types: Vec<_> = self.kinds.iter().map(|kind| &kind.name).collect();
        f.debug_struct("StoreBuilder")
            .field("types", &types)
            .field("settings", &self.settings)
            .finish()
    }
}
