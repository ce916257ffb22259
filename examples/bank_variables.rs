//! The bank with no messages at all: each account is a `TVar`, as in a classic STM.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::ensure;
use clap::{Parser, value_parser};
use tokio::task::JoinSet;
use transactors::{Result, TVar, atomic};

const OPENING_BALANCE: u64 = 1_000;
const LARGEST_TRANSFER: u64 = 400;

/// Concurrent transfers between accounts that are variables, under a live audit.
#[derive(Parser)]
struct Options {
    /// Accounts, each a variable
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(2..=100_000))]
    accounts: u32,
    /// Clients that transfer at the same time
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u32).range(1..=10_000))]
    clients: u32,
    /// Transfers that each client tries
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(1..))]
    transfers: u32,
}

/// Moves the amount if the funds allow, and says whether they did.
async fn transfer(from: &TVar<u64>, to: &TVar<u64>, amount: u64) -> Result<bool> {
    atomic(|| async {
        let Some(rest) = from.get().await.checked_sub(amount) else {
            return Ok(false);
        };
        from.set(rest).await;
        to.update(|balance| *balance += amount).await;
        Ok(true)
    })
    .await
}

async fn total(accounts: &[TVar<u64>]) -> Result<u64> {
    atomic(|| async {
        let mut total = 0;
        for account in accounts {
            total += account.get().await;
        }
        Ok(total)
    })
    .await
}

/// Returns how many of its transfers were paid.
async fn client(accounts: Arc<[TVar<u64>]>, transfers: u32) -> Result<u64> {
    let mut paid = 0;
    for _ in 0..transfers {
        let from = fastrand::usize(..accounts.len());
        let to = (from + fastrand::usize(1..accounts.len())) % accounts.len();
        let amount = fastrand::u64(1..=LARGEST_TRANSFER);
        paid += u64::from(transfer(&accounts[from], &accounts[to], amount).await?);
    }
    Ok(paid)
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let Options { accounts, clients, transfers } = Options::parse();
    let money = u64::from(accounts) * OPENING_BALANCE;
    let tried = u64::from(clients) * u64::from(transfers);
    println!("{accounts} accounts hold {money}. {clients} clients try {transfers} transfers each.");

    let accounts: Arc<[_]> = (0..accounts).map(|_| TVar::new(OPENING_BALANCE)).collect();
    let started = Instant::now();
    let clients: JoinSet<_> = (0..clients).map(|_| client(accounts.clone(), transfers)).collect();
    let clients = tokio::spawn(clients.join_all());

    let mut audits = 0;
    loop {
        let last = clients.is_finished();
        let total = total(&accounts).await?;
        ensure!(total == money, "an audit found {total} instead of {money}");
        audits += 1;
        if last {
            break;
        }
        tokio::time::sleep(Duration::from_millis(1)).await;
    }

    let paid = clients.await?.into_iter().sum::<Result<u64>>()?;
    let rate = tried as f64 / started.elapsed().as_secs_f64();
    println!("{paid} were paid and {} refused, at {rate:.0} a second.", tried - paid);
    println!("Each of {audits} audits found exactly {money}.");
    Ok(())
}
