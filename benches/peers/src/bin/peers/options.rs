//! The command line.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Parser, value_parser};
use peers::measure::Flavor;

const FULL_PAIRS: usize = 7;

/// Times transactors beside other crates, and prints Markdown tables.
///
/// A run of everything on a --board also draws docs/performance.svg.
#[derive(Parser)]
pub struct Options {
    /// Run only these rows: each is a row's whole name, or else a part of several names
    ///
    /// `crowd-growth` covers the crowd rows that are given with it, or else all of them.
    rows: Vec<String>,
    /// The board for the `lee` rows [default: the example's small board]
    #[arg(long, value_name = "FILE")]
    pub board: Option<PathBuf>,
    /// Run only our side, for a profiler
    #[arg(long, conflicts_with = "chart")]
    pub ours_only: bool,
    /// Run only on the current-thread runtime (1), or only on two workers (2)
    #[arg(long, value_parser = value_parser!(u8).range(1..=2))]
    threads: Option<u8>,
    /// Samples of each side [default: 7; 5 for the crowd rows, 3 for `crowd-growth`]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    pairs: Option<u16>,
    /// Run the crowd rows with only this many tasks [default: 2, 20 and 2000]
    ///
    /// `crowd-growth` then runs only if it is named, with this many in place of 10000.
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    tasks: Option<u32>,
    /// Operations in a timed sample [default: set for each row]
    #[arg(long, value_parser = value_parser!(u64).range(1..))]
    pub operations: Option<u64>,
    /// Draw the chart in this file, whichever rows ran
    #[arg(long, value_name = "FILE")]
    pub chart: Option<PathBuf>,
}

impl Options {
    pub fn select(&self, names: &[&'static str]) -> Result<Vec<&'static str>> {
        if self.rows.is_empty() {
            return Ok(names.to_vec());
        }
        let mut selected = Vec::new();
        for word in self.rows.iter().map(String::as_str) {
            let whole = names.contains(&word);
            let matches = |name: &&&str| if whole { **name == word } else { name.contains(word) };
            let before = selected.len();
            selected.extend(names.iter().filter(matches));
            ensure!(
                selected.len() > before,
                "no row matches `{word}`; the rows are {}",
                names.join(", ")
            );
        }
        Ok(selected)
    }

    /// Whether this whole name was given.
    pub fn names(&self, row: &str) -> bool {
        self.rows.iter().any(|word| word == row)
    }

    pub fn pairs(&self) -> usize {
        self.pairs_or(FULL_PAIRS)
    }

    pub fn pairs_or(&self, default: usize) -> usize {
        self.pairs.map_or(default, usize::from)
    }

    pub fn tasks(&self) -> Option<usize> {
        self.tasks.map(|tasks| tasks as usize)
    }

    pub fn flavors(&self, offered: &[Flavor]) -> Vec<Flavor> {
        let wanted = |flavor: &Flavor| self.threads.is_none_or(|n| flavor.threads() == n.into());
        offered.iter().copied().filter(wanted).collect()
    }

    pub fn is_full_run(&self) -> bool {
        let narrowed = !self.rows.is_empty() || self.threads.is_some() || self.ours_only;
        let shortened =
            self.operations.is_some() || self.tasks.is_some() || self.pairs() < FULL_PAIRS;
        self.board.is_some() && !narrowed && !shortened
    }
}
