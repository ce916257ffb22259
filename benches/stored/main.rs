//! Stored transactors beside SQL written by hand.
//!
//! `cargo bench --bench stored`, or with `-- sqlite`, `-- postgres`, `-- scaling`, `-- opening`,
//! `-- indexes`, `-- effects`, `-- metrics` or `-- tpcc` for one part.
//! `ROWS=TEXT` leaves out the rows whose names do not contain that text.

mod effects;
mod indexes;
mod load;
mod opening;
mod postgres;
mod recording;
mod relay;
mod scaling;
#[expect(dead_code, reason = "the tests use more of it")]
#[path = "../../tests/store/support/server.rs"]
mod server;
mod sqlite;
mod tpcc;

use anyhow::{Result, ensure};

const PAIRS: usize = 5;

type Part = fn() -> Result<()>;

fn main() -> Result<()> {
    let arguments: Vec<_> =
        std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if let Some(("child", arguments)) =
        arguments.split_first().map(|(first, rest)| (&**first, rest))
    {
        return postgres::child(arguments);
    }
    let parts: [(&str, Part); 8] = [
        ("sqlite", sqlite::compare),
        ("postgres", postgres::compare),
        ("scaling", scaling::compare),
        ("opening", opening::compare),
        ("indexes", indexes::compare),
        ("effects", effects::compare),
        ("metrics", recording::compare),
        ("tpcc", tpcc::compare),
    ];
    for argument in &arguments {
        ensure!(parts.iter().any(|(name, _)| name == argument), "there is no part {argument:?}");
    }
    let is_wanted =
        |name: &str| arguments.is_empty() || arguments.iter().any(|wanted| wanted == name);
    parts.into_iter().filter(|(name, _)| is_wanted(name)).try_for_each(|(_, compare)| compare())
}

fn is_row_wanted(name: &str) -> bool {
    name.contains(&std::env::var("ROWS").unwrap_or_default())
}

fn heading(title: &str, peer: &str) {
    println!(
        "\n| {title} | Ours, a second | {peer} | Ratio (range) |\n| --- | ---: | ---: | --- |"
    );
}

/// Prints the median of some pairs of samples, which take turns to go first.
fn row(
    name: &str,
    mut ours: impl FnMut() -> Result<f64>,
    mut peer: impl FnMut() -> Result<f64>,
) -> Result<()> {
    row_of_pairs(name, |index| match index % 2 {
        0 => Ok((ours()?, peer()?)),
        _ => peer().and_then(|peer| Ok((ours()?, peer))),
    })
}

/// `pair` gives our rate and the peer's.
fn row_of_pairs(name: &str, pair: impl FnMut(usize) -> Result<(f64, f64)>) -> Result<()> {
    if !is_row_wanted(name) {
        return Ok(());
    }
    let mut pairs = (0..PAIRS).map(pair).collect::<Result<Vec<_>>>()?;
    pairs.sort_by(|(a, b), (c, d)| (a / b).total_cmp(&(c / d)));
    let [low, median, high] = [0, PAIRS / 2, PAIRS - 1].map(|at| pairs[at].0 / pairs[at].1);
    let (ours, peer) = pairs[PAIRS / 2];
    println!("| {name} | {ours:.0} | {peer:.0} | {median:.2} ({low:.2} to {high:.2}) |");
    Ok(())
}
