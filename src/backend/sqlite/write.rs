//! Writing batches, and filling an empty store.

use futures::TryStreamExt;
use rusqlite::{Connection, Params, Result, ffi};

use super::error::{extended_code, from_driver};
use super::file::set_journal_mode;
use super::read::{last_id, last_ordinal};
use super::scripts;
use super::statements::{bind, for_index, for_table};
use crate::backend::export::{Portion, not_empty};
use crate::backend::format::TABLES;
use crate::backend::sql::is_used;
use crate::backend::{Batch, Contents, Failure};
use crate::table::{Row, Table};

pub(super) fn write(connection: &Connection, batch: &Batch) -> Result<(), Failure> {
    let applied = run(connection, "BEGIN IMMEDIATE").and_then(|()| apply(connection, batch));
    applied
        .map_err(|error| Failure::Refused(from_driver(error)))
        .and_then(|()| scripts::run(connection, &batch.scripts))
        .inspect_err(|_| roll_back(connection))?;
    run(connection, "COMMIT").map_err(|error| failed_commit(connection, error))
}

/// A commit that has failed may lie whole in the log, where recovery would find it. That is ruled
/// out if it failed before or while it was being written, or once another has been written over it.
fn failed_commit(connection: &Connection, error: rusqlite::Error) -> Failure {
    roll_back(connection);
    let is_unwritten = matches!(
        extended_code(&error),
        Some(ffi::SQLITE_CONSTRAINT_FOREIGNKEY | ffi::SQLITE_FULL | ffi::SQLITE_IOERR_WRITE)
    );
    let fence = || run(connection, "UPDATE transactors_store SET fences = fences + 1").is_ok();
    match is_unwritten || fence() {
        true => Failure::Refused(from_driver(error)),
        false => Failure::InDoubt(from_driver(error).into_doubt()),
    }
}

/// SQLite does so itself after some errors. If this fails, so does the next `BEGIN`, and tries again.
fn roll_back(connection: &Connection) {
    if !connection.is_autocommit() {
        let _ = run(connection, "ROLLBACK");
    }
}

/// Writes straight into the file. With a write-ahead log, the commit would need room twice over,
/// and could succeed while the file itself could not be completed.
pub(super) async fn import(db: &Connection, mut contents: Contents) -> crate::Result<()> {
    let check_empty = || match db.query_row(&is_used(""), [], |row| row.get(0)) {
        Ok(true) => Err(not_empty()),
        other => other.map(drop).map_err(from_driver),
    };
    check_empty()?;
    set_journal_mode(db, "delete")?;
    let filled = async {
        run(db, "BEGIN IMMEDIATE").map_err(from_driver)?;
        while let Some(portion) = contents.try_next().await? {
            let written = match portion {
                Portion::LastId(id) => raise_last_id(db, id),
                Portion::Rows(table, rows) => put(db, table, rows.into_iter()),
            };
            written.map_err(from_driver)?;
        }
        run(db, "COMMIT").map_err(from_driver)
    };
    filled.await.inspect_err(|_| roll_back(db))
}

fn apply(db: &Connection, batch: &Batch) -> Result<()> {
    for range in &batch.ranges {
        let bounds = range.fixed.iter().chain(&range.first).chain(&range.last);
        execute(db, &for_index(range.index).delete, bind(bounds))?;
    }
    let last_id = if batch.ids > 0 { last_id(db)? } else { 0 };
    for table in TABLES {
        for_each(db, &for_table(table).delete, batch.deletes(table).map(|key| key.values()))?;
        put(db, table, batch.puts(table).cloned())?;
        let appends =
            batch.numbered_appends(table, last_id, |first| last_ordinal(db, table, first))?;
        put(db, table, appends.into_iter())?;
    }
    if batch.ids > 0 { raise_last_id(db, last_id + batch.ids) } else { Ok(()) }
}

fn put(db: &Connection, table: &Table, rows: impl Iterator<Item = Row>) -> Result<()> {
    for_each(db, &for_table(table).put, rows)
}

fn raise_last_id(db: &Connection, id: i64) -> Result<()> {
    execute(db, "UPDATE transactors_store SET last_id = max(last_id, ?)", [id])
}

fn run(db: &Connection, sql: &str) -> Result<()> {
    execute(db, sql, [])
}

fn execute(db: &Connection, sql: &str, parameters: impl Params) -> Result<()> {
    db.prepare_cached(sql)?.execute(parameters).map(drop)
}

fn for_each(db: &Connection, sql: &str, rows: impl Iterator<Item = Row>) -> Result<()> {
    let mut rows = rows.peekable();
    if rows.peek().is_none() {
        return Ok(());
    }
    let mut statement = db.prepare_cached(sql)?;
    rows.try_for_each(|row| statement.execute(bind(row.iter())).map(drop))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fail_to_commit(trigger: &str) -> (Failure, i64) {
        let db = Connection::open_in_memory().unwrap();
        db.execute_batch(include_str!("migrations/1.sql")).unwrap();
        db.execute_batch(trigger).unwrap();
        db.execute_batch("BEGIN; UPDATE transactors_once SET expires = 0").unwrap();
        let failed_sync = ffi::Error::new(ffi::SQLITE_IOERR_FSYNC);
        let failure = failed_commit(&db, rusqlite::Error::SqliteFailure(failed_sync, None));
        (failure, db.query_row("SELECT fences FROM transactors_store", [], |r| r.get(0)).unwrap())
    }

    #[test]
    fn a_failed_commit_is_in_doubt_unless_another_can_be_written_over_it() {
        assert!(matches!(fail_to_commit(""), (Failure::Refused(_), 1)));
        let refusal = "CREATE TRIGGER broken BEFORE UPDATE ON transactors_store \
            BEGIN SELECT raise(ABORT, 'still broken'); END";
        assert!(matches!(fail_to_commit(refusal), (Failure::InDoubt(_), 0)));
    }
}
