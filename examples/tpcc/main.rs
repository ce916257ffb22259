//! A wholesaler: the five transactions of TPC-C on stored transactors, one block each.
//!
//! ```sh
//! cargo run --release --example tpcc
//! ```
//!
//! Its clients do not pause to think, so its figures are not the benchmark's tpmC.

mod check;
mod clients;
mod input;
mod load;
mod model;
mod transactions;

use std::time::Duration;

use anyhow::Result;
use clap::{Parser, value_parser};
use indicatif::{ProgressBar, ProgressStyle};

use clients::Sample;
use input::{KINDS, Scale};

/// Loads a store, runs the mix of TPC-C on it, and checks that it is consistent.
#[derive(Parser)]
struct Flags {
    /// The URL of the store. Any number of runs can share one that is `postgres://`.
    #[arg(long, value_name = "URL", default_value = "sqlite:tpcc.db")]
    store: String,
    /// Each has 100,000 items in stock and 30,000 customers. Those that the store lacks are loaded.
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=1000))]
    warehouses: u32,
    /// How many transactions run at once.
    #[arg(long, default_value_t = 32, value_parser = value_parser!(u32).range(1..=10_000))]
    clients: u32,
    /// How long they run.
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// Divides the items and customers by this, for a quick try.
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=1000))]
    shrink: u32,
}

#[tokio::main]
async fn main() -> Result<()> {
    let Flags { store, warehouses, clients, seconds, shrink } = Flags::parse();
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let scale = Scale::new(warehouses, shrink);
    let style = ProgressStyle::with_template("loading {wide_bar} {percent}%, {eta} left")?;
    let store = load::open(&store, scale, &ProgressBar::no_length().with_style(style)).await?;

    println!("Running {clients} clients for {seconds} s.");
    let (samples, took) =
        clients::run(&store, scale, clients, Duration::from_secs(seconds)).await?;
    println!("{:14}{:>10}{:>12}{:>12}{:>13}", "", "a second", "median", "99%", "rolled back");
    for (kind, name) in KINDS.into_iter().enumerate() {
        print_row(name, samples.iter().filter(|sample| sample.kind == kind).collect(), took);
    }
    print_row("All", samples.iter().collect(), took);

    check::check(&store, warehouses).await?;
    println!("Consistency conditions 1 to 4 hold.");
    Ok(store.close().await?)
}

fn print_row(name: &str, mut samples: Vec<&Sample>, took: Duration) {
    samples.sort_by_key(|sample| sample.latency);
    let [median, tail] = [50, 99].map(|percent| {
        samples.get(samples.len() * percent / 100).map_or(Duration::ZERO, |sample| sample.latency)
    });
    let rate = samples.len() as f64 / took.as_secs_f64();
    let rolled_back = samples.iter().filter(|sample| !sample.has_committed).count();
    println!("{name:14}{rate:10.0}{median:>12.1?}{tail:>12.1?}{rolled_back:13}");
}
