//! A thread that reads, on a connection of its own.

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

type Read = Box<dyn FnOnce(Result<&Connection>) + Send>;

enum Job {
    Read(Read),
    /// Is dropped once the connection has closed.
    Close(oneshot::Sender<()>),
}

impl Reader {
    /// The thread connects at its first read. It also runs `upkeep`, if there is one, every second.
    pub(super) fn start(
        path: PathBuf,
        timeout: Duration,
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
                let Ok(Job::Read(read)) = job else {
                    break job.ok().and_then(Job::into_closing);
                };
                let opened = connection.take().map(Ok);
                let opened = opened.unwrap_or_else(|| connect(&path, OpenFlags::empty(), timeout));
                read(opened.map(|opened| &*connection.insert(opened)));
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
            if !answer.is_closed() {
                let _ = answer.send(connection.and_then(|db| read(db).map_err(from_driver)));
            }
        })));
        answered.map(|answer| answer.unwrap_or(Err(Error::Closed))).boxed()
    }

    pub(super) fn close(&self) -> impl Future<Output = ()> + use<> {
        let (closing, closed) = oneshot::channel();
        let _ = self.0.send(Job::Close(closing));
        closed.map(drop)
    }
}

impl Job {
    fn into_closing(self) -> Option<oneshot::Sender<()>> {
        if let Self::Close(closing) = self { Some(closing) } else { None }
    }
}
