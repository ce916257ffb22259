//! The databases, behind one trait. They know rows, and nothing of blocks.

mod batch;
#[cfg(feature = "__faults")]
pub mod faults;
mod memory;
#[cfg(feature = "postgres")]
mod postgres;
mod rows;
#[cfg(feature = "sqlite")]
mod sqlite;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod transfer;

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, ready};
use futures::stream::BoxStream;

pub(crate) use self::batch::{Batch, Notice, RowId};
pub(crate) use self::rows::*;
use crate::change::{Address, Id, Remembered, State, Text, Time};
use crate::{Error, Result};

/// The format of the tables.
#[cfg(any(feature = "sqlite", feature = "postgres"))]
const FORMAT: i64 = 1;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
const IS_USED: &str = "SELECT EXISTS (SELECT 1 FROM transactors_states) \
    OR EXISTS (SELECT 1 FROM transactors_mail) OR EXISTS (SELECT 1 FROM transactors_timers) \
    OR EXISTS (SELECT 1 FROM transactors_dead_letters) OR EXISTS (SELECT 1 FROM transactors_once) \
    OR EXISTS (SELECT 1 FROM transactors_outbox)";
/// So many expired results are deleted by one batch.
const FORGOTTEN_AT_ONCE: usize = 1000;

pub(crate) type Answer<T> = BoxFuture<'static, Result<T>>;
/// All that a store holds, as rows to insert.
pub(crate) type Contents = BoxStream<'static, Result<Batch>>;
/// Other processes leave something alone until this is dropped. Safety never rests on that.
pub(crate) type Lease = Option<Box<dyn Send + Sync>>;

#[cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "not every store can fail so"))]
pub(crate) enum Failure {
    /// Nothing was written.
    Refused(Error),
    InDoubt(Error),
    /// Nothing was written, because another process has written first. Catch up, and try again.
    Overtaken,
}

/// What other processes have written.
#[derive(Default)]
pub(crate) struct News {
    pub(crate) notices: Vec<Notice>,
    pub(crate) last_id: Id,
}

/// A read sees every write that had returned when it began.
pub(crate) trait Backend: Send + Sync {
    /// Runs the store's writer, from which alone `write`, `catch_up` and `close` are called. So
    /// those may block, if it has a thread to itself.
    fn host(&self, writer: BoxFuture<'static, ()>) -> Result<()>;

    /// The last id that had been given out when it was opened.
    fn last_id(&self) -> Id;

    /// In one transaction, which is synced when this returns.
    fn write<'a>(&'a self, batch: &'a Batch) -> BoxFuture<'a, Result<(), Failure>>;

    fn close(&self) -> Answer<()>;

    fn state(&self, of: Address) -> Answer<Option<State>>;

    /// The id of the timer's setting.
    fn timer(&self, of: Address, name: Text) -> Answer<Option<Id>>;

    fn result(&self, id: Text) -> Answer<Option<Remembered>>;

    fn first_expiry(&self) -> Answer<Option<Time>>;

    /// In the order of their bytes.
    fn keys(&self, from: Address, limit: usize) -> Answer<Vec<Text>>;

    /// The same for those who have mail.
    fn recipients(&self, from: Address, limit: usize) -> Answer<Vec<Text>>;

    fn post(&self, to: Address, after: (Id, Turn), limit: usize) -> Answer<Post>;

    /// Whose timers come next.
    fn schedule(&self, after: Turn, limit: usize) -> Answer<Vec<(Turn, Address)>>;

    fn dead_letters(&self, after: Id, limit: usize) -> Answer<Page<Dead>>;

    /// The items that are due, and that nobody is delivering.
    fn items(&self, outbox: Text, wanted: Wanted) -> Answer<Items>;

    /// From one snapshot.
    fn export(&self) -> Contents;

    /// In one transaction, and only if it is empty. It takes the place of `host`.
    fn import(&self, contents: Contents) -> Answer<()>;

    /// Whether it waits for no other thread, so that a paused clock can be followed.
    fn is_in_memory(&self) -> bool {
        false
    }

    /// Whether other processes may write to it. The rest is only for a store where they may.
    fn is_shared(&self) -> bool {
        false
    }

    /// With `lock`, no other process writes until the next `write` has returned.
    fn catch_up(&self, _lock: bool) -> Answer<News> {
        ready(Ok(News::default())).boxed()
    }

    /// `None` if another process is handling the transactor's mail and timers.
    fn claim(&self, _post: Address) -> Answer<Option<Lease>> {
        ready(Ok(Some(None))).boxed()
    }
}

/// No error shows the URL, which may hold a password.
pub(crate) async fn open(url: &str, timeout: Duration) -> Result<Arc<dyn Backend>> {
    let _ = timeout;
    match url.split_once(':') {
        Some(("memory", "")) => Ok(Arc::new(memory::Memory::default())),
        #[cfg(feature = "sqlite")]
        Some(("sqlite", path)) => Ok(Arc::new(sqlite::Sqlite::open(path, timeout).await?)),
        #[cfg(not(feature = "sqlite"))]
        Some(("sqlite", _)) => Err(lacks_feature("sqlite")),
        #[cfg(feature = "postgres")]
        Some(("postgres" | "postgresql", _)) => {
            Ok(Arc::new(postgres::Postgres::open(url, timeout).await?))
        }
        #[cfg(not(feature = "postgres"))]
        Some(("postgres" | "postgresql", _)) => Err(lacks_feature("postgres")),
        _ => Err(Error::misuse(
            "a store's URL is `memory:`, `sqlite:PATH` or `postgres://USER@HOST/DATABASE`",
        )),
    }
}

#[cfg(not(all(feature = "sqlite", feature = "postgres")))]
fn lacks_feature(name: &str) -> Error {
    Error::misuse(format_args!("this URL needs the `{name}` feature of the `transactors` crate"))
}

fn not_empty() -> Error {
    Error::unavailable("the store to copy to is not empty")
}

/// Refuses a format that this release does not know.
#[cfg(any(feature = "sqlite", feature = "postgres"))]
fn check_format(format: i64) -> Result<(), String> {
    match format {
        FORMAT => Ok(()),
        ..FORMAT => Err(format!("it is not a store: its format version is {format}")),
        _ => Err(format!(
            "it is a newer store, of format version {format}, and this release knows up to {FORMAT}"
        )),
    }
}

#[cfg(any(feature = "sqlite", feature = "postgres"))]
fn spawn_thread(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let spawned = std::thread::Builder::new().name(name.into()).spawn(work);
    spawned
        .map(drop)
        .map_err(|error| Error::unavailable(format_args!("cannot start a thread: {error}")))
}
