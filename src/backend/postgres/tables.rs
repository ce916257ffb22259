//! Finding a store's tables, or making them.

use tokio_postgres::error::SqlState;

use super::super::check_format;
use super::link::{Result, Session, Trouble};
use crate::Error;

/// The high half of the keys of our advisory locks.
const LOCKS: i64 = 0x7472_6178 << 32;

const FIND: &str = "SELECT oid::bigint FROM pg_class \
    WHERE relname = 'transactors_store' AND pg_table_is_visible(oid)";

fn refuse(why: impl std::fmt::Display) -> Trouble {
    Trouble::Other(Error::unavailable(format_args!("cannot open the PostgreSQL store: {why}")))
}

/// Returns the key of the store's lock.
pub(super) async fn open(session: &Session) -> Result<i64> {
    let client = &session.client;
    let encoding: String = client.query_one("SHOW server_encoding", &[]).await?.try_get(0)?;
    if !["UTF8", "SQL_ASCII"].contains(&&*encoding) {
        return Err(refuse(format_args!("its encoding is {encoding}, and a key may be any UTF8")));
    }
    if client.query_opt(FIND, &[]).await?.is_none() {
        let lock =
            format!("BEGIN; SET LOCAL lock_timeout = 0; SELECT pg_advisory_xact_lock({LOCKS})");
        client.batch_execute(&lock).await?;
        // Another process may have been quicker.
        if client.query_opt(FIND, &[]).await?.is_none() {
            client.batch_execute(include_str!("schema.sql")).await.map_err(not_ours)?;
        }
        client.batch_execute("COMMIT").await?;
    }
    let format = client.query_opt("SELECT format::bigint FROM transactors_store", &[]).await;
    let format = format.map_err(not_ours)?.and_then(|row| row.try_get(0).ok());
    check_format(format.unwrap_or(0)).map_err(refuse)?;
    Ok(LOCKS | client.query_one(FIND, &[]).await?.try_get::<_, i64>(0)?)
}

fn not_ours(error: tokio_postgres::Error) -> Trouble {
    let trouble = Trouble::from(error);
    match trouble.is(&SqlState::DUPLICATE_TABLE) || trouble.is(&SqlState::UNDEFINED_COLUMN) {
        true => refuse(format_args!(
            "it is not a store, yet has a table of one's name. {}",
            trouble.describe()
        )),
        false => trouble,
    }
}
