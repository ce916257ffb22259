//! Opening the file: telling what it is, and keeping other `Store`s out.

use std::error::Error;
use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};

use super::super::check_format;
use crate::change::Id;

/// A store that has been dropped, or whose process has been killed, takes a moment to let go.
const WAIT_FOR_LOCK: Duration = Duration::from_millis(500);
const CACHED_STATEMENTS: usize = 32;
const NO_DATABASE: &str = "it is not a store, nor any SQLite database";

type Result<T> = std::result::Result<T, Box<dyn Error>>;

pub(super) struct Opened {
    pub(super) path: PathBuf,
    pub(super) writer: Connection,
    pub(super) reader: Connection,
    pub(super) last_id: Id,
    pub(super) lock: File,
}

pub(super) fn open(path: &Path, timeout: Duration) -> Result<Opened> {
    // SQLite would take a file of one byte for an empty one.
    if path.metadata().is_ok_and(|file| file.len() == 1) {
        return Err(NO_DATABASE.into());
    }
    // An absolute path is never taken for `:memory:` or a URI.
    let mut writer = connect(&std::path::absolute(path)?, OpenFlags::SQLITE_OPEN_CREATE, timeout)?;
    // First, so that nothing is left beside a file that is not ours.
    last_id(&writer)?;
    let path = path.canonicalize()?;
    let lock = lock(&path)?;
    let mode: String = writer.query_one("PRAGMA journal_mode = WAL", [], |row| row.get(0))?;
    if mode != "wal" {
        return Err("its file system does not allow a write-ahead log".into());
    }
    writer.execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON")?;
    let last_id = match last_id(&writer)? {
        Some(id) => id,
        None => {
            let creation = writer.transaction_with_behavior(TransactionBehavior::Immediate)?;
            creation.execute_batch(include_str!("schema.sql"))?;
            creation.commit()?;
            Id(0)
        }
    };
    let reader = connect(&path, OpenFlags::empty(), timeout)?;
    Ok(Opened { path, writer, reader, last_id, lock })
}

pub(super) fn connect(
    path: &Path,
    flags: OpenFlags,
    timeout: Duration,
) -> rusqlite::Result<Connection> {
    let flags = flags | OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    connection.busy_timeout(timeout.min(Duration::from_millis(i32::MAX.unsigned_abs().into())))?;
    connection.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
    Ok(connection)
}

/// `None` for an empty database.
fn last_id(connection: &Connection) -> Result<Option<Id>> {
    let tables = "SELECT count(*), total(name = 'transactors_store') > 0 FROM sqlite_schema";
    match connection.query_one(tables, [], |row| row.try_into()) {
        Ok((0_i64, _)) => Ok(None),
        Ok((_, true)) => {
            let get = |sql| connection.query_one(sql, [], |row| row.get(0));
            check_format(get("SELECT format FROM transactors_store")?)?;
            Ok(Some(Id(get("SELECT last_id FROM transactors_store")?)))
        }
        Ok((_, false)) => Err("it is not a store, but a database with other tables".into()),
        Err(error) if error.sqlite_error_code() == Some(ErrorCode::NotADatabase) => {
            Err(NO_DATABASE.into())
        }
        Err(error) => Err(error.into()),
    }
}

/// On a file of its own: closing a descriptor of the database would drop SQLite's locks.
fn lock(path: &Path) -> Result<File> {
    let mut name = path.as_os_str().to_owned();
    name.push("-lock");
    let file = File::options().create(true).truncate(false).write(true).open(name)?;
    let began = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(error.into()),
            Err(TryLockError::WouldBlock) if began.elapsed() >= WAIT_FOR_LOCK => {
                return Err("it is already open: another `Store` has it locked".into());
            }
            Err(TryLockError::WouldBlock) => thread::sleep(WAIT_FOR_LOCK / 100),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No other connection can see it, and no killed process shows it.
    #[test]
    fn the_writer_syncs_each_commit() {
        let folder = tempfile::tempdir().unwrap();
        let Opened { writer, .. } = open(&folder.path().join("store.db"), Duration::ZERO).unwrap();
        let pragma =
            |name| writer.pragma_query_value(None, name, |row| row.get::<_, i64>(0)).unwrap();
        assert_eq!([pragma("synchronous"), pragma("fullfsync")], [2, 1]);
    }
}
