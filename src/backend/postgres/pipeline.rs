//! A whole transaction in one round trip.
//!
//! Statements are unnamed, and always stand between a `BEGIN` and a `COMMIT`. So a pooler may give
//! each transaction to another session, and sends all of one to the same.

use std::pin::pin;

use futures::FutureExt;
use futures::future::{OptionFuture, maybe_done, poll_immediate};
use tokio_postgres::{Row, SimpleQueryMessage};

use super::connect::Connection;
use super::error::from_driver;
use super::values::Parameters;
use crate::{Error, Result};

/// It overrides the database's default.
pub(super) const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";

/// Follows `BEGIN` where no function of ours sets it. A backend that waits for a lock does not notice
/// its client leaving, so each new connection would leave one more behind.
pub(super) fn limit_lock_waits(timeout_ms: i64) -> String {
    format!("SET LOCAL lock_timeout = {}", (timeout_ms / 3).max(1))
}

pub(super) struct Statement<'a> {
    pub(super) sql: String,
    pub(super) parameters: Parameters<'a>,
}

impl<'a> Statement<'a> {
    /// `sql` binds the values as it makes the text.
    pub(super) fn new(sql: impl FnOnce(&mut Parameters<'a>) -> String) -> Self {
        let mut parameters = Parameters::default();
        Self { sql: sql(&mut parameters), parameters }
    }

    pub(super) async fn run(&self, connection: &Connection) -> Result<Vec<Row>> {
        let parameters = self.parameters.typed();
        connection.client.query_typed(&self.sql, &parameters).await.map_err(from_driver)
    }
}

/// What the server has said to each part. A part that was not sent has succeeded.
pub(super) struct Replies {
    /// More statements may follow `BEGIN` in its text, and this has their rows.
    pub(super) begun: Result<Vec<SimpleQueryMessage>>,
    /// The rows of each statement, or the first error.
    pub(super) rows: Result<Vec<Vec<Row>>>,
    /// After a statement has failed, `COMMIT` rolls back, and succeeds.
    pub(super) committed: Result<()>,
    pub(super) has_warning: bool,
}

impl Replies {
    pub(super) fn into_rows(self) -> Result<Vec<Vec<Row>>> {
        let rows = self.begun.and(self.rows)?;
        self.committed.map(|()| rows)
    }
}

/// Sends it all at its first poll, so that no other task's statements come in between. Without
/// `begin` it continues the open transaction, and without `commits` it leaves that open.
pub(super) async fn send(
    connection: &Connection,
    begin: Option<&str>,
    statements: &[Statement<'_>],
    commits: bool,
) -> Replies {
    let warnings = connection.warnings();
    let simple = |sql| connection.client.simple_query(sql).map(|done| done.map_err(from_driver));
    let mut begun = pin!(maybe_done(OptionFuture::from(begin.map(simple))));
    let mut committed = pin!(maybe_done(OptionFuture::from(commits.then(|| simple("COMMIT")))));
    let running =
        statements.iter().map(|statement| Box::pin(maybe_done(statement.run(connection))));
    let mut running = Vec::from_iter(running);
    poll_immediate(begun.as_mut()).await;
    for statement in &mut running {
        poll_immediate(statement).await;
    }
    poll_immediate(committed.as_mut()).await;

    begun.as_mut().await;
    let mut rows = Vec::new();
    for mut statement in running {
        statement.as_mut().await;
        rows.extend(statement.as_mut().take_output());
    }
    committed.as_mut().await;
    let committed = committed.take_output().flatten().transpose().map(drop);
    if committed.is_err() {
        // The transaction may still be open.
        connection.close();
    }
    Replies {
        begun: begun.take_output().flatten().unwrap_or(Ok(Vec::new())),
        rows: rows.into_iter().collect(),
        committed,
        has_warning: connection.warnings() > warnings,
    }
}

/// The first row of the first statement.
pub(super) fn only_row(rows: &[Vec<Row>]) -> Result<&Row> {
    rows.first().and_then(|rows| rows.first()).ok_or_else(no_row)
}

pub(super) fn no_row() -> Error {
    Error::unavailable("PostgreSQL has answered with no row")
}
