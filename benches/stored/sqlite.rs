//! Transfers beside `rusqlite` with the same durability, one transaction a transfer.

use std::time::{Duration, Instant};

use anyhow::Result;
use rusqlite::Connection;

use crate::load::{Bench, Workload, pick_two};
use crate::{heading, row};

const SAMPLE: Duration = Duration::from_secs(1);

pub fn compare() -> Result<()> {
    heading("Transfers on SQLite", "By hand");
    for (clients, accounts) in [(1, 10_000), (256, 10_000), (256, 5)] {
        // Beside the build, since the folder for temporary files may not be on a disk.
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
        let ours = Bench::open(&format!("sqlite:{}", folder.path().join("ours.db").display()))?;
        ours.fill(accounts)?;
        let peer = Connection::open(folder.path().join("peer.db"))?;
        peer.execute_batch(&format!(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
             CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance INTEGER NOT NULL);
             WITH RECURSIVE ids (id) AS (SELECT 0 UNION ALL SELECT id + 1 FROM ids LIMIT {accounts})
             INSERT INTO accounts SELECT id, 0 FROM ids"
        ))?;
        let (name, workload) =
            (format!("clients: {clients}, accounts: {accounts}"), Workload::Transfer(accounts));
        row(&name, || ours.rate(workload, clients, SAMPLE), || by_hand(&peer, accounts))?;
        ours.finish(workload)?;
    }
    Ok(())
}

/// SQLite has one writer at a time, so more clients could only slow this down.
fn by_hand(db: &Connection, accounts: u32) -> Result<f64> {
    let (mut begin, mut commit) = (db.prepare("BEGIN IMMEDIATE")?, db.prepare("COMMIT")?);
    let mut add = db.prepare("UPDATE accounts SET balance = balance + ? WHERE id = ?")?;
    let (began, mut random, mut commits) = (Instant::now(), fastrand::Rng::new(), 0);
    while began.elapsed() < SAMPLE {
        let (from, to) = pick_two(&mut random, accounts);
        begin.execute([])?;
        add.execute((-1, from))?;
        add.execute((1, to))?;
        commit.execute([])?;
        commits += 1;
    }
    Ok(f64::from(commits) / began.elapsed().as_secs_f64())
}
