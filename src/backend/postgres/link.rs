//! A connection that is made again when it is lost.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Row, Statement};

use super::connect::{self, Connection};
use super::error::{describe, from_driver, is_disconnection};
use crate::Error;

const PAUSE: Duration = Duration::from_millis(25);
/// No setting of the server's takes more, and it keeps sums of times from overflowing.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

pub(super) type Result<T> = std::result::Result<T, Trouble>;

pub(super) enum Trouble {
    Driver(tokio_postgres::Error),
    Silence,
    Other(Error),
}

impl From<tokio_postgres::Error> for Trouble {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Driver(error)
    }
}

impl From<Trouble> for Error {
    fn from(trouble: Trouble) -> Self {
        match trouble {
            Trouble::Other(error) => error,
            Trouble::Driver(error) => from_driver(error),
            _ => Self::unavailable(trouble.describe()),
        }
    }
}

impl Trouble {
    pub(super) fn describe(&self) -> String {
        match self {
            Self::Driver(error) => format!("PostgreSQL: {}", describe(error)),
            Self::Silence => "PostgreSQL has not answered within the store's timeout".into(),
            Self::Other(error) => error.to_string(),
        }
    }

    pub(super) fn is(&self, state: &SqlState) -> bool {
        matches!(self, Self::Driver(error) if error.code() == Some(state))
    }

    /// Whether the connection has gone, rather than a statement having been refused.
    pub(super) fn is_loss(&self) -> bool {
        match self {
            Self::Driver(error) => is_disconnection(error),
            Self::Silence => true,
            Self::Other(error) => error.is_outage(),
        }
    }
}

pub(super) async fn until<T>(
    deadline: Instant,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    timeout_at(deadline, work).await.unwrap_or(Err(Trouble::Silence))
}

pub(super) struct Connector {
    inner: connect::Connector,
    pub(super) timeout: Duration,
}

impl Connector {
    pub(super) fn new(url: &str, timeout: Duration) -> crate::Result<Self> {
        let timeout = timeout.min(LONGEST_TIMEOUT);
        Ok(Self { inner: connect::Connector::new(url, timeout)?, timeout })
    }

    pub(super) async fn connect(&self) -> Result<Session> {
        let connection = self.inner.connect().await.map_err(Trouble::Other)?;
        let mut session = Session { connection, statements: Mutex::default(), backend: None };
        let millis = |part: u32| (self.timeout / part).as_millis().max(1);
        // A frozen process loses its lock in time for the others. Every statement is written for an
        // index, which a plan made while the tables were empty would not use.
        let settings = format!(
            "SET idle_in_transaction_session_timeout = {0}; SET tcp_user_timeout = {0}; \
             SET lock_timeout = {1}; \
             SET default_transaction_isolation = 'read committed'; \
             SET plan_cache_mode = force_generic_plan; SET jit = off; SET enable_seqscan = off; \
             SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_bitmapscan = off; \
             SELECT set_config('synchronous_commit', 'on', false) \
             WHERE current_setting('synchronous_commit') = 'off'",
            millis(2),
            millis(3),
        );
        let who = "SELECT pid, backend_start FROM pg_stat_activity WHERE pid = pg_backend_pid()";
        let client = &session.client;
        let ((), row) =
            futures::future::try_join(client.batch_execute(&settings), client.query_opt(who, &[]))
                .await?;
        session.backend = row.and_then(|row| row.try_get(0).ok().zip(row.try_get(1).ok()));
        Ok(session)
    }
}

/// Dropping it closes the connection, and so rolls back any transaction.
pub(super) struct Session {
    connection: Connection,
    statements: Mutex<HashMap<&'static str, Statement>>,
    /// The server's process, and when that began.
    pub(super) backend: Option<(i32, SystemTime)>,
}

impl std::ops::Deref for Session {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl Session {
    pub(super) async fn prepare(&self, sql: &'static str) -> Result<Statement> {
        if let Some(known) = self.statements.lock().get(sql) {
            return Ok(known.clone());
        }
        let statement = self.client.prepare(sql).await?;
        Ok(self.statements.lock().entry(sql).or_insert(statement).clone())
    }

    pub(super) async fn query(
        &self,
        sql: &'static str,
        parameters: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Row>> {
        Ok(self.client.query(&self.prepare(sql).await?, parameters).await?)
    }
}

pub(super) struct Link {
    pub(super) connector: Arc<Connector>,
    session: Mutex<Option<Arc<Session>>>,
    connecting: tokio::sync::Mutex<()>,
}

impl Link {
    pub(super) fn new(connector: Arc<Connector>, session: Option<Session>) -> Self {
        Self {
            connector,
            session: Mutex::new(session.map(Arc::new)),
            connecting: Default::default(),
        }
    }

    pub(super) async fn session(&self) -> Result<Arc<Session>> {
        let live = || self.session.lock().clone().filter(|session| !session.client.is_closed());
        if let Some(session) = live() {
            return Ok(session);
        }
        let _connecting = self.connecting.lock().await;
        let session = match live() {
            Some(session) => session,
            None => Arc::new(self.connector.connect().await?),
        };
        Ok(self.session.lock().insert(session).clone())
    }

    pub(super) fn discard(&self, session: &Arc<Session>) {
        self.session.lock().take_if(|current| Arc::ptr_eq(current, session));
        session.close();
    }

    /// Repeats `work` on new connections until the store's timeout, so that must do no harm.
    pub(super) async fn run<T, F>(&self, work: impl Fn(Arc<Session>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let limit = self.connector.timeout;
        let deadline = Instant::now() + limit;
        loop {
            // Half, so that a connection that has gone silent leaves time for another.
            let patience = deadline.min(Instant::now() + limit / 2);
            let trouble = match until(patience, self.session()).await {
                Err(trouble) => trouble,
                Ok(session) => match until(patience, work(session.clone())).await {
                    Ok(value) => return Ok(value),
                    Err(trouble) => {
                        self.discard(&session);
                        trouble
                    }
                },
            };
            let may_pass = trouble.is_loss() || trouble.is(&SqlState::LOCK_NOT_AVAILABLE);
            if !may_pass || !pause_before(deadline).await {
                return Err(trouble);
            }
        }
    }
}

/// Returns false, at once, if that would leave no time for another try.
pub(super) async fn pause_before(deadline: Instant) -> bool {
    let has_time = Instant::now() + 2 * PAUSE < deadline;
    if has_time {
        sleep(PAUSE).await;
    }
    has_time
}
