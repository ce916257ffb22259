//! Writing batches.

use futures::StreamExt;
use rusqlite::{Connection, Params, Result, ffi};

use super::super::{Batch, Contents, FORGOTTEN_AT_ONCE, Failure, IS_USED, not_empty};
use super::failed;
use crate::Error;
use crate::change::micros;

pub(super) fn write(connection: &Connection, batch: &Batch) -> Result<(), Failure> {
    let applied = run(connection, "BEGIN IMMEDIATE").and_then(|()| apply(connection, batch));
    if let Err(error) = applied {
        roll_back(connection);
        return Err(Failure::Refused(failed(error)));
    }
    commit(connection)
}

/// A commit that has failed may lie whole in the log, where recovery would find it. That is ruled
/// out if it failed while it was being written, or once another has been written over it.
fn commit(connection: &Connection) -> Result<(), Failure> {
    let Err(error) = run(connection, "COMMIT") else {
        return Ok(());
    };
    roll_back(connection);
    let code = error.sqlite_error().map(|error| error.extended_code.get());
    let fence = || run(connection, "UPDATE transactors_store SET fences = fences + 1").is_ok();
    Err(match matches!(code, Some(ffi::SQLITE_FULL | ffi::SQLITE_IOERR_WRITE)) || fence() {
        true => Failure::Refused(failed(error)),
        false => Failure::InDoubt(Error::in_doubt(format_args!("SQLite: {error}"))),
    })
}

/// SQLite does so itself after some errors. If this fails, so does the next `BEGIN`, and tries again.
fn roll_back(connection: &Connection) {
    if !connection.is_autocommit() {
        let _ = run(connection, "ROLLBACK");
    }
}

pub(super) async fn import(connection: &Connection, mut contents: Contents) -> crate::Result<()> {
    let filled = async {
        run(connection, "BEGIN IMMEDIATE").map_err(failed)?;
        if connection.query_one(IS_USED, [], |row| row.get(0)).map_err(failed)? {
            return Err(not_empty());
        }
        while let Some(batch) = contents.next().await {
            apply(connection, &batch?).map_err(failed)?;
        }
        run(connection, "COMMIT").map_err(failed)
    };
    filled.await.inspect_err(|_| roll_back(connection))
}

fn run(connection: &Connection, sql: &str) -> Result<()> {
    connection.prepare_cached(sql)?.execute([]).map(drop)
}

fn for_each<P: Params>(
    connection: &Connection,
    sql: &str,
    rows: impl IntoIterator<Item = P>,
) -> Result<()> {
    let mut rows = rows.into_iter().peekable();
    if rows.peek().is_none() {
        return Ok(());
    }
    let mut statement = connection.prepare_cached(sql)?;
    rows.try_for_each(|row| statement.execute(row).map(drop))
}

fn apply(db: &Connection, batch: &Batch) -> Result<()> {
    for sql in [
        "DELETE FROM transactors_states WHERE type = ? AND key = ?",
        "DELETE FROM transactors_timers WHERE type = ? AND key = ?",
        "DELETE FROM transactors_mail WHERE type = ? AND key = ?",
    ] {
        for_each(db, sql, batch.removed.iter().map(|of| (&of.kind, &of.key)))?;
    }
    for_each(
        db,
        "INSERT INTO transactors_states VALUES (?, ?, ?, ?) \
         ON CONFLICT DO UPDATE SET version = excluded.version, state = excluded.state",
        batch.states.iter().map(|(of, state)| (&of.kind, &of.key, state.version, &state.json)),
    )?;
    apply_post(db, batch)?;
    for_each(
        db,
        "DELETE FROM transactors_once \
         WHERE id IN (SELECT id FROM transactors_once WHERE expires <= ? ORDER BY expires LIMIT ?)",
        batch.forgotten.map(|before| (before.0, FORGOTTEN_AT_ONCE as i64)),
    )?;
    for_each(
        db,
        "REPLACE INTO transactors_once VALUES (?, ?, ?)",
        batch.results.iter().map(|(id, result)| (id, &result.json, result.expires.0)),
    )?;
    apply_outbox(db, batch)?;
    for_each(
        db,
        "UPDATE transactors_store SET last_id = max(last_id, ?)",
        batch.last_id.map(|id| [id.0]),
    )
}

