//! Opening and loading from a large SQLite store, beside a small one.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use rusqlite::Connection;

use crate::load::{Account, Bench};
use crate::{heading, row};

const LOADS: u32 = 5000;

pub fn compare() -> Result<()> {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let (large, small) = (folder.path().join("large.db"), folder.path().join("small.db"));
    heading("Opening and a first call, with a million", "With a thousand");
    let tables = [
        ("transactors", "transactors_states", "'account', id, 1, '{\"balance\":0}'"),
        ("letters as well", "transactors_mail", "'account', id, id, 'add', '{\"amount\":0}', 0"),
    ];
    for (name, table, columns) in tables {
        let sample = |file: &Path, count: u32| {
            open_and_call(file)?;
            // Again each time, since an open store handles its mail.
            Connection::open(file)?.execute_batch(&format!(
                "WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids LIMIT {count})
                 INSERT OR IGNORE INTO {table} SELECT {columns} FROM ids;
                 UPDATE transactors_store SET last_id = {count}"
            ))?;
            open_and_call(file)
        };
        row(name, || sample(&large, 1_000_000), || sample(&small, 1000))?;
    }
    heading("Small loads, beside three states of 8 MiB", "Without them");
    let (large, small) = (folder.path().join("mixed.db"), folder.path().join("plain.db"));
    for (file, large_states) in [(&large, 3), (&small, 0)] {
        open_and_call(file)?;
        Connection::open(file)?.execute_batch(&format!(
            "WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids LIMIT {LOADS})
             INSERT INTO transactors_states SELECT 'account', id, 1, '{{\"balance\":0}}' FROM ids;
             INSERT INTO transactors_states SELECT type, key || ' large', 1, hex(zeroblob(4 << 20))
             FROM transactors_states WHERE key IN ('3', '5', '7') LIMIT {large_states}"
        ))?;
    }
    row("one at a time", || load_each(&large), || load_each(&small))
}

/// Calls a second, each on a transactor that is not cached.
fn load_each(file: &Path) -> Result<f64> {
    let Bench { runtime, store } = Bench::open(&format!("sqlite:{}", file.display()))?;
    let began = Instant::now();
    (1..=LOADS)
        .try_for_each(|key| runtime.block_on(store.get::<Account>(key).balance()).map(drop))?;
    let taken = began.elapsed();
    runtime.block_on(store.close())?;
    Ok(f64::from(LOADS) / taken.as_secs_f64())
}

/// How many times a second it could be done.
fn open_and_call(file: &Path) -> Result<f64> {
    let began = Instant::now();
    let Bench { runtime, store } = Bench::open(&format!("sqlite:{}", file.display()))?;
    runtime.block_on(store.get::<Account>(999).balance())?;
    let taken = began.elapsed();
    runtime.block_on(store.close())?;
    Ok(1.0 / taken.as_secs_f64())
}
