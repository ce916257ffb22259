//! A whole transaction in one round trip.
//!
//! Statements are unnamed, so a pooler may give each transaction to another session. `BEGIN` and
//! `COMMIT` keep it from changing sessions in the middle of a pipeline. They cost the server about as
//! much as a load, so a lone statement on an idle connection goes without them.

use std::pin::{Pin, pin};
use std::sync::atomic::Ordering::Relaxed;

use futures::future::{OptionFuture, maybe_done, poll_immediate};
use futures::{TryFutureExt, TryStreamExt};
use tokio_postgres::Row;

use super::connect::Connection;
use super::error::from_driver;
use super::values::Parameters;
use crate::{Error, Result};

/// Names the isolation level, since the database's default may be another.
pub(super) const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";
/// What `transactors_configure` raises under any other isolation level.
const WRONG_ISOLATION: &str = "25000";

/// Which ends of its transaction a request has. Without the first it continues the one that is open,
/// and without the second it leaves that open.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Bounds {
    pub(super) begins: bool,
    pub(super) commits: bool,
}

impl Bounds {
    pub(super) const WHOLE: Self = Self { begins: true, commits: true };
}

/// How long to wait for a lock. A backend that waits does not notice its client leaving, so
/// without a limit each new connection would leave one more behind.
pub(super) fn lock_timeout_ms(timeout_ms: i64) -> i64 {
    (timeout_ms / 3).max(1)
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

/// Sends it all at once, so that no other task's statements come in between.
pub(super) async fn send(
    connection: &Connection,
    statements: &[Statement<'_>],
    bounds: Bounds,
) -> Replies {
    let request = connection.begin_request();
    if let ([statement], Bounds::WHOLE) = (statements, bounds)
        && request.is_alone()
        && !connection.needs_begin.load(Relaxed)
    {
        match send_alone(connection, statement).await {
            Replies { rows: Err(error), .. } if error.sql_state() == Some(WRONG_ISOLATION) => {
                connection.needs_begin.store(true, Relaxed);
            }
            replies => return replies,
        }
    }
    send_pipeline(connection, statements, bounds).await
}

/// The statement is a transaction of its own, which the server commits after sending its rows.
async fn send_alone(connection: &Connection, statement: &Statement<'_>) -> Replies {
    let (warnings, mut has_run) = (connection.warnings(), false);
    let outcome = async {
        let answer =
            connection.client.query_typed_raw(&statement.sql, statement.parameters.typed());
        let mut answer = pin!(answer.await?);
        let rows = answer.as_mut().try_collect().await;
        has_run = answer.rows_affected().is_some();
        rows
    };
    let outcome = outcome.await.map_err(from_driver);
    if outcome.is_err() {
        // An error comes ahead of the end of its answer, until which the connection is not idle.
        let _ = connection.client.check_connection().await;
    }
    let (rows, committed) = match outcome {
        Err(error) if has_run => (Ok(Vec::new()), Err(error)),
        outcome => (outcome.map(|rows| vec![rows]), Ok(())),
    };
    Replies { begun: Ok(()), rows, committed, has_warning: connection.warnings() > warnings }
}

async fn send_pipeline(
    connection: &Connection,
    statements: &[Statement<'_>],
    Bounds { begins, commits }: Bounds,
) -> Replies {
    let warnings = connection.warnings();
    let simple = |sql| connection.client.batch_execute(sql).map_err(from_driver);
    let mut begun = pin!(maybe_done(OptionFuture::from(begins.then(|| simple(BEGIN)))));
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

/// Sends all `requests` in one go and in order, and then waits for their answers. The driver sends a
/// request when its future is first polled.
pub(super) async fn in_order<F: Future + Unpin>(
    requests: impl Iterator<Item = F>,
) -> Vec<F::Output> {
    let (mut requests, mut answers) = (Vec::from_iter(requests.map(maybe_done)), Vec::new());
    for request in &mut requests {
        poll_immediate(request).await;
    }
    for mut request in requests {
        (&mut request).await;
        answers.extend(Pin::new(&mut request).take_output());
    }
    answers
}

/// The first row of the first statement.
pub(super) fn only_row(rows: &[Vec<Row>]) -> Result<&Row> {
    let row = rows.first().and_then(|rows| rows.first());
    row.ok_or_else(|| Error::unavailable("PostgreSQL has answered with no row"))
}