fn apply_post(db: &Connection, batch: &Batch) -> Result<()> {
    let cleared = batch.timers().filter(|(.., setting)| setting.is_none());
    for_each(
        db,
        "DELETE FROM transactors_timers WHERE type = ? AND key = ? AND name = ?",
        cleared.map(|(of, name, _)| (&of.kind, &of.key, name)),
    )?;
    for_each(
        db,
        "REPLACE INTO transactors_timers VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        batch.timers().filter_map(|(of, name, setting)| {
            let (set, call) = (setting?, &setting?.call);
            let period = set.period.map(micros);
            Some((
                &of.kind,
                &of.key,
                name,
                set.id.0,
                set.due.0,
                period,
                &call.method,
                &call.arguments,
            ))
        }),
    )?;
    for_each(
        db,
        "DELETE FROM transactors_mail WHERE type = ? AND key = ? AND id = ?",
        batch.handled().map(|(to, id)| (&to.kind, &to.key, id.0)),
    )?;
    for_each(
        db,
        "INSERT INTO transactors_mail VALUES (?, ?, ?, ?, ?)",
        batch.sent().map(|(to, id, call)| (&to.kind, &to.key, id.0, &call.method, &call.arguments)),
    )?;
    let unburied = batch.unburied.iter().map(|id| [id.0]);
    for_each(db, "DELETE FROM transactors_dead_letters WHERE id = ?", unburied)?;
    for_each(
        db,
        "INSERT INTO transactors_dead_letters VALUES (?, ?, ?, ?, ?, ?, ?)",
        batch.buried.iter().map(|dead| {
            let (to, call) = (&dead.to, &dead.call);
            (dead.id.0, &to.kind, &to.key, &call.method, &call.arguments, &dead.error, dead.time.0)
        }),
    )
}

fn apply_outbox(db: &Connection, batch: &Batch) -> Result<()> {
    let delivered = batch.delivered.iter().map(|id| [id.0]);
    for_each(db, "DELETE FROM transactors_outbox WHERE id = ?", delivered)?;
    for_each(
        db,
        "UPDATE transactors_outbox SET failures = failures + 1, due = ? WHERE id = ?",
        batch.postponed.iter().map(|(id, due)| [due.0, id.0]),
    )?;
    for_each(
        db,
        "INSERT INTO transactors_outbox VALUES (?, ?, ?, ?, ?, ?)",
        batch.pushed.iter().map(|item| {
            (item.id.0, &item.outbox, &item.token, &item.json, item.failures, item.due.0)
        }),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A deferred constraint fails the commit itself, as a failed sync would.
    fn fail_to_commit(trigger: &str) -> (Failure, i64) {
        let db = Connection::open_in_memory().unwrap();
        db.execute_batch(include_str!("schema.sql")).unwrap();
        db.execute_batch(trigger).unwrap();
        db.execute_batch(
            "PRAGMA foreign_keys = ON; CREATE TABLE parents (id PRIMARY KEY); \
             CREATE TABLE orphans (id REFERENCES parents DEFERRABLE INITIALLY DEFERRED); \
             BEGIN; INSERT INTO orphans VALUES (1)",
        )
        .unwrap();
        let Err(failure) = commit(&db) else { panic!("it has committed") };
        (failure, db.query_one("SELECT fences FROM transactors_store", [], |r| r.get(0)).unwrap())
    }

    #[test]
    fn a_failed_commit_is_in_doubt_unless_another_can_be_written_over_it() {
        assert!(matches!(fail_to_commit(""), (Failure::Refused(_), 1)));
        let refusal = "CREATE TRIGGER broken BEFORE UPDATE ON transactors_store \
            BEGIN SELECT raise(ABORT, 'still broken'); END";
        assert!(matches!(fail_to_commit(refusal), (Failure::InDoubt(_), 0)));
    }
}
