//! Copying a whole store out of PostgreSQL, or into it, on a connection of its own.

use std::pin::pin;

use futures::{TryFutureExt, TryStreamExt};
use tokio::time::Instant;
use tokio_postgres::Row;
use tokio_postgres::types::Type as SqlType;

use super::connect::Connection;
use super::error::from_driver;
use super::history::{KnownHistory, Position};
use super::link::{Server, until};
use super::pipeline::{self, BEGIN, Bounds, Statement, only_row};
use super::values::{convert, field, kinds};
use super::writes::Calls;
use crate::backend::Contents;
use crate::backend::export::{Exporter, Portion, not_empty};
use crate::backend::format::TABLES;
use crate::backend::sql::{FORMAT, is_used, names};
use crate::table::{Column, Type};
use crate::util::random::random;
use crate::{Error, Result};

/// A copy takes as long as it takes. Not every version of the server has all of these.
const NO_TIMEOUTS: &str = "SET LOCAL statement_timeout = 0; \
    SELECT set_config(name, '0', true) FROM pg_settings WHERE name IN \
    ('transaction_timeout', 'idle_in_transaction_session_timeout', 'lock_timeout', 'tcp_user_timeout')";

impl Server {
    /// The limit is on each step, since the whole may take any time.
    async fn step<T>(&self, step: impl Future<Output = Result<T>>) -> Result<T> {
        until(Instant::now() + self.timeout, step).await
    }

    async fn begin(&self, begin: &str) -> Result<Connection> {
        let (connection, sql) =
            (self.step(self.connector.connect()).await?, format!("{begin}; {NO_TIMEOUTS}"));
        self.step(connection.client.batch_execute(&sql).map_err(from_driver)).await?;
        Ok(connection)
    }

    async fn query(&self, connection: &Connection, sql: String) -> Result<[Vec<Row>; 1]> {
        Ok([self.step(Statement::new(|_| sql).run(connection)).await?])
    }
}

pub(super) async fn export(
    server: &Server,
    history: &KnownHistory,
    exporter: &mut Exporter,
) -> Result<()> {
    let (schema, began_at) = (&server.schema, history.position());
    let connection = server.begin("BEGIN ISOLATION LEVEL REPEATABLE READ").await?;
    let head = server
        .query(&connection, format!("SELECT * FROM {schema}transactors_head({FORMAT})"))
        .await?;
    let head = only_row(&head)?;
    history.check_read(began_at, Position::of(head, 0)?)?;
    exporter.send(Portion::LastId(field(head, 2)?)).await?;
    for table in TABLES {
        let sql =
            format!("SELECT {} FROM {schema}transactors_{}", names(table.columns), table.name);
        let rows = connection.client.query_typed_raw(&sql, [(0_i64, SqlType::INT8); 0]);
        let mut rows = pin!(server.step(rows.map_err(from_driver)).await?);
        while let Some(row) = server.step(rows.try_next().map_err(from_driver)).await? {
            exporter.add(table, convert(&row, kinds(table.columns))?).await?;
        }
        exporter.flush(table).await?;
    }
    // A pooler would otherwise have to close its own connection.
    server.step(connection.client.batch_execute("COMMIT").map_err(from_driver)).await
}

pub(super) async fn import(server: &Server, mut contents: Contents) -> Result<()> {
    let (schema, connection) = (&server.schema, server.begin(BEGIN).await?);
    // The transaction idles until each portion comes, which may take the source a whole timeout.
    let patience = server.timeout_ms() * 2;
    server.query(&connection, format!("SELECT {schema}transactors_configure({patience})")).await?;
    server.query(&connection, format!("LOCK {schema}transactors_store IN EXCLUSIVE MODE")).await?;
    if field(only_row(&server.query(&connection, is_used(schema)).await?)?, 0)? {
        return Err(not_empty());
    }
    let mut last_id = 0;
    while let Some(portion) = contents.try_next().await? {
        match portion {
            Portion::LastId(id) => last_id = id,
            Portion::Rows(table, rows) => {
                let put = Statement::new(|bound| {
                    let mut calls = Calls { schema, sql: "0".into(), bound };
                    calls.put(table, false, &Vec::from_iter(&rows));
                    format!("SELECT {}", calls.sql)
                });
                server.step(put.run(&connection)).await?;
            }
        }
    }
    for table in TABLES {
        if let Some(Column(name, _)) = table.find(Type::Identity).map(|at| &table.columns[at]) {
            let table = format!("{schema}transactors_{}", table.name);
            let continue_ids = Statement::new(|bound| {
                format!(
                    "SELECT setval(pg_get_serial_sequence({}, '{name}'), max({name})) FROM {table} \
                     HAVING max({name}) > 0",
                    bound.bind(table.clone(), SqlType::TEXT)
                )
            });
            server.step(continue_ids.run(&connection)).await?;
        }
    }
    // The log begins anew, so any process that has the store open drops all that it has cached.
    let restart_log = Statement::new(|bound| {
        let (mark, last_id) = (bound.integer(random().cast_signed()), bound.integer(last_id));
        format!(
            "WITH old AS (DELETE FROM {schema}transactors_batches RETURNING number, last_id) \
             INSERT INTO {schema}transactors_batches (number, oldest, mark, last_id) \
             SELECT max(number) + 1, max(number) + 1, {mark}, greatest(max(last_id), {last_id}) FROM old \
             RETURNING current_setting('synchronous_standby_names') <> ''"
        )
    });
    let has_standby: bool =
        field(only_row(&[server.step(restart_log.run(&connection)).await?])?, 0)?;
    let committed = server.step(async {
        let replies =
            pipeline::send(&connection, &[], Bounds { begins: false, commits: true }).await;
        match replies.has_warning && has_standby {
            true => Err(Error::unavailable("a synchronous standby has not confirmed the copy")),
            false => replies.committed,
        }
    });
    committed.await.map_err(|error| if error.is_rejection() { error } else { error.into_doubt() })
}
