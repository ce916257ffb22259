//! A mock payment provider, as flaky as a real one on a bad day. It outlives the process, as that would.

use std::cell::Cell;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use rusqlite::Connection;
use transactors::outbox::Failure;

pub struct Provider {
    db: Connection,
    requests: Cell<u64>,
}

impl Provider {
    pub fn open(path: &Path) -> Result<Self> {
        let db = Connection::open(path)?;
        db.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF;
             CREATE TABLE IF NOT EXISTS charges (key text PRIMARY KEY, cents integer)",
        )
        .with_context(|| format!("cannot use {path:?}"))?;
        Ok(Self { db, requests: Cell::new(0) })
    }

    /// Charges `card`, but only once for each `idempotency_key`. Gives the cents that it has taken.
    pub async fn charge(
        &self,
        idempotency_key: String,
        card: u32,
        cents: i64,
    ) -> Result<i64, Failure> {
        self.requests.set(self.requests.get() + 1);
        let luck = fastrand::u8(..10);
        if card % 10 == 9 {
            return Err(Failure::permanent("the card is declined"));
        }
        if luck == 0 {
            return Err(Failure::retry_after(Duration::from_millis(50), "too many requests"));
        }
        self.db.execute("INSERT OR IGNORE INTO charges VALUES (?, ?)", (idempotency_key, cents))?;
        // The worst failures come after the money has moved.
        match luck {
            1 => Err(Failure::retry("the connection was reset")),
            2 => std::future::pending().await,
            _ => Ok(cents),
        }
    }

    /// In this run.
    pub fn requests(&self) -> u64 {
        self.requests.get()
    }

    /// All that it has ever charged, in cents.
    pub fn total(&self) -> Result<i64> {
        Ok(self
            .db
            .query_row("SELECT coalesce(sum(cents), 0) FROM charges", [], |row| row.get(0))?)
    }
}
