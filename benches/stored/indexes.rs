//! Queries, and what an index costs its writers, on SQLite.

use std::cell::Cell;
use std::hint::black_box;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use futures::StreamExt;
use futures::future::try_join_all;
use rusqlite::Connection;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;
use tokio::runtime::Runtime;
use transactors::{Store, atomic, transactor, watch};

use crate::load::{Bench, Workload, pick_two, runtime};
use crate::{heading, is_row_wanted, row};

const SAMPLE: Duration = Duration::from_secs(1);
const FEW: u32 = 10_000;
const MANY: u32 = 1_000_000;
const PAGE: usize = 20;
/// Nearly every page is cold with this cache, even among [`FEW`].
const SMALL_CACHE: usize = 500;
const USUAL_CACHE: usize = 100_000;
const WRITERS: usize = 256;
const WATCHERS: i64 = 10_000;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Ranked {
    balance: i64,
}

#[transactor(stored = "ranked")]
impl Ranked {
    #[index]
    fn by_balance(&self) -> i64 {
        self.balance
    }

    pub fn add(&mut self, amount: i64) {
        self.balance += amount;
    }

    pub fn balance(&self) -> i64 {
        self.balance
    }
}

pub fn compare() -> Result<()> {
    heading("Indexes on SQLite", "Beside");
    pages()?;
    transfers()?;
    builds()
}

fn pages() -> Result<()> {
    let names @ [cold, warm, by_hand] = [
        "cold page among a million, beside one among 10,000",
        "warm page among a million, beside one among 10,000",
        "cold page among a million, beside rusqlite",
    ];
    if !names.into_iter().any(is_row_wanted) {
        return Ok(());
    }
    let (few, many) = (Bank::open(FEW, SMALL_CACHE)?, Bank::open(MANY, SMALL_CACHE)?);
    few.build()?;
    many.build()?;
    row(cold, || many.pages(0..MANY), || few.pages(0..FEW))?;
    row(warm, || many.pages(MANY / 2..MANY / 2 + 200), || few.pages(0..200))?;
    print_peak_memory();

    let peer = Connection::open(many.folder.path().join("peer.db"))?;
    peer.execute_batch(&format!(
        "PRAGMA journal_mode = WAL;
         CREATE TABLE accounts (key TEXT PRIMARY KEY, balance INTEGER, state TEXT) WITHOUT ROWID;
         INSERT INTO accounts SELECT key, balance, state FROM ({});
         CREATE INDEX by_balance ON accounts (balance);
         PRAGMA wal_checkpoint(TRUNCATE)",
        accounts(MANY)
    ))?;
    row(by_hand, || many.pages(0..MANY), || pages_by_hand(&peer))
}

fn pages_by_hand(db: &Connection) -> Result<f64> {
    let sql = "SELECT key, state FROM accounts WHERE balance >= ? ORDER BY balance, key LIMIT 20";
    let (mut select, began, mut pages) = (db.prepare(sql)?, Instant::now(), 0);
    while began.elapsed() < SAMPLE {
        let mut rows = select.query([fastrand::u32(..MANY - PAGE as u32)])?;
        while let Some(row) = rows.next()? {
            let state: Ranked = serde_json::from_str(row.get_ref(1)?.as_str()?)?;
            black_box((row.get::<_, String>(0)?, state));
        }
        pages += 1;
    }
    Ok(f64::from(pages) / began.elapsed().as_secs_f64())
}

fn transfers() -> Result<()> {
    let names @ [with_index, with_watchers] = [
        "transfers with an index, beside those with none",
        "transfers with 10,000 watchers, beside those with none",
    ];
    if !names.into_iter().any(is_row_wanted) {
        return Ok(());
    }
    let (indexed, watched) = (Bank::open(FEW, USUAL_CACHE)?, Bank::open(FEW, USUAL_CACHE)?);
    indexed.build()?;
    watched.build()?;
    let plain =
        Bench::open(&format!("sqlite:{}", indexed.folder.path().join("plain.db").display()))?;
    plain.fill(FEW)?;
    let peer = || plain.rate(Workload::Transfer(FEW), WRITERS, SAMPLE);
    row(with_index, || indexed.transfers(), peer)?;
    watched.start_watchers()?;
    row(with_watchers, || watched.transfers(), || indexed.transfers())
}

/// A build happens once, so these rows have one sample each.
fn builds() -> Result<()> {
    let print = |name, ours: f64, peer: f64| {
        println!("| {name} | {ours:.0} | {peer:.0} | {:.2} |", ours / peer);
    };
    let name = "states listed by a build on a million, beside one on 100,000";
    if is_row_wanted(name) {
        let rate = |states| Bank::open(states, USUAL_CACHE)?.build();
        print(name, rate(MANY)?, rate(MANY / 10)?);
        print_peak_memory();
    }
    let name = "transfers during a build on a million, beside those after it";
    if is_row_wanted(name) {
        let (bank, took) = (Bank::open(MANY, USUAL_CACHE)?, Cell::default());
        let build = async {
            let began = Instant::now();
            bank.store.ready().await.map(|()| took.set(began.elapsed()))
        };
        let during = bank.transfers_until(build)?;
        print(name, during, (bank.transfers()? + bank.transfers()?) / 2.0);
        println!("| the time that this build took | {:.1?} | | |", took.get());
        let listed = RankedRef::by_balance(&bank.store).stream().count();
        ensure!(bank.runtime.block_on(listed) == MANY as usize, "the index is not whole");
    }
    Ok(())
}

