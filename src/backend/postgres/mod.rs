//! The `postgres://` store, which any number of processes may share.
//!
//! It has a thread with a runtime of its own. One connection writes, one reads, and a third is made
//! if there are large rows to read.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`connect`], [`link`], [`pipeline`] | connections, and transactions in one round trip |
//! | [`error`], [`values`] | between the driver's types and ours |
//! | [`migrations`], [`routines`] | the tables and functions on the server |
//! | [`commit_log`], [`writes`], [`history`] | committing, and why that is safe |
//! | [`scripts`], [`parameter`] | the application's SQL in a commit |
//! | [`reader`], [`leases`], [`tally`], [`copy`] | the rest |

mod commit_log;
mod connect;
mod copy;
mod error;
mod history;
mod leases;
mod link;
mod migrations;
mod parameter;
mod pipeline;
mod reader;
mod routines;
mod scripts;
mod tally;
mod values;
mod writes;

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio::time::Instant;

use self::commit_log::CommitLog;
use self::connect::Connector;
use self::history::KnownHistory;
use self::leases::Leases;
use self::link::{Link, Server, is_interruption, pause_before, until};
use self::reader::Reader;
use super::export::Exporter;
use super::sql::spawn_thread;
use super::{
    Answer, Backend, Batch, Contents, Failure, Found, Group, Lease, Notice, Page, Properties, Role,
    Scan, Size, Tally,
};
use crate::table::RowKey;
use crate::util::timer;
use crate::{Error, Result};

/// No setting of the server's takes more, and it keeps sums of times from overflowing.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
/// How long closing waits to give up its leases.
const RELEASE_TIMEOUT: Duration = Duration::from_millis(200);

pub(super) struct Postgres {
    runtime: Handle,
    server: Arc<Server>,
    history: Arc<KnownHistory>,
    log: Arc<CommitLog>,
    leases: Arc<Leases>,
    small: Reader,
    large: Reader,
    /// Taking it ends the runtime, and with that the connections.
    running: Mutex<Option<oneshot::Sender<()>>>,
}

impl Postgres {
    pub(super) async fn open(url: &str, timeout: Duration, role: Role) -> Result<Self> {
        let ((answer, answered), url) = (oneshot::channel(), url.to_owned());
        spawn_thread("transactors-postgres", move || {
            let runtime = match Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => runtime,
                Err(error) => return drop(answer.send(Err(Error::unavailable(error)))),
            };
            runtime.block_on(async {
                let (running, ended) = oneshot::channel();
                let timeout = timeout.min(LONGEST_TIMEOUT);
                let _ = answer.send(Self::start(&url, timeout, role, running).await);
                let _ = ended.await;
            });
            runtime.shutdown_background();
        })?;
        let opened = answered.await.unwrap_or(Err(Error::Closed));
        opened.map_err(|error| error.context("cannot open the PostgreSQL store"))
    }

    async fn start(
        url: &str,
        timeout: Duration,
        role: Role,
        running: oneshot::Sender<()>,
    ) -> Result<Self> {
        let (connector, deadline) = (Connector::new(url, timeout)?, Instant::now() + timeout);
        let mut server = Server { connector, timeout, schema: String::new(), epoch: 0.into() };
        let (connection, (schema, position)) = loop {
            let opened = until(deadline, async {
                let connection = server.connector.connect().await?;
                let found = migrations::open(&connection, server.timeout_ms(), role).await?;
                Ok((connection, found))
            });
            match opened.await {
                Err(error) if is_interruption(&error) && pause_before(deadline).await => {}
                outcome => break outcome?,
            }
        };
        server.schema = schema;
        let (server, history) = (Arc::new(server), Arc::new(KnownHistory::new(position)));
        let link = |connection| Link::new(server.clone(), connection);
        let reads = Arc::new(link(None));
        Ok(Self {
            runtime: Handle::current(),
            log: Arc::new(CommitLog::new(link(Some(connection)), history.clone())),
            leases: Leases::start(reads.clone()),
            small: Reader::start(reads, history.clone(), Size::Small),
            large: Reader::start(Arc::new(link(None)), history.clone(), Size::Any),
            server,
            history,
            running: Mutex::new(Some(running)),
        })
    }

    fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Answer<T> {
        self.runtime.spawn(work).map(|ended| ended.unwrap_or(Err(Error::Closed))).boxed()
    }
}

impl Backend for Postgres {
    fn properties(&self) -> Properties {
        Properties { is_shared: true, ..Properties::default() }
    }

    fn get(&self, key: RowKey, size: Size) -> Answer<Option<Found>> {
        if size == Size::Small { self.small.get(key) } else { self.large.get(key) }
    }

    fn scan(&self, scan: Scan) -> Answer<Page> {
        self.small.scan(scan)
    }

    fn tally(&self, tallies: Vec<Tally>) -> Answer<Vec<Vec<Group>>> {
        let server = self.server.clone();
        self.spawn(async move { tally::run(&server, &tallies).await })
    }

    fn host(&self, writer: BoxFuture<'static, ()>) -> Result<()> {
        self.runtime.spawn(writer);
        Ok(())
    }

    fn commit<'a>(&'a self, batch: &'a Batch) -> BoxFuture<'a, Result<(), Failure>> {
        self.log.commit(batch).boxed()
    }

    fn close(&self) -> Answer<()> {
        let (leases, running) = (self.leases.clone(), self.running.lock().take());
        let released = self
            .spawn(async move { Ok(timer::within(RELEASE_TIMEOUT, leases.release_all()).await) });
        Box::pin(async move {
            let _ = released.await;
            drop(running);
            Ok(())
        })
    }

    fn export(&self) -> Contents {
        let (mut exporter, contents) = Exporter::new();
        let (server, history) = (self.server.clone(), self.history.clone());
        self.runtime.spawn(async move {
            let outcome = copy::export(&server, &history, &mut exporter).await;
            exporter.finish(outcome).await;
        });
        contents
    }

    fn import(&self, contents: Contents) -> Answer<()> {
        let server = self.server.clone();
        self.spawn(async move { copy::import(&server, contents).await })
    }

    fn catch_up(&self) -> Answer<()> {
        let log = self.log.clone();
        Box::pin(async move { log.catch_up(false).await })
    }

    fn lock(&self) -> Answer<()> {
        let log = self.log.clone();
        Box::pin(async move { log.catch_up(true).await })
    }

    fn notices(&self) -> Vec<Notice> {
        self.log.take_notices()
    }

    fn lease(&self, name: &RowKey) -> Answer<Option<Lease>> {
        self.leases.take(name)
    }
}
