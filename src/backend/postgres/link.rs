//! A connection that is made again when it is lost, or leads to the wrong server.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use super::connect::{Connection, Connector};
use crate::{Error, Result};

const PAUSE: Duration = Duration::from_millis(25);

/// What all connections of a store share.
pub(super) struct Server {
    pub(super) connector: Connector,
    pub(super) timeout: Duration,
    /// The store's schema, quoted and with a dot, to put before the name of a table or function.
    pub(super) schema: String,
    /// A link reconnects when this changes.
    pub(super) epoch: AtomicU64,
}

impl Server {
    pub(super) fn timeout_ms(&self) -> i64 {
        self.timeout.as_millis().try_into().unwrap_or(i64::MAX)
    }

    /// Has every link reconnect, since they may have ended up on different servers.
    pub(super) fn reconnect_all(&self) {
        self.epoch.fetch_add(1, Relaxed);
    }
}

pub(super) struct Link {
    pub(super) server: Arc<Server>,
    /// The connection, and the epoch in which it was made.
    current: Mutex<Option<(Arc<Connection>, u64)>>,
    connecting: tokio::sync::Mutex<()>,
}

impl Link {
    /// Without a connection, it makes one when it is first used.
    pub(super) fn new(server: Arc<Server>, connection: Option<Connection>) -> Self {
        let current = connection.map(|made| (Arc::new(made), server.epoch.load(Relaxed)));
        Self { server, current: Mutex::new(current), connecting: Default::default() }
    }

    fn live(&self) -> Option<Arc<Connection>> {
        let (connection, epoch) = self.current.lock().clone()?;
        let is_live = epoch == self.server.epoch.load(Relaxed) && !connection.client.is_closed();
        is_live.then_some(connection)
    }

    pub(super) async fn connection(&self) -> Result<Arc<Connection>> {
        if let Some(connection) = self.live() {
            return Ok(connection);
        }
        let _connecting = self.connecting.lock().await;
        if let Some(connection) = self.live() {
            return Ok(connection);
        }
        let epoch = self.server.epoch.load(Relaxed);
        let connection = Arc::new(self.server.connector.connect().await?);
        *self.current.lock() = Some((connection.clone(), epoch));
        Ok(connection)
    }

    pub(super) fn discard(&self, connection: &Arc<Connection>) {
        self.current.lock().take_if(|(current, _)| Arc::ptr_eq(current, connection));
        connection.close();
    }

    /// Runs `work` once, until `deadline`. It keeps the connection unless that may be to blame.
    pub(super) async fn attempt<T, F: Future<Output = Result<T>>>(
        &self,
        deadline: Instant,
        connection: Option<Arc<Connection>>,
        work: impl FnOnce(Arc<Connection>) -> F,
    ) -> Result<T> {
        let connection = match connection {
            Some(connection) => connection,
            None => until(deadline, self.connection()).await?,
        };
        until(deadline, work(connection.clone())).await.inspect_err(|error| {
            if !error.is_rejection() && !is_interruption(error) {
                self.discard(&connection);
            }
        })
    }

    /// Repeats `work` until the store's timeout, so that must do no harm.
    pub(super) async fn run<T, F: Future<Output = Result<T>>>(
        &self,
        mut connection: Option<Arc<Connection>>,
        work: impl Fn(Arc<Connection>) -> F,
    ) -> Result<T> {
        let deadline = Instant::now() + self.server.timeout;
        loop {
            // Half, so that a connection that has gone silent leaves time for another.
            let patience = deadline.min(Instant::now() + self.server.timeout / 2);
            match self.attempt(patience, connection.take(), &work).await {
                Err(error) if is_transient(&error) && pause_before(deadline).await => {}
                outcome => return outcome,
            }
        }
    }
}

/// Whether the server has only cut one transaction short: by a cancellation, a timeout, or to end a
/// deadlock.
pub(super) fn is_interruption(error: &Error) -> bool {
    matches!(error.sql_state(), Some("57014" | "55P03" | "40001" | "40P01" | "25P02"))
}

/// Whether it is worth trying again within the timeout. A full disk or a fault in the server is not.
pub(super) fn is_transient(error: &Error) -> bool {
    let is_lasting = |code: &str| ["531", "532", "58"].iter().any(|class| code.starts_with(class));
    error.is_outage() && !error.sql_state().is_some_and(is_lasting)
}

pub(super) async fn until<T>(
    deadline: Instant,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let silence = "PostgreSQL has not answered within the store's timeout";
    timeout_at(deadline, work).await.unwrap_or_else(|_| Err(Error::unavailable(silence)))
}

/// Returns false, at once, if that would leave no time for another try.
pub(super) async fn pause_before(deadline: Instant) -> bool {
    let has_time = Instant::now() + 2 * PAUSE < deadline;
    if has_time {
        sleep(PAUSE).await;
    }
    has_time
}
