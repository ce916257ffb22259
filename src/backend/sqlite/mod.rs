//! The `sqlite:` store. One thread writes, one reads small rows, and one large ones. So a load waits
//! neither for a sync nor for a large row.

mod error;
mod file;
mod linger;
mod migrations;
mod read;
mod reader;
mod scripts;
mod statements;
mod url;
mod write;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, join, ready};
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use rusqlite::OpenFlags;
use tokio::sync::oneshot;

use self::error::from_driver;
use self::file::Writer;
use self::reader::Reader;
use self::url::Location;
use super::export::Exporter;
use super::sql::spawn_thread;
use super::{
    Answer, Backend, Batch, Contents, Failure, Found, Group, Page, Properties, Role, Scan, Size,
    Tally,
};
use crate::block::block_on;
use crate::table::RowKey;
use crate::{Error, Result};

/// A transaction costs more than a small read does.
const SMALL_READS_AT_ONCE: usize = 64;

pub(super) struct Sqlite {
    path: PathBuf,
    timeout: Duration,
    properties: Properties,
    /// `None` once it has closed.
    writer: Arc<Mutex<Option<Writer>>>,
    small: Reader,
    large: Reader,
}

/// Runs `work` on a thread of its own.
fn aside<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Answer<T> {
    let (answer, answered) = oneshot::channel();
    let spawned = spawn_thread("transactors-sqlite", move || drop(answer.send(work())));
    Box::pin(async move {
        spawned?;
        answered.await.unwrap_or(Err(Error::Closed))
    })
}

impl Sqlite {
    pub(super) async fn open(location: &str, timeout: Duration, role: Role) -> Result<Self> {
        let location = location.to_owned();
        aside(move || {
            let location = Location::parse(&location)?;
            let writer = match role {
                Role::Service => Writer::open(&location, timeout),
                Role::Operator => Writer::visit(&location, timeout),
            };
            let opened = writer.and_then(|writer| Self::start(writer, timeout));
            opened.map_err(|error| error.context(format_args!("cannot open {:?}", location.path)))
        })
        .await
    }

    fn start(writer: Writer, timeout: Duration) -> Result<Self> {
        let last_id = read::last_id(&writer.connection).map_err(from_driver)?;
        let crashed_at = writer.follows_crash().then_some(last_id);
        let properties = Properties { crashed_at, ..Properties::default() };
        let (path, writer) = (writer.path.clone(), Arc::new(Mutex::new(Some(writer))));
        let (file, shared) = (path.clone(), writer.clone());
        let shorten_log = move || {
            // A writer that is busy shortens the log itself.
            if file::has_long_log(&file)
                && let Some(Some(writer)) = shared.try_lock().as_deref()
            {
                writer.truncate_log();
            }
        };
        let small = Reader::start(path.clone(), timeout, SMALL_READS_AT_ONCE, None)?;
        let large = Reader::start(path.clone(), timeout, 1, Some(Box::new(shorten_log)))?;
        Ok(Self { path, timeout, properties, writer, small, large })
    }
}

impl Backend for Sqlite {
    fn properties(&self) -> Properties {
        self.properties
    }

    fn get(&self, key: RowKey, size: Size) -> Answer<Option<Found>> {
        let reader = if size == Size::Small { &self.small } else { &self.large };
        reader.read(move |db| read::get(db, &key, size))
    }

    fn scan(&self, scan: Scan) -> Answer<Page> {
        self.small.read(move |db| read::scan(db, &scan))
    }

    fn tally(&self, tallies: Vec<Tally>) -> Answer<Vec<Vec<Group>>> {
        let (path, timeout) = (self.path.clone(), self.timeout);
        aside(move || {
            let db = file::connect(&path, OpenFlags::empty(), timeout)?;
            tallies.iter().map(|tally| read::tally(&db, tally).map_err(from_driver)).collect()
        })
    }

    fn host(&self, writer: BoxFuture<'static, ()>) -> Result<()> {
        spawn_thread("transactors-writer", || block_on(linger::lingering(writer)))
    }

    fn commit<'a>(&'a self, batch: &'a Batch) -> BoxFuture<'a, Result<(), Failure>> {
        let written = match &*self.writer.lock() {
            Some(writer) => write::write(&writer.connection, batch),
            None => Err(Failure::Refused(Error::Closed)),
        };
        ready(written).boxed()
    }

    fn close(&self) -> Answer<()> {
        let (readers, writer) = (join(self.small.close(), self.large.close()), self.writer.clone());
        // The last connection to close moves the log into the file, which may take a while.
        aside(move || {
            block_on(readers);
            drop(writer.lock().take());
            Ok(())
        })
    }

    fn export(&self) -> Contents {
        let ((mut exporter, contents), path, timeout) =
            (Exporter::new(), self.path.clone(), self.timeout);
        let spawned = spawn_thread("transactors-sqlite", move || {
            let connection = file::connect(&path, OpenFlags::empty(), timeout);
            let outcome = connection.and_then(|db| block_on(read::export(&db, &mut exporter)));
            block_on(exporter.finish(outcome));
        });
        spawned.map_or_else(|error| stream::iter([Err(error)]).boxed(), |()| contents)
    }

    fn import(&self, contents: Contents) -> Answer<()> {
        let writer = self.writer.clone();
        aside(move || {
            let writer = writer.lock();
            block_on(write::import(&writer.as_ref().ok_or(Error::Closed)?.connection, contents))
        })
    }
}
