//! From a URL to a connection with a server that takes writes, as libpq would make it.

mod tls;
mod url;

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::task::AbortHandle;
use tokio_postgres::config::{SslMode, TargetSessionAttrs};
use tokio_postgres::error::Severity;
use tokio_postgres::{AsyncMessage, Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use self::url::{Parameters, is_over_tcp};
use super::error::from_driver;
use crate::{Error, Result};

pub(super) struct Connector {
    config: Config,
    tls: MakeRustlsConnect,
}

/// Dropping it closes the socket, and so rolls back any transaction.
pub(super) struct Connection {
    pub(super) client: Client,
    warnings: Arc<AtomicU64>,
    task: AbortHandle,
}

impl Connector {
    /// `timeout` is the store's, which a silent host must not use up.
    pub(super) fn new(url: &str, timeout: Duration) -> Result<Self> {
        let bad = |why: String| Error::misuse(format_args!("cannot use the PostgreSQL URL: {why}"));
        let mut parameters = Parameters::read(url).map_err(bad)?;
        let (mode, tls) = tls::configure(&mut parameters).map_err(|why| bad(why.to_string()))?;
        let mut config = parameters.into_config().map_err(bad)?;
        config.ssl_mode(if is_over_tcp(&config) { mode } else { SslMode::Disable });
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        // The driver tries hosts in order, so a silent one must leave time for the others.
        let hosts = config.get_hosts().len().max(config.get_hostaddrs().len());
        if hosts > 1 && config.get_connect_timeout().is_none() {
            config.connect_timeout(timeout.div_f64(4.0 * hosts as f64));
        }
        Ok(Self { config, tls })
    }

    /// Tries each host once. The caller gives up on it after half of the store's timeout, or after
    /// all of it when the store opens.
    pub(super) async fn connect(&self) -> Result<Connection> {
        let (client, mut socket) =
            self.config.connect(self.tls.clone()).await.map_err(from_driver)?;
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
        Ok(Connection { client, warnings, task: task.abort_handle() })
    }
}

impl Connection {
    /// How many warnings the server has sent. One is counted before the statement that it belongs to
    /// returns.
    #[expect(dead_code, reason = "the commit log does not ask yet")]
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
