//! The store's files: opening them, keeping other `Store`s out, and keeping the log short.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use rusqlite::{Connection, OpenFlags};

use super::error::{from_driver, from_system};
use super::migrations::{self, NO_DATABASE};
use super::url::Location;
use crate::backend::sql::{require_latest, setup};
use crate::{Error, Result};

/// A store that has been dropped, or whose process has been killed, takes a moment to let go.
const WAIT_FOR_LOCK: Duration = Duration::from_millis(500);
const CACHED_STATEMENTS: usize = 256;
/// Twice what the log reaches between two of SQLite's own checkpoints.
const LOG_BYTES: u64 = 8 << 20;
/// The writer's page cache holds a large batch, and the upper levels of the trees. SQLite goes through
/// all of it after it has reordered pages in a split, so a larger one costs as much as it saves.
const CACHE_KIB: u32 = 8 << 10;

/// The one connection that writes.
pub(super) struct Writer {
    pub(super) connection: Connection,
    pub(super) path: PathBuf,
    timeout: Duration,
    /// Last, so that the database is closed when the next `Store` gets it. An operator has none.
    lock: Option<Lock>,
}

impl Writer {
    pub(super) fn open(location: &Location, timeout: Duration) -> Result<Self> {
        let (mut connection, path) = find(location, location.may_create, timeout)?;
        // First, so that nothing is left beside a file that is not ours.
        migrations::applied(&connection)?;
        let lock = Some(Lock::take(&path)?);
        set_journal_mode(&connection, "wal")?;
        configure(&connection)?;
        migrations::migrate(&mut connection)?;
        Ok(Self { connection, path, timeout, lock })
    }

    /// For an operator, beside the `Store` that may have the file open.
    pub(super) fn visit(location: &Location, timeout: Duration) -> Result<Self> {
        location.path.metadata().map_err(from_system)?;
        let (connection, path) = find(location, false, timeout)?;
        require_latest(migrations::applied(&connection)?)?;
        configure(&connection)?;
        Ok(Self { connection, path, timeout, lock: None })
    }

    /// Whether the last process to open the store has ended without closing it.
    pub(super) fn follows_crash(&self) -> bool {
        self.lock.as_ref().is_some_and(|lock| lock.was_abandoned)
    }

    /// Empties the log, unless a reader still needs it. SQLite itself does so only at a later write.
    pub(super) fn truncate_log(&self) {
        let _ = self.connection.busy_timeout(Duration::ZERO);
        let _ = self.connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()));
        let _ = self.connection.busy_timeout(busy_timeout(self.timeout));
    }
}

/// Connects to the file, and gives its one true path.
fn find(location: &Location, may_create: bool, timeout: Duration) -> Result<(Connection, PathBuf)> {
    // SQLite would take a file of one byte for an empty one.
    if location.path.metadata().is_ok_and(|file| file.len() == 1) {
        return Err(setup(NO_DATABASE));
    }
    // An absolute path is never taken for `:memory:` or a URI.
    let path = std::path::absolute(&location.path).map_err(from_system)?;
    let mut flags = OpenFlags::empty();
    flags.set(OpenFlags::SQLITE_OPEN_CREATE, may_create);
    Ok((connect(&path, flags, timeout)?, path.canonicalize().map_err(from_system)?))
}

fn configure(writer: &Connection) -> Result<()> {
    let pragmas = format!(
        "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON; \
         PRAGMA journal_size_limit = {LOG_BYTES}; PRAGMA cache_size = -{CACHE_KIB}"
    );
    writer.execute_batch(&pragmas).map_err(from_driver)
}

pub(super) fn has_long_log(path: &Path) -> bool {
    beside(path, "-wal").metadata().is_ok_and(|log| log.len() > LOG_BYTES)
}

pub(super) fn set_journal_mode(db: &Connection, mode: &str) -> Result<()> {
    let set = db.pragma_update_and_check(None, "journal_mode", mode, |row| row.get::<_, String>(0));
    match set.map_err(from_driver)? == mode {
        true => Ok(()),
        false => {
            Err(setup(format_args!("its file system does not allow the journal mode `{mode}`")))
        }
    }
}

pub(super) fn connect(path: &Path, flags: OpenFlags, timeout: Duration) -> Result<Connection> {
    let flags = flags | OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags).map_err(from_driver)?;
    connection.busy_timeout(busy_timeout(timeout)).map_err(from_driver)?;
    connection.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
    Ok(connection)
}

fn busy_timeout(timeout: Duration) -> Duration {
    timeout.min(Duration::from_millis(i32::MAX.unsigned_abs().into()))
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// On a file of its own: closing a descriptor of the database would drop SQLite's locks.
///
/// The file is one byte long while it is held, so a process that dies leaves a sign of that.
struct Lock {
    file: File,
    was_abandoned: bool,
}

impl Lock {
    fn take(path: &Path) -> Result<Self> {
        let file =
            File::options().create(true).truncate(false).write(true).open(beside(path, "-lock"));
        let (file, began) = (file.map_err(from_system)?, Instant::now());
        loop {
            match file.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(from_system(error)),
                Err(TryLockError::WouldBlock) if began.elapsed() >= WAIT_FOR_LOCK => {
                    let why = "it is already open: another `Store` has it locked";
                    return Err(Error::unavailable(why));
                }
                Err(TryLockError::WouldBlock) => thread::sleep(WAIT_FOR_LOCK / 100),
            }
        }
        let was_abandoned = file.metadata().map_err(from_system)?.len() > 0;
        file.set_len(1).map_err(from_system)?;
        Ok(Self { file, was_abandoned })
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let _ = self.file.set_len(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No other connection can see it, and no killed process shows it.
    #[test]
    fn the_writer_syncs_each_commit() {
        let folder = tempfile::tempdir().unwrap();
        let location = Location { path: folder.path().join("store.db"), may_create: true };
        let writer = Writer::open(&location, Duration::ZERO).unwrap().connection;
        let pragma =
            |name| writer.pragma_query_value(None, name, |row| row.get::<_, i64>(0)).unwrap();
        assert_eq!([pragma("synchronous"), pragma("fullfsync")], [2, 1]);
    }
}
