//! A subscription service: renewals by cron, charges by a worker, invoices in a table of its own, and
//! a feed that is exported. A month takes a second.
//!
//! ```sh
//! cargo run --release --example billing
//! ```
//!
//! Kill it at any moment, and run it again: nobody is charged twice.

mod customer;
mod export;
mod invoices;
mod provider;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::{Parser, value_parser};
use futures::TryStreamExt;
use futures::future::try_join_all;
use transactors::{Store, StoreErrorKind, atomic};

use customer::{Charge, Customer, CustomerRef};
use export::Exporter;
use invoices::Invoices;
use provider::Provider;

/// Signs customers up, renews them for some months, and checks that all the records agree.
#[derive(Parser)]
struct Flags {
    /// The URL of the store, whose database also gets the table `invoices`.
    #[arg(long, value_name = "URL", default_value = "sqlite:billing.db")]
    store: String,
    /// The file in which the mock payment provider keeps its charges. It goes with the store.
    #[arg(long, value_name = "PATH", default_value = "provider.db")]
    provider: PathBuf,
    /// Those that the store lacks are signed up.
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u32).range(1..=10_000))]
    customers: u32,
    /// How long the subscription of a new customer lasts.
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=120))]
    months: u32,
}

#[tokio::main]
async fn main() -> Result<()> {
    let flags = Flags::parse();
    let invoices = Invoices::open(&flags.store).await?;
    let provider = Provider::open(&flags.provider)?;
    let store = Store::builder().with::<Customer>().with::<Exporter>().open(&flags.store).await?;

    let signed_up = try_join_all((0..flags.customers).map(|at| sign_up(&store, at, flags.months)));
    let new = signed_up.await?.into_iter().filter(|is_new| *is_new).count();
    println!("Signed up {new} new customers.");

    let charges = Charge::outbox(&store).worker().timeout(Duration::from_millis(200));
    let charges = charges.backoff(Duration::from_millis(10), Duration::from_secs(1)).run_then(
        // Outside the store, so at least once. The job's id makes a repeat harmless.
        |job| provider.charge(job.id, job.item.card, job.item.cents),
        // Inside the store, so exactly once.
        |job, answer| async move { job.item.customer.settle(job.id, job.item.month, answer).await },
    );
    let exporter = store.get::<Exporter>("accounting");
    tokio::select! {
        ended = charges => bail!("the worker has ended: {ended:?}"),
        failed = exporter.run() => failed?,
        checked = check(&store, &exporter, &invoices, &provider) => checked?,
    }
    Ok(store.close().await?)
}

/// Gives false if the e-mail address is taken.
async fn sign_up(store: &Store, number: u32, months: u32) -> Result<bool> {
    let (key, email) = (fastrand::u64(..), format!("customer{number}@example.com"));
    let customer = Customer::new(email, number, months);
    match atomic(|| async { store.insert(key, customer.clone()).await?.subscribe().await }).await {
        Err(error) if error.store_kind() == Some(StoreErrorKind::Duplicate) => Ok(false),
        outcome => Ok(outcome.map(|()| true)?),
    }
}

/// Waits until every subscription has run out, and compares what each party has recorded.
async fn check(
    store: &Store,
    exporter: &export::ExporterRef,
    invoices: &Invoices,
    provider: &Provider,
) -> Result<()> {
    let customers: Vec<_> = CustomerRef::by_email(store).stream().try_collect().await?;
    let (mut renewals, mut cents) = (0, 0);
    for month in 1.. {
        let settled = try_join_all(customers.iter().map(|entry| entry.handle.settled(month)));
        let paid: Vec<_> = settled.await?.into_iter().flatten().collect();
        if paid.is_empty() {
            break;
        }
        let declined = paid.iter().filter(|cents| **cents == 0).count();
        println!("Renewed {} customers for month {month}; {declined} were declined.", paid.len());
        renewals += paid.len() as u64;
        cents += paid.iter().sum::<i64>();
    }
    let exported = exporter.total_through(renewals).await?;
    let (charged, invoiced) = (provider.total()?, invoices.total().await?);
    println!("The provider has had {} requests for {renewals} renewals.", provider.requests());
    println!(
        "Cents paid: {cents}, charged: {charged}, invoiced: {invoiced}, exported: {exported}."
    );
    ensure!([charged, invoiced, exported] == [cents; 3], "the records disagree");
    println!("Charges, invoices and events agree.");
    Ok(())
}
