//! A thread that reads, on a connection of its own.

use std::iter::once;
use std::path::PathBuf;
use std::time::Duration;

use crossbeam_channel::{Sender, select, tick};
use futures::FutureExt;
use rusqlite::{Connection, OpenFlags};
use tokio::sync::oneshot;

use super::error::from_driver;
use super::file::connect;
use crate::backend::Answer;
use crate::backend::sql::spawn_thread;
use crate::{Error, Result};

const UPKEEP_PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Reader(Sender<Job>);

/// Returns what sends its answer.
type Read = Box<dyn FnOnce(Result<&Connection>) -> Box<dyn FnOnce()> + Send>;

enum Job {
    Read(Read),
    /// Is dropped once the connection has closed.
    Close(oneshot::Sender<()>),
}

impl Reader {
    /// The thread connects at its first read. It also runs `upkeep`, if there is one, every second.
    /// Up to `reads_at_once` reads that are waiting share a transaction.
    pub(super) fn start(
        path: PathBuf,
        timeout: Duration,
        reads_at_once: usize,
        upkeep: Option<Box<dyn Fn() + Send>>,
    ) -> Result<Self> {
        let (jobs, queue) = crossbeam_channel::unbounded();
        spawn_thread("transactors-reader", move || {
            let (mut connection, ticks) = (None, tick(UPKEEP_PERIOD));
            let _closing = loop {
                let job = match &upkeep {
                    None => queue.recv(),
                    Some(upkeep) => select! {
                        recv(queue) -> job => job,
                        recv(ticks) -> _ => { upkeep(); continue }
                    },
                };
                let Ok(job) = job else { break None };
                // All are taken before the transaction begins, so each sees what was committed before it.
                let (mut reads, mut closing) = (Vec::new(), None);
                for job in once(job).chain(queue.try_iter()).take(reads_at_once) {
                    match job {
                        Job::Read(read) => reads.push(read),
                        Job::Close(sender) => {
                            closing = Some(sender);
                            break;
                        }
                    }
                }
                if !reads.is_empty() {
                    let opened = connection.take().map(Ok);
                    let opened =
                        opened.unwrap_or_else(|| connect(&path, OpenFlags::empty(), timeout));
                    read_together(opened.map(|opened| &*connection.insert(opened)), reads);
                }
                if closing.is_some() {
                    break closing;
                }
            };
            drop((queue, connection, upkeep));
        })?;
        Ok(Self(jobs))
    }

    pub(super) fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Answer<T> {
        let (answer, answered) = oneshot::channel();
        let _ = self.0.send(Job::Read(Box::new(move |connection| {
            if answer.is_closed() {
                return Box::new(|| ());
            }
            let result = connection.and_then(|db| read(db).map_err(from_driver));
            Box::new(move || drop(answer.send(result)))
        })));
        answered.map(|answer| answer.unwrap_or(Err(Error::Closed))).boxed()
    }

    pub(super) fn close(&self) -> impl Future<Output = ()> + use<> {
        let (closing, closed) = oneshot::channel();
        let _ = self.0.send(Job::Close(closing));
        closed.map(drop)
    }
}

/// The answers go out together, so that a task that waits for many is woken once.
fn read_together(connection: Result<&Connection>, reads: Vec<Read>) {
    let shared = connection.as_ref().ok().filter(|_| reads.len() > 1);
    // If it cannot begin, each read has a transaction of its own.
    let transaction = shared.map(|db| db.unchecked_transaction());
    let answers = Vec::from_iter(reads.into_iter().map(|read| read(connection.clone())));
    drop(transaction);
    answers.into_iter().for_each(|send| send());
}
