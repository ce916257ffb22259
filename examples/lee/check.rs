//! Checks a routed board without trusting the router or the transactions.

use anyhow::{Context, Result, ensure};

use super::board::{Board, Route};
use super::router::{Track, price};

/// Checks each track, and that the depths and costs are those of some one-at-a-time order.
/// Returns the total cost.
pub fn check(board: &Board, tracks: &[Track], depths: &[u8]) -> Result<u64> {
    let routes = tracks.iter().map(|track| &track.route);
    ensure!(routes.eq(&board.routes), "the tracks are not the board's routes");

    let mut crossings = vec![0; board.cells()];
    for track in tracks {
        let Route { from, to } = track.route;
        check_track(board, track).with_context(|| format!("the track from {from} to {to}"))?;
        track.cells.iter().for_each(|&cell| crossings[cell] += 1);
    }
    for (cell, (&depth, &tracks)) in depths.iter().zip(&crossings).enumerate() {
        let point = board.point(cell);
        ensure!(usize::from(depth) == tracks, "{point} has depth {depth} but {tracks} tracks");
    }

    // In any order, the tracks through a cell pay 1, 2, 4 and so on. Two that saw the same depth
    // would have paid less.
    let due: u64 = depths.iter().flat_map(|&depth| 0..depth).map(price).sum();
    let paid: u64 = tracks.iter().map(|track| track.cost).sum();
    ensure!(paid == due, "the tracks paid {paid}, but the depths cost {due}");
    Ok(paid)
}

fn check_track(board: &Board, Track { route, cells, .. }: &Track) -> Result<()> {
    let points: Vec<_> = cells.iter().map(|&cell| board.point(cell)).collect();
    let ends = (points.first(), points.last());
    ensure!(ends == (Some(&route.from), Some(&route.to)), "does not join its pads");
    for &[a, b] in points.array_windows() {
        ensure!(a.x.abs_diff(b.x) + a.y.abs_diff(b.y) == 1, "jumps from {a} to {b}");
    }
    for &[_, cell, _] in cells.array_windows() {
        ensure!(!board.pads[cell], "crosses the pad at {}", board.point(cell));
    }
    Ok(())
}
