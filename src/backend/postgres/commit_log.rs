//! The commit log, which orders the batches of all processes. `routines.sql` has the server's half.
//!
//! 1. Each batch adds one entry, with the keys that it changes, under one lock. So the log is a
//!    serial order of all writes, and ids are given out in that order.
//! 2. A process has dropped from its cache all that the entries up to its position have changed, and
//!    has aborted the blocks that used it. So a row that a batch has read is as of that position, or
//!    of a later entry that has changed it.
//! 3. Under the lock, the server tests the keys and ranges that the batch has read against the entries after
//!    that position. If none has changed one, each read is still right, and the batch commits. If the
//!    log cannot tell, that is a conflict too. The answer brings those entries, and the new position.
//! 4. A batch is one statement, so it is written whole or not at all, whatever fails around it. One
//!    that has the application's SQL is more, and [`scripts`] keeps that whole.
//! 5. It has a random mark. One whose answer is lost is sent again as it is, and the server, finding
//!    its mark, does not write it twice. A late first copy meets the same verdict as the second.
//! 6. An entry can be visible before the synchronous standbys have it, if the wait for them has been
//!    cut short. It is *confirmed* by a commit of our own, at or after it, that returns without a
//!    warning. Nothing is reported as committed, or as caught up with, until then.
//!
//! [`KnownHistory`] extends the second rule to failovers.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_postgres::Row as SqlRow;
use tokio_postgres::types::Type as SqlType;

use super::connect::Connection;
use super::history::{KnownHistory, Position};
use super::link::{Link, Server, is_transient, pause_before};
use super::pipeline::{self, Bounds, Replies, Statement, only_row};
use super::scripts::{self, Ending};
use super::values::{Parameters, field};
use super::writes::Writes;
use crate::backend::format::TABLES;
use crate::backend::sql::{FORMAT, list};
use crate::backend::{Batch, Failure, Notice};
use crate::table::RowKey;
use crate::util::random::random;
use crate::{Error, Result};

const LOCK_NOT_AVAILABLE: &str = "55P03";

pub(super) struct CommitLog {
    link: Link,
    history: Arc<KnownHistory>,
    /// The connection whose open transaction has the lock.
    locked: Mutex<Option<Arc<Connection>>>,
    notices: Mutex<Vec<Notice>>,
}

/// What the server has told of the log.
struct Report {
    head: Position,
    has_standby: bool,
    /// `None` if the server cannot tell what has changed.
    notices: Option<Vec<Notice>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Committed,
    Conflict,
    /// A conflict too, but an earlier copy of the batch could be among the entries that are gone.
    Pruned,
}

impl CommitLog {
    pub(super) fn new(link: Link, history: Arc<KnownHistory>) -> Self {
        Self { link, history, locked: Mutex::default(), notices: Mutex::default() }
    }

    pub(super) fn take_notices(&self) -> Vec<Notice> {
        std::mem::take(&mut self.notices.lock())
    }

    /// Reads the entries that this process has not seen. With `locks` the transaction stays open, and
    /// the next call confirms them.
    pub(super) async fn catch_up(&self, locks: bool) -> Result<()> {
        let (server, seen, locked) =
            (&self.link.server, self.history.seen(), self.locked.lock().take());
        let statement = [Statement::new(|bound| {
            let (caller, is_confirmed) =
                (caller(server, &seen, bound), self.history.is_confirmed());
            let schema = &server.schema;
            format!("SELECT * FROM {schema}transactors_catch_up({caller}, {is_confirmed}, {locks})")
        })];
        let is_open = &Mutex::new(locked.clone());
        let (report, connection) = (self.link)
            .run(locked, |connection| async {
                let bounds = Bounds { begins: is_open.lock().take().is_none(), commits: !locks };
                let replies = pipeline::send(&connection, &statement, bounds).await;
                let has_warning = replies.has_warning;
                // A transaction that has failed must not be left open.
                let rows =
                    replies.into_rows().inspect_err(|_| _ = locks.then(|| connection.close()))?;
                let report = Report::of(only_row(&rows)?)?;
                report.check_confirmed(has_warning && !locks)?;
                Ok((report, connection))
            })
            .await?;
        *self.locked.lock() = locks.then_some(connection);
        self.accept(&seen, report, !locks);
        Ok(())
    }

