//! A shop of plain structs with methods: stock, wallets, and orders that expire unless they are paid.

mod order;
mod stock;
mod wallet;

use std::time::Duration;

use anyhow::ensure;
use clap::{Parser, value_parser};
use futures::future::try_join_all;
use transactors::Result;

use order::{OrderRef, Status};
use stock::{Stock, StockRef};
use wallet::{LackOfFunds, Wallet, WalletRef};

const PRICE: u64 = 30;

/// Customers order a lamp each. Every third cannot pay, and the lamp goes back on the shelf.
#[derive(Parser)]
struct Options {
    /// Customers, all shopping at once
    #[arg(long, default_value_t = 9, value_parser = value_parser!(u64).range(1..=10_000))]
    customers: u64,
    /// Milliseconds for which an unpaid order keeps its lamp
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u64).range(1..=60_000))]
    expiry: u64,
}

/// Orders a lamp, tries to pay, and waits to see how the order ends.
async fn shop(
    stock: StockRef,
    wallet: WalletRef,
    till: WalletRef,
    expiry: Duration,
) -> Result<Status> {
    let order = OrderRef::place(&stock, PRICE, expiry).await?;
    match order.pay(&wallet, &till).await {
        Err(error) if error.reason::<LackOfFunds>().is_none() => Err(error),
        _ => order.outcome().await,
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let Options { customers, expiry } = Options::parse();
    let (stock, till) = (StockRef::new(Stock::new(customers)), WalletRef::new(Wallet::new(0)));
    let savings = |customer: u64| if customer.is_multiple_of(3) { PRICE - 1 } else { 100 };
    let wallets: Vec<_> =
        (1..=customers).map(|c| WalletRef::new(Wallet::new(savings(c)))).collect();

    let expiry = Duration::from_millis(expiry);
    let visit = |wallet: &WalletRef| shop(stock.clone(), wallet.clone(), till.clone(), expiry);
    let outcomes = try_join_all(wallets.iter().map(visit).map(tokio::spawn)).await?;

    let mut paid = 0;
    for ((customer, wallet), outcome) in (1..).zip(&wallets).zip(outcomes) {
        let (status, spent) = (outcome?, savings(customer) - wallet.balance().await?);
        let expected = if status == Status::Paid { PRICE } else { 0 };
        ensure!(
            spent == expected,
            "customer {customer} spent {spent} on an order that is {status:?}"
        );
        paid += u64::from(status == Status::Paid);
    }
    let (expired, left, takings) = (customers - paid, stock.left().await?, till.balance().await?);
    println!("{paid} orders were paid and {expired} expired.");
    ensure!((left, takings) == (expired, paid * PRICE), "{left} lamps and {takings} in the till");
    println!("The till holds {takings}, and the {left} unpaid lamps are back on the shelf.");
    Ok(())
}
