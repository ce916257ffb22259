//! Shares a board's routes among threads.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{panic, thread};

use anyhow::{Context, Result};

use super::board::{Board, Route};
use super::router::{MAX_DEPTH, Track};

/// Calls `lay` for every route, and returns the tracks in the order of the board's routes.
/// Stops at the first route that fails.
pub fn lay_all(
    board: &Board,
    threads: usize,
    lay: impl Fn(Route) -> Result<Option<Track>> + Sync,
) -> Result<Vec<Track>> {
    // Routes that are neighbours in the file tend to be neighbours on the board, and would conflict.
    let mut order: Vec<_> = (0..board.routes.len()).collect();
    fastrand::Rng::with_seed(0).shuffle(&mut order);

    let taken = AtomicUsize::new(0);
    let work = || {
        let mut laid = Vec::new();
        while let Some(&index) = order.get(taken.fetch_add(1, Relaxed)) {
            let route = board.routes[index];
            let track = lay(route).and_then(|track| track.with_context(|| blocked(route)));
            laid.push((index, track.inspect_err(|_| taken.store(order.len(), Relaxed))?));
        }
        anyhow::Ok(laid)
    };

    let mut laid = thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        let mut laid = Vec::new();
        for worker in workers {
            laid.extend(worker.join().unwrap_or_else(|cause| panic::resume_unwind(cause))?);
        }
        anyhow::Ok(laid)
    })?;
    laid.sort_by_key(|&(index, _)| index);
    Ok(laid.into_iter().map(|(_, track)| track).collect())
}

fn blocked(Route { from, to }: Route) -> String {
    format!(
        "the route from {from} to {to} cannot be laid: every path is blocked by other pads, \
         or by cells that already carry {MAX_DEPTH} tracks"
    )
}
