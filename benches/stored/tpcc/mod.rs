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

const WAREHOUSES: u32 = 1;
const CLIENTS: u32 = 32;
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
    let rows = [("SQLite, beside a commit for each", 1), ("SQLite, beside a commit for 64", 64)];
    if !rows.iter().any(|(name, _)| is_row_wanted(name)) {
        return Ok(());
    }
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let ours = Ours::open(&format!("sqlite:{}", folder.path().join("ours.db").display()))?;
    let peer = sqlite::Peer::open(&folder.path().join("peer.db"), scale())?;
    for (name, batch) in rows {
        row(name, || ours.rate(), || Ok(peer.rate(batch, SAMPLE)?))?;
    }
    ensure!(peer.violations()? == [0; 4], "the peer's tables are inconsistent");
    ours.finish()
}

fn on_postgres() -> Result<()> {
    let name = "PostgreSQL, beside functions at READ COMMITTED";
    let files = [&SQL[..], &SCRIPTS].concat();
    let Some(server) = is_row_wanted(name).then(|| Server::start("", &files)).flatten() else {
        return Ok(());
    };
    let (ours, peer) =
        (Ours::open(&server.url(&server.database()))?, server.url(&server.database()));
    let psql = |file: &str| {
        server
            .run("psql", &["-XAtq", &format!("-vw={WAREHOUSES}"), &format!("-fdata/{file}"), &peer])
    };
    psql("schema.sql");
    psql("procedures.sql");
    let mut arguments = vec![format!("-c{CLIENTS}"), format!("-T{SECONDS}")];
    arguments.push(format!("-Dwarehouses={WAREHOUSES}"));
    let scripts = SCRIPTS.iter().zip(WEIGHTS);
    arguments.extend(scripts.map(|((name, _), weight)| format!("-fdata/{name}@{weight}")));
    arguments.extend(["-Mprepared", "-j2", "-n", "--max-tries=1000", &peer].map(String::from));
    let arguments = Vec::from_iter(arguments.iter().map(String::as_str));
    row(name, || ours.rate(), || rate_of(&server.run("pgbench", &arguments)))?;
    ensure!(psql("check.sql") == "0|0|0|0", "the peer's tables are inconsistent");
    ours.finish()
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
        Ok(Self { runtime, store })
    }

    fn rate(&self) -> Result<f64> {
        let run = example::clients::run(&self.store, scale(), CLIENTS, SAMPLE);
        let (samples, took) = self.runtime.block_on(run)?;
        Ok(samples.len() as f64 / took.as_secs_f64())
    }

    fn finish(self) -> Result<()> {
        self.runtime.block_on(example::check::check(&self.store, WAREHOUSES))?;
        Ok(self.runtime.block_on(self.store.close())?)
    }
}
