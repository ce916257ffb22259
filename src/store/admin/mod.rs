//! Looking into a store and mending it, without its types and while services have it open.
//!
//! The command `transactors` is built on [`Admin`]. A service asks its own [`Store`] for a [`Status`].
//! `docs/operating.md` in the package is the runbook.

mod changes;
mod listings;

use futures::Stream;

pub use self::changes::{Outcome, Pending};
pub use self::listings::{Item, Letter, State, Timer};
use super::core::Core;
pub use super::status::{
    Backlog, BacklogKind, ErrorCount, IndexStage, IndexStatus, Recipient, Status, TypeStatus,
};
use super::{Store, StoredLetter};
use crate::Result;
use crate::backend::Tally;
use crate::backend::format::TABLES;

/// An operator's connection to a store.
///
/// It reads the tables directly. A change is a *request*, which a service that has the type checks
/// and applies as a block, so that caches, indexes and watchers stay right. A request waits in the
/// store until then, and is applied once.
///
/// Each method may give the errors of the store, and gives [`Error::Misuse`](crate::Error::Misuse)
/// inside a block. A stream ends after an error, and is no snapshot.
///
/// ```no_run
/// use std::time::Duration;
/// use transactors::admin::{Admin, Outcome};
///
/// # async fn example() -> transactors::Result<()> {
/// let admin = Admin::open("sqlite:ledger.db").await?;
/// let request = admin.put("account", "ann", r#"{"balance": 5}"#, None).await?;
/// assert_eq!(request.outcome(Duration::from_secs(5)).await?, Outcome::Applied);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Admin {
    store: Store,
}

impl Admin {
    /// Opens the store at `url`, which must exist and have this release's format.
    ///
    /// # Errors
    ///
    /// Those of [`StoreBuilder::open`](super::StoreBuilder::open).
    /// [`Setup`](crate::StoreErrorKind::Setup) if there is no store, or one that has yet to be migrated.
    pub async fn open(url: &str) -> Result<Self> {
        Ok(Self { store: Store::builder().open_as_operator(url).await? })
    }

    /// As [`Store::status`].
    pub async fn status(&self) -> Result<Status> {
        self.store.status().await
    }

    /// As [`Store::dead_letters`].
    pub fn dead_letters(&self) -> impl Stream<Item = Result<StoredLetter>> + Send + Unpin + use<> {
        self.store.dead_letters()
    }

    /// As [`Store::copy_to`]. `progress` is told how many rows have been read, and of about how many.
    pub async fn copy_to(
        &self,
        url: &str,
        mut progress: impl FnMut(u64, u64) + Send + 'static,
    ) -> Result<()> {
        let counts = self.core().tally(TABLES.map(|table| Tally::new(table, &[]))).await?;
        let (total, mut read): (u64, _) = (counts.iter().flatten().map(|all| all.count).sum(), 0);
        let report = move |rows| {
            read += rows as u64;
            progress(read, total.max(read));
        };
        self.store.copy(url, report).await
    }

    /// Frees the file or the connections, as dropping the last clone does in the background.
    pub async fn close(self) -> Result<()> {
        self.store.close().await
    }

    fn core(&self) -> &std::sync::Arc<Core> {
        &self.store.open.core
    }
}