    pub(super) async fn commit(&self, batch: &Batch) -> Result<(), Failure> {
        let (limit, began, seen) = (self.link.server.timeout, Instant::now(), self.history.seen());
        let (server, writes) = (&*self.link.server, Writes::new(batch));
        let statement = [self.append(batch, &seen, &writes)];
        // Whether a copy of the batch may have been committed.
        let (mut is_in_doubt, mut locked) = (false, self.locked.lock().take());
        let (verdict, report) = loop {
            let (was_in_doubt, bounds) =
                (is_in_doubt, Bounds { begins: locked.is_none(), commits: true });
            let patience = (Instant::now() + limit / 2).min(began + limit + limit / 8);
            let sent = self.link.attempt(patience, locked.take(), async |connection| {
                let replies = if batch.scripts.is_empty() {
                    is_in_doubt = true;
                    pipeline::send(&connection, &statement, bounds).await
                } else {
                    let run = scripts::run(server, &connection, bounds, &statement[0], batch);
                    // The transaction may still be open.
                    match run.await.inspect_err(|_| connection.close())? {
                        Ending::RolledBack(failure) => return Ok(Err(failure)),
                        Ending::Open(transaction) => {
                            is_in_doubt = true;
                            transaction.commit().await
                        }
                    }
                };
                is_in_doubt = was_in_doubt || !has_rolled_back(&replies);
                read_verdict(replies).map(Ok)
            });
            let error = match sent.await {
                Ok(Ok((Verdict::Pruned, _))) if was_in_doubt => {
                    let why = "the commit log no longer tells whether it was written";
                    return Err(Failure::InDoubt(Error::in_doubt(why)));
                }
                Ok(answer) => break answer?,
                Err(error) => error,
            };
            // Another wait for the lock must end with the server's word, or it would be in doubt.
            let was_locked_out = error.sql_state() == Some(LOCK_NOT_AVAILABLE);
            let deadline = began + if was_locked_out { limit * 3 / 4 } else { limit };
            if !(is_transient(&error) || is_in_doubt) || !pause_before(deadline).await {
                return Err(match is_in_doubt {
                    true => Failure::InDoubt(error.into_doubt()),
                    false => Failure::Refused(error),
                });
            }
        };
        self.accept(&seen, report, verdict == Verdict::Committed);
        if verdict == Verdict::Committed { Ok(()) } else { Err(Failure::Conflict) }
    }

    fn append<'a>(
        &self,
        batch: &'a Batch,
        seen: &[Position],
        writes: &'a Writes<'a>,
    ) -> Statement<'a> {
        let server = &self.link.server;
        Statement::new(|bound| {
            let arguments = list([
                caller(server, seen, bound),
                bound.integer(random().cast_signed()),
                bound.integer(batch.ids),
                keys(&batch.reads, bound),
                keys(batch.range_reads.iter().flat_map(|range| [&range.start, &range.end]), bound),
                keys(batch.changed(), bound),
                keys(&batch.added, bound),
            ]);
            let (schema, writes) = (&server.schema, writes.calls(&server.schema, "last_id", bound));
            format!("SELECT *, {writes} FROM {schema}transactors_append({arguments})")
        })
    }

    /// `has_waited` says that the transaction has waited for the standbys, if it needed to.
    fn accept(&self, seen: &[Position], report: Report, has_waited: bool) {
        if report.notices.is_none() {
            self.link.server.reconnect_all();
        }
        self.history.advance(seen, report.head, has_waited || !report.has_standby);
        self.notices.lock().extend(report.notices.unwrap_or_else(|| vec![Notice::Reset]));
    }
}

/// The first arguments of `transactors_catch_up` and `transactors_append`.
fn caller(server: &Server, seen: &[Position], bound: &mut Parameters<'_>) -> String {
    let numbers = bound.integers(seen.iter().map(|entry| entry.number));
    let marks = bound.integers(seen.iter().map(|entry| entry.mark));
    format!("{FORMAT}, {}, {numbers}, {marks}", server.timeout_ms())
}

fn keys<'a>(keys: impl IntoIterator<Item = &'a RowKey>, bound: &mut Parameters<'a>) -> String {
    bound.bind(Vec::from_iter(keys.into_iter().map(RowKey::as_bytes)), SqlType::BYTEA_ARRAY)
}

/// Whether the server itself has said that the transaction wrote nothing. A pooler's errors, which
/// are of class 08, say nothing of how far the server has got.
fn has_rolled_back(replies: &Replies) -> bool {
    let is_servers = |error: &Error| error.sql_state().is_some_and(|code| !code.starts_with("08"));
    match (&replies.begun, &replies.rows, &replies.committed) {
        (Ok(_), Err(error), _) => is_servers(error),
        // A deferred constraint.
        (_, Ok(_), Err(error)) => error.is_rejection(),
        _ => false,
    }
}

/// If only `BEGIN` has failed, the statement has been a transaction of its own, and its answer holds.
fn read_verdict(replies: Replies) -> Result<(Verdict, Report)> {
    let rows = replies.rows?;
    replies.committed?;
    let row = only_row(&rows)?;
    let report = Report::of(row)?;
    let verdict = match field(row, 5)? {
        "committed" => Verdict::Committed,
        "conflict" => Verdict::Conflict,
        _ => Verdict::Pruned,
    };
    report.check_confirmed(replies.has_warning && verdict == Verdict::Committed)?;
    Ok((verdict, report))
}

impl Report {
    fn of(row: &SqlRow) -> Result<Self> {
        let keys = |at, notice: fn(RowKey) -> Notice| -> Result<Option<Vec<_>>> {
            let keys = field::<Option<Vec<&[u8]>>>(row, at)?;
            let notice = |bytes| RowKey::from_bytes(bytes, &TABLES).map_or(Notice::Reset, notice);
            Ok(keys.map(|keys| keys.into_iter().map(notice).collect()))
        };
        let both = keys(3, Notice::Changed)?.zip(keys(4, Notice::Added)?);
        let notices = both.map(|(changed, added)| changed.into_iter().chain(added).collect());
        Ok(Self { head: Position::of(row, 0)?, has_standby: field(row, 2)?, notices })
    }

    /// The warning's text is in the server's language, so any warning counts. The repeat that
    /// follows runs no trigger, and so gets none but the server's own.
    fn check_confirmed(&self, has_warning: bool) -> Result<()> {
        match has_warning && self.has_standby {
            true => Err(Error::unavailable("a synchronous standby has not confirmed the commit")),
            false => Ok(()),
        }
    }
}
