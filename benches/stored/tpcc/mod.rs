//! The example `tpcc` beside the same transactions written by hand: with `rusqlite`, and as
//! PL/pgSQL functions that `pgbench` calls. No side has think times, so no figure is tpmC.

#[path = "../../../examples/tpcc"]
mod example {
    pub mod check;
    #[expect(dead_code, reason = "the example prints more")]
    pub mod clients;
    #[expect(dead_code, reason = "the example prints more")]
    pub mod input;
    pub mod load;
    mod model;
    mod transactions;
}
mod sqlite;

use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use transactors::Store;

use crate::load::runtime;
use crate::postgres::rate_of;
use crate::server::Server;
use crate::{heading, is_row_wanted, row};
use example::input::Scale;

const WAREHOUSES: u32 = 2;
/// Long enough to bring most of what is hot into the cache.
const WARM_UP: Duration = Duration::from_secs(5);
const SECONDS: u64 = 2;
const SAMPLE: Duration = Duration::from_secs(SECONDS);

macro_rules! files {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("postgres/", $name)))),*] };
}

const SQL: [(&str, &str); 3] = files!["schema.sql", "procedures.sql", "check.sql"];
const SCRIPTS: [(&str, &str); 5] = files![
    "new_order.pgbench",
    "payment.pgbench",
    "order_status.pgbench",
    "delivery.pgbench",
    "stock_level.pgbench"
];
const WEIGHTS: [u32; 5] = [45, 43, 4, 4, 4];

pub fn compare() -> Result<()> {
    heading("The mix of TPC-C", "By hand");
    on_sqlite()?;
    on_postgres()
}

fn on_sqlite() -> Result<()> {
    let rows =
        [("SQLite, 1 client; a commit for each", 1), ("SQLite, 64 clients; 64 to a commit", 64)];
    if !rows.iter().any(|(name, _)| is_row_wanted(name)) {
        return Ok(());
    }
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let ours = Ours::open(&format!("sqlite:{}", folder.path().join("ours.db").display()))?;
    let peer = sqlite::Peer::open(&folder.path().join("peer.db"), scale())?;
    for (name, clients) in rows {
        let (mut own, mut theirs) = (Vec::new(), Vec::new());
        row(
            name,
            || ours.rate(clients, &mut own),
            || Ok(peer.rate(clients, SAMPLE, &mut theirs)?),
        )?;
        print_tails(own, theirs);
    }
    ensure!(peer.violations()? == [0; 4], "the peer's tables are inconsistent");
    ours.finish()
}

fn on_postgres() -> Result<()> {
    let rows = [
        ("PostgreSQL, 1 client; 1", 1, 1, "read committed"),
        ("PostgreSQL, 64 clients; 16 at `READ COMMITTED`", 64, 16, "read committed"),
        ("PostgreSQL, 64 clients; 4 at `SERIALIZABLE`", 64, 4, "serializable"),
    ];
    let (files, is_wanted) =
        ([&SQL[..], &SCRIPTS].concat(), rows.iter().any(|row| is_row_wanted(row.0)));
    let Some(server) = is_wanted.then(|| Server::start("", &files)).flatten() else {
        return Ok(());
    };
    let (ours, database) = (Ours::open(&server.url(&server.database()))?, server.database());
    let peer = server.url(&database);
    let psql = |file: &str| {
        server
            .run("psql", &["-XAtq", &format!("-vw={WAREHOUSES}"), &format!("-fdata/{file}"), &peer])
    };
    psql("schema.sql");
    psql("procedures.sql");
    for (name, clients, sessions, isolation) in rows {
        let setting = format!("default_transaction_isolation = '{isolation}'");
        server.sql(&database, &format!("ALTER DATABASE {database} SET {setting}"));
        let (mut own, mut theirs) = (Vec::new(), Vec::new());
        row(
            name,
            || ours.rate(clients, &mut own),
            || pgbench(&server, &peer, sessions, &mut theirs),
        )?;
        print_tails(own, theirs);
    }
    ensure!(psql("check.sql") == "0|0|0|0", "the peer's tables are inconsistent");
    ours.finish()
}

/// Transactions a second. It adds how long each has taken to `latencies`.
fn pgbench(server: &Server, url: &str, clients: u32, latencies: &mut Vec<Duration>) -> Result<f64> {
    let mut arguments = vec![format!("-c{clients}"), format!("-T{SECONDS}")];
    arguments.push(format!("-Dwarehouses={WAREHOUSES}"));
    let scripts = SCRIPTS.iter().zip(WEIGHTS);
    arguments.extend(scripts.map(|((name, _), weight)| format!("-fdata/{name}@{weight}")));
    arguments
        .extend(["-Mprepared", "-j2", "-n", "--max-tries=1000", "--log", url].map(String::from));
    let report = server.run("pgbench", &Vec::from_iter(arguments.iter().map(String::as_str)));
    for file in std::fs::read_dir(&server.folder)? {
        let file = file?;
        if file.file_name().as_encoded_bytes().starts_with(b"pgbench_log") {
            let micros = |line: &str| line.split(' ').nth(2)?.parse().ok();
            let log = std::fs::read_to_string(file.path())?;
            latencies.extend(log.lines().filter_map(micros).map(Duration::from_micros));
            std::fs::remove_file(file.path())?;
        }
    }
    rate_of(&report)
}

fn print_tails(ours: Vec<Duration>, theirs: Vec<Duration>) {
    let tail = |mut all: Vec<Duration>| {
        all.sort_unstable();
        all.get(all.len() * 99 / 100).copied()
    };
    if let Some((ours, theirs)) = tail(ours).zip(tail(theirs)) {
        println!("| its 99th percentile | {ours:.1?} | {theirs:.1?} | |");
    }
}

fn scale() -> Scale {
    Scale::new(WAREHOUSES, 1)
}

struct Ours {
    runtime: tokio::runtime::Runtime,
    store: Store,
}

impl Ours {
    fn open(url: &str) -> Result<Self> {
        let runtime = runtime()?;
        let store = runtime.block_on(example::load::open(url, scale(), &ProgressBar::hidden()))?;
        runtime.block_on(example::clients::run(&store, scale(), 64, WARM_UP))?;
        Ok(Self { runtime, store })
    }

    fn rate(&self, clients: u32, latencies: &mut Vec<Duration>) -> Result<f64> {
        let run = example::clients::run(&self.store, scale(), clients, SAMPLE);
        let (samples, took) = self.runtime.block_on(run)?;
        latencies.extend(samples.iter().map(|sample| sample.latency));
        Ok(samples.len() as f64 / took.as_secs_f64())
    }

    fn finish(self) -> Result<()> {
        self.runtime.block_on(example::check::check(&self.store, WAREHOUSES))?;
        Ok(self.runtime.block_on(self.store.close())?)
    }
}
