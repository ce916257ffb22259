//! Telling what a database is, and bringing a store up to this release's format.

use rusqlite::{Connection, ErrorCode, TransactionBehavior};

use super::error::from_driver;
use crate::Result;
use crate::backend::sql::{FORMAT, check_format, setup};

/// A released one never changes.
const MIGRATIONS: [&str; FORMAT] =
    [include_str!("migrations/1.sql"), include_str!("migrations/2.sql")];

pub(super) const NO_DATABASE: &str = "it is not a store, nor any SQLite database";

/// How many migrations it has had, which is none for a database that has only the application's tables.
pub(super) fn applied(db: &Connection) -> Result<usize> {
    let tables = "SELECT count(*), total(name = 'transactors_store') > 0 FROM sqlite_schema \
        WHERE lower(name) GLOB 'transactors_*'";
    match db.query_row(tables, [], |row| row.try_into()) {
        Ok((0_i64, _)) => Ok(0),
        Ok((_, true)) => {
            let format = db.query_row("SELECT format FROM transactors_store", [], |row| row.get(0));
            check_format(format.map_err(from_driver)?)
        }
        Ok((_, false)) => Err(setup("it is not a store, yet has a table of one's name")),
        Err(error) if error.sqlite_error_code() == Some(ErrorCode::NotADatabase) => {
            Err(setup(NO_DATABASE))
        }
        Err(error) => Err(from_driver(error)),
    }
}

/// Applies those that it lacks, in one transaction.
pub(super) fn migrate(db: &mut Connection) -> Result<()> {
    match &MIGRATIONS[applied(db)?..] {
        [] => Ok(()),
        missing => apply(db, missing).map_err(from_driver),
    }
}

/// A migration may replace a table. The pragmas keep that from touching the views and tables that
/// refer to it, and its indexes and triggers are made again, an operator's own included.
fn apply(db: &mut Connection, migrations: &[&str]) -> rusqlite::Result<()> {
    let has_foreign_keys: bool = db.pragma_query_value(None, "foreign_keys", |row| row.get(0))?;
    db.execute_batch("PRAGMA foreign_keys = OFF; PRAGMA legacy_alter_table = ON")?;
    let transaction = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
    for migration in migrations {
        let before = indexes_and_triggers(&transaction)?;
        transaction.execute_batch(migration)?;
        let after = indexes_and_triggers(&transaction)?;
        for lost in before.iter().filter(|definition| !after.contains(definition)) {
            transaction.execute_batch(lost)?;
        }
    }
    transaction.commit()?;
    db.pragma_update(None, "legacy_alter_table", false)?;
    db.pragma_update(None, "foreign_keys", has_foreign_keys)
}

fn indexes_and_triggers(db: &Connection) -> rusqlite::Result<Vec<String>> {
    let sql = "SELECT sql FROM sqlite_schema WHERE type IN ('index', 'trigger') AND sql NOT NULL";
    db.prepare(sql)?.query_map([], |row| row.get(0))?.collect()
}
