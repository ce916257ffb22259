//! What stands around a server in production: a standby, a pooler, and other clients.

use std::io::Write;
use std::net::TcpStream;
use std::path::Path;
use std::process::{Child, Stdio};

use tokio::task::JoinSet;
use tokio_postgres::{Client, NoTls};

use crate::support::*;

pub struct Pair {
    pub primary: Server,
    pub standby: Server,
}

impl Pair {
    pub fn asynchronous(primary: Server) -> Self {
        Self { standby: primary.standby(free_port()), primary }
    }

    pub fn synchronous(primary: Server) -> Self {
        primary.configure("synchronous_standby_names", "*");
        let pair = Self::asynchronous(primary);
        pair.await_synchrony();
        pair
    }

    pub fn await_synchrony(&self) {
        self.primary.await_sql("SELECT sync_state FROM pg_stat_replication", "sync");
    }

    /// Until the standby has all that the primary has now.
    pub fn await_replay(&self) {
        let end = self.primary.sql("postgres", "SELECT pg_current_wal_flush_lsn()");
        self.standby.await_sql(&format!("SELECT pg_last_wal_replay_lsn() >= '{end}'"), "t");
    }

    /// With both hosts.
    pub fn url(&self, database: &str) -> String {
        let standby = format!(",127.0.0.1:{}/{database}", self.standby.port);
        self.primary.url(database).replace(&format!("/{database}"), &standby)
    }

    /// The primary crashes, and the standby takes over with a new standby on the old one's port.
    pub fn fail_over_and_rebuild(&mut self) {
        self.primary.control("stop");
        self.standby.control("promote");
        std::mem::swap(&mut self.primary, &mut self.standby);
        self.standby = self.primary.standby(self.standby.port);
        self.await_synchrony();
    }
}

/// PgBouncer, which ends when this is dropped.
pub struct Pooler {
    port: u16,
    _guardian: Child,
}

impl Pooler {
    /// `None`, with a notice, if it is not installed and not required.
    pub fn start(server: &Server, mode: &str, connections: usize) -> Option<Self> {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let folders = std::env::split_paths(&path).chain(["/usr/sbin".into()]);
        let Some(program) =
            folders.map(|folder| folder.join("pgbouncer")).find(|file| file.exists())
        else {
            assert!(std::env::var_os("REQUIRE_POSTGRES").is_none(), "`pgbouncer` is not installed");
            std::io::stderr().write_all(b"\nLeft out: a test that needs `pgbouncer`.\n").unwrap();
            return None;
        };
        let port = free_port();
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = plain\nauth_file = users-{port}\n\
             pool_mode = {mode}\ndefault_pool_size = {connections}\nserver_login_retry = 1\n",
            server.port
        );
        server.write(&format!("users-{port}"), &format!("\"app\" \"{PASSWORD}\"\n"), false);
        server.write(&format!("pooler-{port}"), &settings, false);
        let mut guardian = server.command(Path::new("sh"));
        guardian
            .args(["-c", r#""$0" "$1" & read _; kill -9 $!"#])
            .arg(program)
            .arg(format!("pooler-{port}"));
        let guardian = guardian.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let pooler = Self { port, _guardian: guardian.spawn().unwrap() };
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            std::thread::sleep(5 * MS);
        }
        Some(pooler)
    }

    pub fn url(&self, database: &str) -> String {
        format!("postgres://app:{PASSWORD}@127.0.0.1:{}/{database}", self.port)
    }
}

/// Another client of the database.
pub async fn connect(url: &str) -> Client {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

/// Cancels what the database's other sessions run, every 3 ms, until it is dropped.
pub async fn cancel_statements(url: &str) -> JoinSet<()> {
    let (client, mut task) = (connect(url).await, JoinSet::new());
    task.spawn(async move {
        let cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE state = 'active' \
            AND datname = current_database() AND usename = 'app' AND pid <> pg_backend_pid()";
        loop {
            client.batch_execute(cancel).await.unwrap();
            sleep(3 * MS).await;
        }
    });
    task
}
