//! The `sqlite:` store. One thread writes and another reads, so that a load waits for no sync.

mod file;
mod linger;
mod read;
mod write;

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Sender;
use futures::future::{BoxFuture, ready};
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags};
use tokio::sync::oneshot;

use super::transfer::Exporter;
use super::{
    Answer, Backend, Batch, Contents, Dead, Failure, Items, Page, Post, Turn, Wanted, spawn_thread,
};
use crate::block::block_on;
use crate::change::{Address, Id, Remembered, State, Text, Time};
use crate::{Error, Result};

pub(super) struct Sqlite {
    path: PathBuf,
    timeout: Duration,
    last_id: Id,
    writer: Arc<Mutex<Option<Writer>>>,
    jobs: Sender<Job>,
}

struct Writer {
    connection: Connection,
    /// Last, so that the file is closed when the next `Store` gets it.
    _lock: File,
}

enum Job {
    Read(Box<dyn FnOnce(&Connection) + Send>),
    /// Is dropped once the file is free.
    Close(oneshot::Sender<()>),
}

fn failed(error: rusqlite::Error) -> Error {
    Error::unavailable(format_args!("SQLite: {error}"))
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
    pub(super) async fn open(path: &str, timeout: Duration) -> Result<Self> {
        let path = PathBuf::from(path.strip_prefix("//").unwrap_or(path));
        if path.as_os_str().is_empty() || path.as_os_str() == ":memory:" {
            let why = "`sqlite:` needs the path of a file. For a store without one, use `memory:`";
            return Err(Error::misuse(why));
        }
        aside(move || {
            let refused = |why| Error::unavailable(format_args!("cannot open {path:?}: {why}"));
            Self::start(file::open(&path, timeout).map_err(refused)?, timeout)
        })
        .await
    }

    fn start(opened: file::Opened, timeout: Duration) -> Result<Self> {
        let file::Opened { path, writer, reader, last_id, lock } = opened;
        let writer = Arc::new(Mutex::new(Some(Writer { connection: writer, _lock: lock })));
        let ((jobs, queue), to_close) = (crossbeam_channel::unbounded(), writer.clone());
        spawn_thread("transactors-reader", move || {
            let _closing = loop {
                match queue.recv() {
                    Ok(Job::Read(read)) => read(&reader),
                    Ok(Job::Close(closing)) => break Some(closing),
                    Err(_) => break None,
                }
            };
            drop((queue, reader));
            drop(to_close.lock().take());
        })?;
        Ok(Self { path, timeout, last_id, writer, jobs })
    }

    fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Answer<T> {
        let (answer, answered) = oneshot::channel();
        let _ = self.jobs.send(Job::Read(Box::new(move |connection| {
            if !answer.is_closed() {
                let _ = answer.send(read(connection).map_err(failed));
            }
        })));
        answered.map(|answer| answer.unwrap_or(Err(Error::Closed))).boxed()
    }
}

impl Backend for Sqlite {
    fn host(&self, writer: BoxFuture<'static, ()>) -> Result<()> {
        spawn_thread("transactors-writer", || block_on(linger::lingering(writer)))
    }

    fn last_id(&self) -> Id {
        self.last_id
    }

    fn write<'a>(&'a self, batch: &'a Batch) -> BoxFuture<'a, Result<(), Failure>> {
        let written = match &*self.writer.lock() {
            Some(writer) => write::write(&writer.connection, batch),
            None => Err(Failure::Refused(Error::Closed)),
        };
        ready(written).boxed()
    }

    fn close(&self) -> Answer<()> {
        let (closing, closed) = oneshot::channel();
        let _ = self.jobs.send(Job::Close(closing));
        closed.map(|_| Ok(())).boxed()
    }

    fn state(&self, of: Address) -> Answer<Option<State>> {
        self.read(move |db| read::state(db, &of))
    }

    fn timer(&self, of: Address, name: Text) -> Answer<Option<Id>> {
        self.read(move |db| read::timer(db, &of, &name))
    }

    fn result(&self, id: Text) -> Answer<Option<Remembered>> {
        self.read(move |db| read::result(db, &id))
    }

    fn first_expiry(&self) -> Answer<Option<Time>> {
        self.read(read::first_expiry)
    }

    fn keys(&self, from: Address, limit: usize) -> Answer<Vec<Text>> {
        self.read(move |db| read::keys(db, &from, limit))
    }

    fn recipients(&self, from: Address, limit: usize) -> Answer<Vec<Text>> {
        self.read(move |db| read::recipients(db, &from, limit))
    }

    fn post(&self, to: Address, after: (Id, Turn), limit: usize) -> Answer<Post> {
        self.read(move |db| read::post(db, &to, after, limit))
    }

    fn schedule(&self, after: Turn, limit: usize) -> Answer<Vec<(Turn, Address)>> {
        self.read(move |db| read::schedule(db, after, limit))
    }

    fn dead_letters(&self, after: Id, limit: usize) -> Answer<Page<Dead>> {
        self.read(move |db| read::dead_letters(db, after, limit))
    }

    fn items(&self, outbox: Text, wanted: Wanted) -> Answer<Items> {
        self.read(move |db| read::items(db, &outbox, &wanted))
    }

    fn export(&self) -> Contents {
        let ((mut exporter, contents), path, timeout) =
            (Exporter::new(), self.path.clone(), self.timeout);
        let spawned = spawn_thread("transactors-sqlite", move || {
            let connection = file::connect(&path, OpenFlags::empty(), timeout).map_err(failed);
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
