//! Two accounts in a SQLite file. Each run earns some money and saves part of it.
//!
//! ```sh
//! cargo run --example savings
//! ```

use clap::Parser;
use serde::{Deserialize, Serialize};
use transactors::{Error, Result, Store, atomic, transactor};

#[derive(Clone, Default, Serialize, Deserialize)]
struct Account {
    balance: u64,
}

#[transactor(stored = "account")]
impl Account {
    pub fn balance(&self) -> u64 {
        self.balance
    }

    pub fn deposit(&mut self, amount: u64) {
        self.balance += amount;
    }

    pub fn withdraw(&mut self, amount: u64) -> Result<()> {
        self.balance =
            self.balance.checked_sub(amount).ok_or_else(|| Error::abort("lack of funds"))?;
        Ok(())
    }
}

/// Earns 100 and saves 30 of it. Run it again, and the money is still there.
#[derive(Parser)]
struct Flags {
    /// The URL of the store.
    #[arg(long, default_value = "sqlite:savings.db")]
    store: String,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let store = Store::builder().with::<Account>().open(&Flags::parse().store).await?;
    let (current, savings) = (store.get::<Account>("current"), store.get::<Account>("savings"));
    let balances = || atomic(|| async { Ok((current.balance().await?, savings.balance().await?)) });

    let (on_hand, saved) = balances().await?;
    println!("Found {on_hand} on hand and {saved} saved.");
    atomic(|| async {
        current.deposit(100).await?;
        current.withdraw(30).await?;
        savings.deposit(30).await
    })
    .await?;
    let (on_hand, saved) = balances().await?;
    println!("Earned 100, which leaves {on_hand} on hand and {saved} saved. Run this again.");
    Ok(store.close().await?)
}
