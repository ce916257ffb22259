//! Running the application's statements, inside the transaction of a batch.
//!
//! That takes three round trips:
//!
//! 1. `BEGIN` goes alone. If it failed unseen, each statement behind it would commit by itself.
//! 2. The batch follows, then a savepoint, and then the statements. Each script's deferred constraints
//!    are checked as it ends.
//! 3. If a statement has failed, all is rolled back. If the server has not written the batch, for a
//!    conflict or because it has an earlier copy, the statements are undone to the savepoint. Then
//!    comes `COMMIT`.
//!
//! The statements see the rows of the whole batch, and a script of one statement has its constraints
//! checked sooner than it would alone. So a failure proves a script wrong only in a batch of its own.

use futures::FutureExt;
use futures::future::{BoxFuture, TryFutureExt};
use tokio_postgres::Row;

use super::connect::Connection;
use super::error::{from_driver, is_disconnection};
use super::link::{Server, is_interruption};
use super::parameter::type_of;
use super::pipeline::{self, Bounds, Replies, in_order, only_row};
use super::values::field;
use crate::backend::{Batch, Failure, Script};
use crate::table::Statement;
use crate::{Error, Result};

const CHECK: &str = "SET CONSTRAINTS ALL IMMEDIATE";
const DEFER: &str = "SET CONSTRAINTS ALL DEFERRED";

pub(super) enum Ending<'a> {
    RolledBack(Failure),
    Open(Transaction<'a>),
}

/// A transaction that only has to commit.
pub(super) struct Transaction<'a> {
    connection: &'a Connection,
    /// What the batch's own statement has returned.
    rows: Vec<Vec<Row>>,
}

impl Transaction<'_> {
    pub(super) async fn commit(self) -> Replies {
        let bounds = Bounds { begins: false, commits: true };
        Replies { rows: Ok(self.rows), ..pipeline::send(self.connection, &[], bounds).await }
    }
}

/// Sends `append`, which writes `batch`, and the batch's scripts. After an error the transaction may
/// still be open.
pub(super) async fn run<'a>(
    server: &Server,
    connection: &'a Connection,
    bounds: Bounds,
    append: &pipeline::Statement<'_>,
    batch: &Batch,
) -> Result<Ending<'a>> {
    let simple = |sql| connection.client.batch_execute(sql).map_err(from_driver);
    if bounds.begins {
        simple(pipeline::BEGIN).await?;
    }
    // A statement must end in time for the server to say so, or the whole batch would fail with it.
    let limits = format!(
        "SAVEPOINT scripts; SELECT {}transactors_watch_socket({timeout}); \
         SET LOCAL lock_timeout = {}; SET LOCAL statement_timeout = {}",
        server.schema,
        batch.lock_wait.as_millis().max(1),
        (server.timeout_ms() / 4).max(1),
        timeout = server.timeout_ms(),
    );
    let mut rows = Vec::new();
    let own = [
        append.run(connection).map_ok(|answer| rows.push(answer)).map_err(Failure::Refused).boxed(),
        simple(&limits).map_err(Failure::Refused).boxed(),
    ];
    let scripts = batch.scripts.iter().enumerate();
    let steps = scripts.flat_map(|(at, script)| steps(connection, script, at == 0));
    let failure =
        match in_order(own.into_iter().chain(steps)).await.into_iter().find_map(Result::err) {
            Some(Failure::Refused(error)) => return Err(error),
            failure => failure,
        };
    let has_written = field::<Option<i64>>(only_row(&rows)?, 6)?.is_some();
    if !has_written {
        simple("ROLLBACK TO scripts").await?;
    } else if let Some(failure) = failure {
        return simple("ROLLBACK").await.map(|()| Ending::RolledBack(failure));
    }
    Ok(Ending::Open(Transaction { connection, rows }))
}

/// The first script runs with constraints as they are declared, and leaves them all immediate.
fn steps<'a>(
    connection: &'a Connection,
    script: &'a Script,
    is_first: bool,
) -> impl Iterator<Item = BoxFuture<'a, Result<(), Failure>>> {
    let Script { origin, statements } = script;
    let set_constraints = move |sql| {
        let set = connection.client.batch_execute(sql);
        set.map_err(move |error| blame(*origin, error, |error| error)).boxed()
    };
    let defers = !is_first && statements.len() > 1;
    let before = defers.then(|| set_constraints(DEFER));
    let after = (defers || is_first).then(|| set_constraints(CHECK));
    let each =
        statements.iter().map(move |statement| execute(connection, *origin, statement).boxed());
    before.into_iter().chain(each).chain(after)
}

async fn execute(
    connection: &Connection,
    origin: usize,
    statement: &Statement,
) -> Result<(), Failure> {
    let parameters = statement.parameters.iter().map(|value| (value as _, type_of(value)));
    let parameters = Vec::from_iter(parameters);
    let explain = |error| statement.explain(error);
    let changed = connection.client.execute_typed(statement.text, &parameters).await;
    let changed = changed.map_err(|error| blame(origin, error, explain))?;
    statement.check_rows(changed).map_err(|error| Failure::Script(origin, explain(error)))
}

fn blame(origin: usize, error: tokio_postgres::Error, explain: impl Fn(Error) -> Error) -> Failure {
    let (is_gone, error) = (is_disconnection(&error), from_driver(error));
    // Resources, the system, and faults of the server's own.
    let is_servers = |code: &str| ["53", "58", "XX"].iter().any(|class| code.starts_with(class));
    if is_gone {
        Failure::Refused(error)
    } else if is_interruption(&error) {
        Failure::Busy(origin, explain(error))
    } else if error.sql_state().is_some_and(is_servers) {
        Failure::Script(origin, explain(error))
    } else {
        Failure::Script(origin, explain(error.into_rejection()))
    }
}
