//! From a URL to a connection with a server that takes writes, as libpq would make it.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`libpq`], [`url`], [`service`], [`parameters`] | libpq's parameters, from wherever they are given |
//! | [`settings`], [`host`], [`passfile`], [`tls`] | what they ask for |
//! | [`attempt`], [`race`], [`failure`] | trying the hosts, and saying why none would do |

mod attempt;
mod failure;
mod host;
mod libpq;
mod parameters;
mod passfile;
mod race;
mod service;
mod settings;
mod tls;
mod url;

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::task::AbortHandle;
use tokio_postgres::error::Severity;
use tokio_postgres::{AsyncMessage, Client};

use self::settings::Settings;
use crate::{Error, Result};

pub(super) struct Connector {
    settings: Settings,
    timeout: Duration,
}

/// Dropping it closes the socket, and so rolls back any transaction.
pub(super) struct Connection {
    pub(super) client: Client,
    /// The session's default isolation level is not `READ COMMITTED`, so each transaction must name it.
    pub(super) needs_begin: AtomicBool,
    warnings: Arc<AtomicU64>,
    requests: Arc<()>,
    task: AbortHandle,
}

/// Counts as a request in flight on its connection until it is dropped.
pub(super) struct Request(Arc<()>);

impl Request {
    pub(super) fn is_alone(&self) -> bool {
        Arc::strong_count(&self.0) == 2
    }
}

impl Connector {
    /// `timeout` is the store's, which a silent host must not use up.
    pub(super) fn new(url: &str, timeout: Duration) -> Result<Self> {
        let bad = |why: String| Error::misuse(format_args!("cannot use the PostgreSQL URL: {why}"));
        Ok(Self { settings: Settings::read(url).map_err(bad)?, timeout })
    }

    /// Tries each host once. The caller gives up on it after half of the store's timeout, or after
    /// all of it when the store opens.
    pub(super) async fn connect(&self) -> Result<Connection> {
        let (client, mut socket) = Box::pin(attempt::connect(&self.settings, self.timeout)).await?;
        let warnings = Arc::new(AtomicU64::new(0));
        let count = warnings.clone();
        let task = tokio::spawn(async move {
            while let Some(Ok(message)) = poll_fn(|cx| socket.poll_message(cx)).await {
                if let AsyncMessage::Notice(notice) = message
                    && notice.parsed_severity() == Some(Severity::Warning)
                {
                    count.fetch_add(1, Relaxed);
                }
            }
        });
        let (needs_begin, requests) = Default::default();
        Ok(Connection { client, needs_begin, warnings, requests, task: task.abort_handle() })
    }
}

impl Connection {
    pub(super) fn begin_request(&self) -> Request {
        Request(self.requests.clone())
    }

    /// How many warnings the server has sent. One is counted before the statement that it belongs to
    /// returns.
    pub(super) fn warnings(&self) -> u64 {
        self.warnings.load(Relaxed)
    }

    /// Closes the socket now. Statements that are under way fail.
    pub(super) fn close(&self) {
        self.task.abort();
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}
