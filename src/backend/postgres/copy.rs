//! Copying a whole store out of PostgreSQL, or into it, on a connection of its own.

use std::pin::pin;

use futures::{StreamExt, TryStreamExt};
use tokio::time::Instant;
use tokio_postgres::Row;

use super::super::transfer::{Exporter, Record};
use super::super::{Contents, IS_USED, not_empty};
use super::columns::{self, address, call, id, text};
use super::link::{Connector, Result, Session, Trouble, until};
use super::log::Position;
use super::notices::EVERYTHING;
use super::statements::Statements;
use crate::Error;

impl Connector {
    /// The limit is on each step, since the whole may take any time.
    async fn step<T, E: Into<Trouble>>(
        &self,
        step: impl Future<Output = std::result::Result<T, E>>,
    ) -> Result<T> {
        until(Instant::now() + self.timeout, async { step.await.map_err(Into::into) }).await
    }
}

pub(super) async fn export(connector: &Connector, exporter: &mut Exporter) -> Result<()> {
    type Reading = fn(&Row) -> Result<Record>;
    let tables: [(&str, Reading); 6] = [
        ("states", |row| Ok(Record::State(address(row)?, columns::state(row)?))),
        ("mail", |row| Ok(Record::Letter(address(row)?, id(row)?, call(row)?))),
        ("timers", |row| {
            Ok(Record::Timer(address(row)?, text(row, "name")?, columns::setting(row)?))
        }),
        ("dead_letters", |row| columns::dead(row).map(Record::Dead)),
        ("once", |row| Ok(Record::Result(text(row, "id")?, columns::result(row)?))),
        ("outbox", |row| columns::item(row).map(Record::Item)),
    ];
    let session = connector.step(connector.connect()).await?;
    let begin = "SET idle_in_transaction_session_timeout = 0; SET statement_timeout = 0; \
        SET tcp_user_timeout = 0; RESET enable_seqscan; BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";
    connector.step(session.client.batch_execute(begin)).await?;
    let last_id = connector.step(Position::last(&session)).await?.last_id;
    exporter.add(Record::LastId(last_id)).await.map_err(Trouble::Other)?;
    for (table, read) in tables {
        let sql = format!("SELECT * FROM transactors_{table}");
        let mut rows = pin!(connector.step(session.client.query_raw(&sql, [0_i32; 0])).await?);
        while let Some(row) = connector.step(rows.try_next()).await? {
            exporter.add(read(&row)?).await.map_err(Trouble::Other)?;
        }
    }
    Ok(())
}

/// `begin` takes the store's lock.
pub(super) async fn import(
    connector: &Connector,
    begin: &str,
    mut contents: Contents,
) -> Result<()> {
    let session = connector.step(connector.connect()).await?;
    connector.step(session.client.batch_execute(begin)).await?;
    if connector.step(session.client.query_one(IS_USED, &[])).await?.try_get(0)? {
        return Err(Trouble::Other(not_empty()));
    }
    let mut last_id = None;
    while let Some(batch) = contents.next().await.transpose().map_err(Trouble::Other)? {
        let mut statements = Statements::default();
        statements.add(&batch);
        connector.step(run(&session, &statements)).await?;
        last_id = last_id.max(batch.last_id);
    }
    let mut statements = Statements::default();
    connector.step(Position::last(&session)).await?.append(
        last_id,
        EVERYTHING.into(),
        &mut statements,
    );
    connector.step(run(&session, &statements)).await?;
    connector.step(session.client.batch_execute("COMMIT")).await.map_err(|trouble| {
        if trouble.is_loss() {
            Trouble::Other(Error::in_doubt(trouble.describe()))
        } else {
            trouble
        }
    })
}

async fn run(session: &Session, statements: &Statements<'_>) -> Result<()> {
    let prepared = statements.prepare(session).await?;
    statements.execute(&prepared, &session.client).await.map_err(|(_, error)| error.into())
}
