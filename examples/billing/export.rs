//! The feed of renewals, and a consumer that exports each to the accounts exactly once.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use transactors::{Context, Feed, Result, Store, transactor, wait_until};

const EVENTS_AT_ONCE: usize = 500;

#[derive(Serialize, Deserialize)]
pub struct Renewal {
    pub email: String,
    pub month: u32,
    pub cents: i64,
}

impl Renewal {
    pub fn feed(store: &Store) -> Feed<Self> {
        store.feed("renewals")
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Exporter {
    /// The last event that has been exported. It commits together with the revenue.
    position: u64,
    revenue_by_month: BTreeMap<u32, i64>,
}

#[transactor(stored = "exporter")]
impl Exporter {
    /// Waits until there are new events, and exports some.
    pub async fn export(&mut self, cx: &Context<Self>) -> Result<()> {
        let events = Renewal::feed(cx.store()).read(self.position, EVENTS_AT_ONCE).await?;
        wait_until(!events.is_empty()).await?;
        for (number, renewal) in events {
            self.position = number;
            *self.revenue_by_month.entry(renewal.month).or_default() += renewal.cents;
        }
        Ok(())
    }

    /// Waits until so many events have been exported, and gives the whole revenue.
    pub async fn total_through(&self, events: u64) -> Result<i64> {
        wait_until(self.position >= events).await?;
        Ok(self.revenue_by_month.values().sum())
    }
}

impl ExporterRef {
    /// Returns only with an error.
    pub async fn run(&self) -> Result<()> {
        loop {
            self.export().await?;
        }
    }
}
