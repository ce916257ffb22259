//! Transfers between accounts that are actors, with no locks, no ordering and no undo code.
//!
//! A transfer asks two accounts in one atomic block, so both change or neither does. Meanwhile an
//! auditor asks every account in one block, and never sees money in flight.

mod account;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::ensure;
use clap::{Parser, value_parser};
use tokio::task::JoinSet;
use transactors::{Addr, Result, atomic, spawn};

use account::{Account, LackOfFunds, Request};

const OPENING_BALANCE: u64 = 1_000;
const LARGEST_TRANSFER: u64 = 400;

/// Concurrent transfers between accounts that are transactors, under a live audit.
#[derive(Parser)]
struct Options {
    /// Accounts, each a transactor
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(2..=100_000))]
    accounts: u32,
    /// Clients that transfer at the same time
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u32).range(1..=10_000))]
    clients: u32,
    /// Transfers that each client tries
    #[arg(long, default_value_t = 2_000, value_parser = value_parser!(u32).range(1..))]
    transfers: u32,
}

/// The accounts, and a record of what the clients were told to check them against.
struct Bank {
    accounts: Vec<Addr<Request>>,
    expected: Vec<AtomicU64>,
    attempts: AtomicU64,
    commits: AtomicU64,
    refusals: AtomicU64,
    closed: AtomicBool,
}

impl Bank {
    fn open(accounts: u32) -> Self {
        let open = |_| (spawn(Account::new(OPENING_BALANCE)), OPENING_BALANCE.into());
        let (accounts, expected) = (0..accounts).map(open).unzip();
        Self {
            accounts,
            expected,
            attempts: 0.into(),
            commits: 0.into(),
            refusals: 0.into(),
            closed: false.into(),
        }
    }

    async fn transfer(&self, from: usize, to: usize, amount: u64) -> Result<()> {
        let (from, to) = (&self.accounts[from], &self.accounts[to]);
        atomic(|| async {
            // Not a `TVar`, so a rollback leaves it alone.
            self.attempts.fetch_add(1, Relaxed);
            // Paying first is safe: a refused withdrawal rolls the deposit back.
            to.ask(|reply| Request::Deposit(amount, reply)).await?;
            from.ask(|reply| Request::Withdraw(amount, reply)).await
        })
        .await
    }

    async fn balances(&self) -> Result<Vec<u64>> {
        atomic(|| async {
            let mut balances = Vec::new();
            for account in &self.accounts {
                balances.push(account.ask(Request::Balance).await?);
            }
            Ok(balances)
        })
        .await
    }
}

/// Transfers between random accounts, so clients often ask the same two in opposite order.
async fn client(bank: Arc<Bank>, transfers: u32) -> Result<()> {
    let accounts = bank.accounts.len();
    for _ in 0..transfers {
        let from = fastrand::usize(..accounts);
        let to = (from + fastrand::usize(1..accounts)) % accounts;
        let amount = fastrand::u64(1..=LARGEST_TRANSFER);
        match bank.transfer(from, to, amount).await {
            Ok(()) => {
                bank.commits.fetch_add(1, Relaxed);
                // These may wrap for a moment, as clients report out of commit order.
                bank.expected[from].fetch_sub(amount, Relaxed);
                bank.expected[to].fetch_add(amount, Relaxed);
            }
            Err(error) => {
                let Some(reason) = error.reason::<LackOfFunds>() else {
                    return Err(error);
                };
                if bank.refusals.fetch_add(1, Relaxed) == 0 {
                    println!("First refusal: account {from} says \"{reason}\".");
                    println!("The deposit already made to account {to} was rolled back.");
                }
            }
        }
    }
    Ok(())
}

/// Adds up all accounts again and again until the bank closes. Returns the number of audits.
async fn auditor(bank: Arc<Bank>, money: u64) -> anyhow::Result<u64> {
    let mut audits = 0;
    loop {
        let total: u64 = bank.balances().await?.iter().sum();
        ensure!(total == money, "an audit found {total} instead of {money}");
        audits += 1;
        if bank.closed.load(Relaxed) {
            return Ok(audits);
        }
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let Options { accounts, clients, transfers } = Options::parse();
    let bank = Arc::new(Bank::open(accounts));
    let money = u64::from(accounts) * OPENING_BALANCE;
    println!("{accounts} accounts hold {money}. {clients} clients try {transfers} transfers each.");

    let started = Instant::now();
    let auditor = tokio::spawn(auditor(bank.clone(), money));
    let clients: JoinSet<_> = (0..clients).map(|_| client(bank.clone(), transfers)).collect();
    clients.join_all().await.into_iter().collect::<Result<()>>()?;
    let seconds = started.elapsed().as_secs_f64();
    bank.closed.store(true, Relaxed);
    let audits = auditor.await??;

    for (id, balance) in bank.balances().await?.into_iter().enumerate() {
        let expected = bank.expected[id].load(Relaxed);
        ensure!(balance == expected, "account {id} holds {balance} instead of {expected}");
    }

    let (commits, refusals) = (bank.commits.load(Relaxed), bank.refusals.load(Relaxed));
    let answers = commits + refusals;
    let reruns = bank.attempts.load(Relaxed) - answers;
    println!();
    println!("commits:    {commits}");
    println!("refusals:   {refusals} (lack of funds; rolled back whole)");
    println!("reruns:     {reruns} (gave way to another block, and ran again)");
    println!("audits:     {audits} (each found exactly {money})");
    println!("throughput: {:.0} transfers a second", answers as f64 / seconds);
    println!();
    println!("Every balance matches the answers that the clients got.");
    Ok(())
}
