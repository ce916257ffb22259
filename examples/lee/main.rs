//! Routes a circuit board on all cores, with one atomic block for each route.
//!
//! Nobody knows beforehand which cells a route will look at, so there is no good way to lock them.
//! `grid.rs` has the transactional part; the rest is plain code.

mod board;
mod check;
mod grid;
mod parse;
mod router;
mod svg;
mod workers;

use std::fs::File;
use std::io::BufWriter;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::{Parser, value_parser};
use indicatif::ProgressBar;

use grid::Grid;

/// Routes a circuit board in parallel, with one atomic block for each route.
#[derive(Parser)]
#[command(after_help = format!(
    "A line of a board is `B width height` (first; at most {} each), `P x y` (a pad),\n\
     `J x1 y1 x2 y2` (a route between two pads) or `E` (last).",
    parse::MAX_SIDE
))]
struct Options {
    /// The board file [default: a small built-in board]
    board: Option<PathBuf>,
    /// Draw the routed board in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Threads to route on [default: one for each core]
    #[arg(long, value_parser = value_parser!(u16).range(1..=256))]
    threads: Option<u16>,
}

fn main() -> ExitCode {
    match run(Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: Options) -> Result<()> {
    let board = match &options.board {
        Some(path) => parse::read(path)?,
        None => parse::parse(include_bytes!("small_board.txt"))?,
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let threads = options.threads.map_or(cores, usize::from);

    let started = Instant::now();
    let grid = Grid::new(&board);
    let progress = ProgressBar::new(board.routes.len() as u64); // Hidden unless on a terminal.
    let tracks = workers::lay_all(&board, threads, |route| {
        let track = grid.lay(&board, route)?;
        progress.inc(1);
        Ok(track)
    });
    progress.finish_and_clear();
    let (tracks, elapsed) = (tracks?, started.elapsed());

    let depths = grid.depths();
    let cost = check::check(&board, &tracks, &depths).context("the result is wrong")?;
    let (routes, deepest) = (tracks.len(), depths.iter().max().unwrap_or(&0));
    // Written in one piece, so that a pipe to `head` cannot close half-way.
    let report = format!(
        "routes: {routes}\ncost: {cost}\ngreatest depth: {deepest}\n\
         Laid in {elapsed:.2?} on {threads} thread(s).\n\
         Every track joins its two pads and avoids the others, and the depths add up.\n"
    );
    print!("{report}");

    if let Some(path) = options.svg {
        File::create(&path)
            .and_then(|file| svg::draw(BufWriter::new(file), &board, &tracks))
            .with_context(|| format!("cannot write {}", path.display()))?;
        println!("The picture is in {}.", path.display());
    }
    Ok(())
}
