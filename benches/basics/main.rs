//! Times a ring, an ask and a bank beside tokio's own channels and locks.
//!
//! `cargo bench --bench basics -- WORD` runs the rows whose name contains the word. The comparison
//! with other crates is the package in `benches/peers`, which shares these workloads.

mod ask;
mod bank;
mod measure;
mod ring;
mod two_phase;

use bank::{Served, TokioLocks, Variables, twenty_clients};
use measure::{Comparison, Flavor};
use two_phase::TwoPhase;

/// Does so many operations, checks the result, and returns the nanoseconds that each took.
type Workload = fn(Flavor, u64) -> f64;

const PAIRS: usize = 7;

const ROWS: [(&str, Workload, &str, Workload); 6] = [
    ("ring, plain hop", ring::plain, "mpsc", ring::tokio_mpsc),
    ("ring, block per hop", ring::block_per_hop, "mpsc", ring::tokio_mpsc),
    ("ask, plain", ask::plain, "mpsc + oneshot", ask::tokio_oneshot),
    ("ask, served", ask::served, "mpsc + oneshot", ask::tokio_oneshot),
    ("bank, served", twenty_clients::<Served>, "two-phase commit", twenty_clients::<TwoPhase>),
    (
        "bank, variables",
        twenty_clients::<Variables>,
        "ordered mutexes",
        twenty_clients::<TokioLocks>,
    ),
];

fn main() {
    // `cargo test --benches` passes no `--bench`, and only wants to know that the workloads work.
    let timing = std::env::args().any(|argument| argument == "--bench");
    let operations = if timing { 100_000 } else { 100 };
    let filter = std::env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let filter = filter.unwrap_or_default();

    println!("| Workload | On tokio alone | Runtime | Ours, ns | Tokio, ns | Ratio (range) |");
    println!("| --- | --- | --- | ---: | ---: | --- |");
    for (name, ours, peer, theirs) in ROWS.into_iter().filter(|row| row.0.contains(&filter)) {
        for flavor in Flavor::BOTH {
            let Comparison { ours, theirs, ratio } =
                Comparison::of(PAIRS, || ours(flavor, operations), || theirs(flavor, operations));
            println!("| {name} | {peer} | {flavor} | {ours:.0} | {theirs:.0} | {ratio} |");
        }
    }
}
