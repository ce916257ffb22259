//! The application's own table. Blocks write it through the store, and any driver may make and read it.

use anyhow::{Context, Result, bail};
use transactors::Store;

const CREATE: &str = "CREATE TABLE IF NOT EXISTS invoices (
    charge_id text PRIMARY KEY,
    email text NOT NULL,
    month integer NOT NULL,
    cents integer NOT NULL CHECK (cents > 0),
    issued_at timestamptz NOT NULL,
    UNIQUE (email, month)
)";
const TOTAL: &str = "SELECT coalesce(sum(cents), 0) FROM invoices";

/// Part of the current block.
pub async fn add(
    store: &Store,
    charge_id: &str,
    email: &str,
    month: u32,
    cents: i64,
) -> transactors::Result<()> {
    let insert = store.sql("INSERT INTO invoices VALUES ($1, $2, $3, $4, $5)");
    insert.bind(charge_id).bind(email).bind(month).bind(cents).bind(store.now()).execute().await
}

/// The application's connection to the database of the store.
pub enum Invoices {
    Sqlite(rusqlite::Connection),
    Postgres(tokio_postgres::Client),
}

impl Invoices {
    /// Makes the table if there is none.
    pub async fn open(url: &str) -> Result<Self> {
        match url.split_once(':') {
            Some(("sqlite", path)) => {
                let db = rusqlite::Connection::open(path.strip_prefix("//").unwrap_or(path))?;
                db.execute_batch(CREATE).with_context(|| format!("cannot use {path:?}"))?;
                Ok(Self::Sqlite(db))
            }
            Some(("postgres" | "postgresql", _)) => {
                let (client, connection) = tokio_postgres::connect(url, tokio_postgres::NoTls)
                    .await
                    .context("cannot connect to PostgreSQL")?;
                tokio::spawn(connection);
                client.batch_execute(CREATE).await?;
                Ok(Self::Postgres(client))
            }
            _ => bail!("the invoices need a store with a `sqlite:` or `postgres://` URL"),
        }
    }

    /// In cents.
    pub async fn total(&self) -> Result<i64> {
        Ok(match self {
            Self::Sqlite(db) => db.query_row(TOTAL, [], |row| row.get(0))?,
            Self::Postgres(client) => client.query_one(TOTAL, &[]).await?.try_get(0)?,
        })
    }
}
