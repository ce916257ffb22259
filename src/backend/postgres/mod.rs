//! The `postgres://` store, which any number of processes may share.
//!
//! It has a thread with a runtime of its own, one connection for writes and one for reads.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`connect`], [`link`] | connecting, again and again |
//! | [`tables`], [`columns`], [`statements`], [`notices`] | the format |
//! | [`log`] | writing, and learning what others have written |
//! | [`loader`], [`read`], [`claims`], [`copy`] | the rest |

mod claims;
mod columns;
mod connect;
mod copy;
mod error;
mod link;
mod loader;
mod log;
mod notices;
mod read;
mod statements;
mod tables;

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tokio::time::Instant;

use self::claims::Claims;
use self::link::{Connector, Link, Session, until};
use self::loader::Loader;
use self::log::{Log, Position};
use super::transfer::Exporter;
use super::{
    Answer, Backend, Batch, Contents, Dead, Failure, Items, Lease, News, Page, Post, Turn, Wanted,
    spawn_thread,
};
use crate::change::{Address, Id, Remembered, State, Text, Time};
use crate::{Error, Result, timer};

pub(super) struct Postgres {
    runtime: Handle,
    log: Arc<Log>,
    reads: Arc<Link>,
    claims: Arc<Claims>,
    states: Loader<2>,
    timers: Loader<3>,
    results: Loader<1>,
    /// Taking it ends the runtime, and with that the connections.
    running: parking_lot::Mutex<Option<oneshot::Sender<()>>>,
}

impl Postgres {
    pub(super) async fn open(url: &str, timeout: Duration) -> Result<Self> {
        let ((answer, answered), url) = (oneshot::channel(), url.to_owned());
        spawn_thread("transactors-postgres", move || {
            let runtime = Builder::new_current_thread().enable_all().build();
            let runtime = match runtime {
                Ok(runtime) => runtime,
                Err(error) => return drop(answer.send(Err(Error::unavailable(error)))),
            };
            runtime.block_on(async {
                let (running, ended) = oneshot::channel();
                let _ = answer.send(Self::start(&url, timeout, running).await);
                let _ = ended.await;
            });
            runtime.shutdown_background();
        })?;
        answered.await.unwrap_or(Err(Error::Closed))
    }

    async fn start(url: &str, timeout: Duration, running: oneshot::Sender<()>) -> Result<Self> {
        let connector = Arc::new(Connector::new(url, timeout)?);
        let (session, lock, position) = until(Instant::now() + connector.timeout, async {
            let session = connector.connect().await?;
            let lock = tables::open(&session).await?;
            claims::expire(&session).await?;
            let position = Position::last(&session).await?;
            Ok((session, lock, position))
        })
        .await?;
        let reads = Arc::new(Link::new(connector.clone(), None));
        Ok(Self {
            runtime: Handle::current(),
            log: Arc::new(Log::new(Link::new(connector, Some(session)), lock, position)),
            claims: Claims::start(reads.clone()),
            states: Loader::start(reads.clone(), read::STATES),
            timers: Loader::start(reads.clone(), read::TIMERS),
            results: Loader::start(reads.clone(), read::RESULTS),
            reads,
            running: parking_lot::Mutex::new(Some(running)),
        })
    }

    fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = link::Result<T>> + Send + 'static,
    ) -> Answer<T> {
        let task = self.runtime.spawn(work);
        Box::pin(async { Ok(task.await.map_err(|_| Error::Closed)??) })
    }

    fn read<T, F>(&self, read: impl Fn(Arc<Session>) -> F + Send + Sync + 'static) -> Answer<T>
    where
        T: Send + 'static,
        F: Future<Output = link::Result<T>> + Send + 'static,
    {
        let reads = self.reads.clone();
        self.spawn(async move { reads.run(read).await })
    }

    fn keys(&self, sql: &'static str, from: Address, limit: usize) -> Answer<Vec<Text>> {
        self.read(move |session| {
            let from = from.clone();
            async move { read::keys(&session, sql, &from, limit).await }
        })
    }
}

impl Backend for Postgres {
    fn host(&self, writer: BoxFuture<'static, ()>) -> Result<()> {
        self.runtime.spawn(writer);
        Ok(())
    }

    fn last_id(&self) -> Id {
        self.log.last_id()
    }

    fn write<'a>(&'a self, batch: &'a Batch) -> BoxFuture<'a, Result<(), Failure>> {
        self.log.write(batch).boxed()
    }

    fn close(&self) -> Answer<()> {
        const FAREWELL: Duration = Duration::from_millis(200);
        let (claims, running) = (self.claims.clone(), self.running.lock().take());
        // So that other processes need not wait for its claims to lapse.
        let released =
            self.spawn(async move { Ok(timer::within(FAREWELL, claims.release_all()).await) });
        Box::pin(async move {
            let _ = released.await;
            drop(running);
            Ok(())
        })
    }

    fn state(&self, of: Address) -> Answer<Option<State>> {
        self.states.load([of.kind, of.key], columns::state)
    }

    fn timer(&self, of: Address, name: Text) -> Answer<Option<Id>> {
        self.timers.load([of.kind, of.key, name], columns::id)
    }

    fn result(&self, id: Text) -> Answer<Option<Remembered>> {
        self.results.load([id], columns::result)
    }

    fn first_expiry(&self) -> Answer<Option<Time>> {
        self.read(|session| async move { read::first_expiry(&session).await })
    }

    fn keys(&self, from: Address, limit: usize) -> Answer<Vec<Text>> {
        self.keys(read::KEYS, from, limit)
    }

    fn recipients(&self, from: Address, limit: usize) -> Answer<Vec<Text>> {
        self.keys(read::RECIPIENTS, from, limit)
    }

    fn post(&self, to: Address, after: (Id, Turn), limit: usize) -> Answer<Post> {
        self.read(move |session| {
            let to = to.clone();
            async move { read::post(&session, &to, after, limit).await }
        })
    }

    fn schedule(&self, after: Turn, limit: usize) -> Answer<Vec<(Turn, Address)>> {
        self.read(move |session| async move { read::schedule(&session, after, limit).await })
    }

    fn dead_letters(&self, after: Id, limit: usize) -> Answer<Page<Dead>> {
        self.read(move |session| async move { read::dead_letters(&session, after, limit).await })
    }

    fn items(&self, outbox: Text, wanted: Wanted) -> Answer<Items> {
        let (reads, claims) = (self.reads.clone(), self.claims.clone());
        self.spawn(async move { read::items(&reads, &claims, &outbox, &wanted).await })
    }

    fn export(&self) -> Contents {
        let ((mut exporter, contents), connector) = (Exporter::new(), self.reads.connector.clone());
        self.runtime.spawn(async move {
            let outcome = copy::export(&connector, &mut exporter).await;
            exporter.finish(outcome.map_err(Error::from)).await;
        });
        contents
    }

    fn import(&self, contents: Contents) -> Answer<()> {
        let (connector, begin) = (self.reads.connector.clone(), self.log.begin.clone());
        self.spawn(async move { copy::import(&connector, &begin, contents).await })
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn catch_up(&self, lock: bool) -> Answer<News> {
        let log = self.log.clone();
        Box::pin(async move { Ok(log.catch_up(lock).await?) })
    }

    fn claim(&self, post: Address) -> Answer<Option<Lease>> {
        let (claims, id) = (self.claims.clone(), claims::id_of(&post));
        self.spawn(async move { Ok(claims.take(&[id]).await?.remove(&id)) })
    }
}
