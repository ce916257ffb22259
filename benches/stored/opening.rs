//! Opening a large SQLite store, beside a small one.

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
use rusqlite::Connection;

use crate::load::{Account, Bench};
use crate::{heading, row};

pub fn compare() -> Result<()> {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let (large, small) = (folder.path().join("large.db"), folder.path().join("small.db"));
    heading("Opening and a first call, with a million", "With a thousand");
    let tables = [
        ("transactors", "transactors_states", "'account', id, 1, '{\"balance\":0}'"),
        ("letters as well", "transactors_mail", "'account', id, id, 'add', '{\"amount\":0}'"),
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
    Ok(())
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
