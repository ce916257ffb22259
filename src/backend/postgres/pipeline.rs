//! A whole transaction in one round trip.
//!
//! Statements are unnamed, and always stand between a `BEGIN` and a `COMMIT`. So a pooler may give
//! each transaction to another session, and sends all of one to the same.

use std::pin::pin;

use futures::FutureExt;
use futures::future::{OptionFuture, maybe_done, poll_immediate};
use tokio_postgres::Row;

use super::connect::Connection;
use super::error::from_driver;
use super::values::Parameters;
use crate::Result;

/// It overrides the database's default.
pub(super) const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";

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
    pub(super) begun: Result<()>,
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
    let simple = |sql| connection.client.batch_execute(sql).map(|done| done.map_err(from_driver));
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
    let committed = committed.take_output().flatten().unwrap_or(Ok(()));
    if committed.is_err() {
        // The transaction may still be open.
        connection.close();
    }
    Replies {
        begun: begun.take_output().flatten().unwrap_or(Ok(())),
        rows: rows.into_iter().collect(),
        committed,
        has_warning: connection.warnings() > warnings,
    }
}