/// Only Linux tells it.
fn print_peak_memory() {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    if let Some(peak) = status.lines().find_map(|line| line.strip_prefix("VmHWM:")) {
        println!("| the most memory that the process has had | {} | | |", peak.trim());
    }
}

/// SQL for so many accounts. Each balance occurs once, and neighbours in the index are far apart.
fn accounts(count: u32) -> String {
    format!(
        "WITH RECURSIVE ids (id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM ids LIMIT {count})
         SELECT CAST(id AS TEXT) AS key, id * 7919 % {count} AS balance,
             json_object('balance', id * 7919 % {count}) AS state FROM ids"
    )
}

struct Bank {
    store: Store,
    runtime: Runtime,
    accounts: u32,
    folder: TempDir,
}

impl Bank {
    /// Its index is not built yet.
    fn open(count: u32, cache: usize) -> Result<Self> {
        let (folder, runtime) = (tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?, runtime()?);
        let path = folder.path().join("ours.db");
        let url = format!("sqlite:{}", path.display());
        let open = || runtime.block_on(Store::builder().with::<Ranked>().cache(cache).open(&url));
        runtime.block_on(open()?.close())?;
        Connection::open(path)?.execute_batch(&format!(
            "INSERT INTO transactors_states (type, key, version, state)
             SELECT 'ranked', key, 1, state FROM ({})",
            accounts(count)
        ))?;
        Ok(Self { store: open()?, runtime, accounts: count, folder })
    }

    /// States a second.
    fn build(&self) -> Result<f64> {
        let began = Instant::now();
        self.runtime.block_on(self.store.ready())?;
        Ok(f64::from(self.accounts) / began.elapsed().as_secs_f64())
    }

    /// Pages a second of one client, with their states.
    fn pages(&self, balances: Range<u32>) -> Result<f64> {
        let (store, began) = (self.store.clone(), Instant::now());
        let client = self.runtime.spawn(async move {
            let mut pages = 0;
            while began.elapsed() < SAMPLE {
                let least = i64::from(fastrand::u32(balances.start..balances.end - PAGE as u32));
                let page = atomic(|| async {
                    let entries = RankedRef::by_balance(&store).range(least..).take(PAGE).await?;
                    try_join_all(entries.iter().map(|entry| entry.handle.balance())).await
                });
                ensure!(page.await?.into_iter().eq((least..).take(PAGE)), "a page is wrong");
                pages += 1;
            }
            Ok(f64::from(pages) / began.elapsed().as_secs_f64())
        });
        self.runtime.block_on(client)?
    }

    /// Commits a second.
    fn transfers(&self) -> Result<f64> {
        self.transfers_until(async {
            tokio::time::sleep(SAMPLE).await;
            Ok(())
        })
    }

    fn transfers_until(&self, end: impl Future<Output = transactors::Result<()>>) -> Result<f64> {
        let (began, (stop, is_stopped)) = (Instant::now(), tokio::sync::watch::channel(false));
        let client = |_| {
            let (store, is_stopped, mut random) =
                (self.store.clone(), is_stopped.clone(), Rng::new());
            self.runtime.spawn(async move {
                let mut commits = 0;
                while !*is_stopped.borrow() {
                    let (from, to) = pick_two(&mut random, FEW);
                    let (from, to) = (store.get::<Ranked>(from), store.get::<Ranked>(to));
                    atomic(|| async { from.add(-1).await.and(to.add(1).await) }).await?;
                    commits += 1;
                }
                transactors::Result::Ok(commits)
            })
        };
        let clients = Vec::from_iter((0..WRITERS).map(client));
        self.runtime.block_on(end)?;
        stop.send_replace(true);
        let commits = self.runtime.block_on(try_join_all(clients))?;
        let commits: u32 = commits.into_iter().sum::<transactors::Result<_>>()?;
        Ok(f64::from(commits) / began.elapsed().as_secs_f64())
    }

    /// Each watches a range of its own, above or below all the balances.
    fn start_watchers(&self) -> Result<()> {
        for watcher in -WATCHERS / 2..WATCHERS / 2 {
            let least = watcher * 10 + if watcher < 0 { -1_000_000 } else { 1_000_000 };
            let query = RankedRef::by_balance(&self.store).range(least..least + 10);
            let mut counts = watch(query, |query| query.count());
            ensure!(
                self.runtime.block_on(counts.next()).transpose()? == Some(0),
                "one is in reach"
            );
            self.runtime.spawn(counts.count());
        }
        Ok(())
    }
}
