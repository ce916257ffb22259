//! Counting rows, on a connection of its own.

use tokio::time::Instant;
use tokio_postgres::Row;

use super::link::{Server, until};
use super::pipeline::{self, Bounds, Statement};
use super::values::{convert, field};
use crate::Result;
use crate::backend::{Group, Tally, sql};

/// Each count reads a whole table, so it gets this many times the store's timeout.
const PATIENCE: u32 = 6;

pub(super) async fn run(server: &Server, tallies: &[Tally]) -> Result<Vec<Vec<Group>>> {
    let connection = until(Instant::now() + server.timeout, server.connector.connect()).await?;
    let (limit, mut all) = (server.timeout * PATIENCE, Vec::new());
    for tally in tallies {
        // One backend leaves the server's other cores to the services.
        let statements = [
            format!("SET LOCAL statement_timeout = {}", limit.as_millis().max(1)),
            "SET LOCAL max_parallel_workers_per_gather = 0".into(),
            sql::tally(&server.schema, tally),
        ];
        let statements = statements.map(|sql| Statement::new(|_| sql));
        let count =
            async { pipeline::send(&connection, &statements, Bounds::WHOLE).await.into_rows() };
        let rows = until(Instant::now() + limit, count).await?.pop().unwrap_or_default();
        all.push(rows.iter().map(|row| group(tally, row)).collect::<Result<_>>()?);
    }
    Ok(all)
}

fn group(tally: &Tally, row: &Row) -> Result<Group> {
    let values = convert(row, tally.columns().map(|column| column.1))?;
    let (count, earliest) = (field::<i64>(row, values.len())?, field(row, values.len() + 1)?);
    Ok(Group { values, count: count.cast_unsigned(), earliest })
}
