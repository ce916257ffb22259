//! The databases, behind one trait. They hold ordered tables, and know nothing of blocks or features.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`mod@format`] | the tables |
//! | [`batch`], [`page`], [`tally`], [`export`] | what is written, read, counted and copied |
//! | [`memory`], `sqlite`, `postgres` | the three databases, of which [`mod@open`] chooses one |
//! | `sql` | what the last two share |

mod batch;
mod export;
#[cfg(feature = "__faults")]
pub mod faults;
pub(crate) mod format;
mod memory;
mod open;
mod page;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
mod sql;
#[cfg(feature = "sqlite")]
mod sqlite;
mod tally;

use futures::FutureExt;
use futures::future::{BoxFuture, ready};

pub(crate) use self::batch::{Batch, Notice, Script};
pub(crate) use self::export::{Contents, Portion};
pub(crate) use self::open::open;
pub(crate) use self::page::{Direction, Found, Page, Scan, Size};
pub(crate) use self::tally::{Filter, Group, Rank, Tally};
use crate::table::RowKey;
use crate::{Error, Result};

pub(crate) type Answer<T> = BoxFuture<'static, Result<T>>;

/// Who opens a store.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// It makes or migrates the store, and has a SQLite one to itself.
    Service,
    /// It does none of that. So it may write only rows that no service caches, or knows to be absent.
    Operator,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Properties {
    /// Other processes may write to it.
    pub(crate) is_shared: bool,
    /// It waits for no other thread, so a paused clock can be followed.
    pub(crate) is_in_memory: bool,
    /// If its one process died before it was opened: the last id that had been given out.
    pub(crate) crashed_at: Option<i64>,
}

pub(crate) enum Failure {
    /// Nothing was written.
    Refused(Error),
    InDoubt(Error),
    /// Nothing was written, since another process has changed something that the batch has read.
    Conflict,
    /// Nothing was written, since a statement of the script with this origin has failed.
    Script(usize, Error),
    /// The same, but the statement has only waited too long, as for another connection's lock.
    Busy(usize, Error),
}

/// Other processes leave some work alone until this is dropped. Safety never rests on that.
#[derive(Default)]
pub(crate) struct Lease {
    /// The process that last had it has stopped renewing it, and so has probably died.
    pub(crate) is_taken_over: bool,
    _release: Option<Box<dyn Send + Sync>>,
}

/// A read sees every commit that had returned when it began, and every one that `notices` had told of.
pub(crate) trait Backend: Send + Sync {
    fn properties(&self) -> Properties;

    fn get(&self, key: RowKey, size: Size) -> Answer<Option<Found>>;

    fn scan(&self, scan: Scan) -> Answer<Page>;

    /// The groups of each. It may take long, and holds up nothing else.
    fn tally(&self, tallies: Vec<Tally>) -> Answer<Vec<Vec<Group>>>;

    /// Runs the store's writer, which alone calls `commit`, `close` and the methods for a shared
    /// store but `lease`. So those may block, if it has a thread to itself.
    fn host(&self, writer: BoxFuture<'static, ()>) -> Result<()>;

    /// In one transaction, which is durable when this returns.
    fn commit<'a>(&'a self, batch: &'a Batch) -> BoxFuture<'a, Result<(), Failure>>;

    fn close(&self) -> Answer<()>;

    /// All rows, from one snapshot.
    fn export(&self) -> Contents;

    /// In one transaction, and only if it is empty. It takes the place of `host`.
    fn import(&self, contents: Contents) -> Answer<()>;

    /// For a shared store: learns of all that other processes have committed, once that is durable.
    fn catch_up(&self) -> Answer<()> {
        ready(Ok(())).boxed()
    }

    /// For a shared store: learns of all that other processes have committed, and keeps them from
    /// committing more until the next `commit` or `catch_up` has returned.
    fn lock(&self) -> Answer<()> {
        ready(Ok(())).boxed()
    }

    /// For a shared store: takes what it has learnt of other processes' commits. The writer must act
    /// on that before it commits again, since the next batch is validated only against later ones.
    fn notices(&self) -> Vec<Notice> {
        Vec::new()
    }

    /// `None` if another process has the lease of this name.
    fn lease(&self, _name: &RowKey) -> Answer<Option<Lease>> {
        ready(Ok(Some(Lease::default()))).boxed()
    }
}
