use anyhow::Result;

use crate::lee::board::{Board, Point, Route};
use crate::lee::check::check;
use crate::lee::grid::Grid;
use crate::lee::parse::parse;
use crate::lee::router::{MAX_DEPTH, Track, price};
use crate::lee::workers::lay_all;

fn board(text: &str) -> Board {
    parse(text.as_bytes()).unwrap()
}

fn route(board: &Board, threads: usize) -> Result<(Vec<Track>, Vec<u8>)> {
    let grid = Grid::new(board);
    let tracks = lay_all(board, threads, |route| Ok(grid.lay(board, route)?))?;
    Ok((tracks, grid.depths()))
}

fn cost(text: &str) -> Result<u64> {
    let board = board(text);
    let (tracks, depths) = route(&board, 1)?;
    check(&board, &tracks, &depths)
}

/// A board whose pads are at even coordinates, so that none is walled in.
fn random_board(seed: u64, routes: usize) -> Board {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut end = || format!("{} {}", 2 * rng.u8(..8), 2 * rng.u8(..6));
    let routes: String = (0..routes).map(|_| format!("J {} {}\n", end(), end())).collect();
    board(&format!("B 15 11\n{routes}E"))
}

/// The least cost of a route, by relaxing every cell until nothing improves.
fn least_cost(board: &Board, route: Route, depths: &[u8]) -> u64 {
    let (start, goal) = (board.cell(route.from), board.cell(route.to));
    let mut best = vec![u64::MAX; board.cells()];
    best[start] = price(depths[start]);
    loop {
        let before = best.clone();
        for cell in (0..board.cells()).filter(|&cell| !board.pads[cell] || cell == goal) {
            let Point { x, y } = board.point(cell);
            for (x, y) in [(x + 1, y), (x, y + 1), (x.wrapping_sub(1), y), (x, y.wrapping_sub(1))] {
                if x < board.width && y < board.height {
                    let beside = best[board.cell(Point { x, y })];
                    best[cell] = best[cell].min(beside.saturating_add(price(depths[cell])));
                }
            }
        }
        if best == before {
            return best[goal];
        }
    }
}

#[test]
fn a_track_pays_for_each_cell_including_its_ends() {
    assert_eq!(cost("B 5 1\nJ 0 0 4 0\nE").unwrap(), 5);
    assert_eq!(cost("B 5 1\nJ 2 0 2 0\nE").unwrap(), 1);
}

#[test]
fn a_track_goes_round_other_pads() {
    assert_eq!(cost("B 5 2\nP 2 0\nJ 0 0 4 0\nE").unwrap(), 7);
}

#[test]
fn each_track_through_a_cell_doubles_its_price() {
    let routes = "J 0 0 2 0\n".repeat(3);
    assert_eq!(cost(&format!("B 3 1\n{routes}E")).unwrap(), 3 * (1 + 2 + 4));
}

#[test]
fn every_track_is_the_cheapest_at_the_time_it_is_laid() {
    for seed in 0..10 {
        let board = random_board(seed, 25);
        let grid = Grid::new(&board);
        for &route in &board.routes {
            let least = least_cost(&board, route, &grid.depths());
            let track = grid.lay(&board, route).unwrap().unwrap();
            assert_eq!(track.cost, least, "seed {seed}, {route:?}");
        }
    }
}

#[test]
fn threads_that_crowd_one_board_lose_no_update() {
    for seed in 0..10 {
        let board = random_board(seed, 40);
        let (tracks, depths) = route(&board, 4).unwrap();
        check(&board, &tracks, &depths).unwrap();
    }
}

#[test]
fn a_route_that_is_walled_in_is_named() {
    let error = cost("B 3 3\nP 1 0\nP 0 1\nJ 0 0 2 2\nE").unwrap_err().to_string();
    assert!(error.contains("from (0, 0) to (2, 2) cannot be laid"), "{error}");
}

#[test]
fn a_full_cell_takes_no_more_tracks() {
    let stacked = |tracks: u8| cost(&format!("B 3 1\n{}E", "J 0 0 2 0\n".repeat(tracks.into())));
    assert_eq!(stacked(MAX_DEPTH).unwrap(), 3 * (price(MAX_DEPTH) - 1));
    assert!(stacked(MAX_DEPTH + 1).unwrap_err().to_string().contains("cannot be laid"));
}

#[test]
fn the_check_catches_each_kind_of_wrong_result() {
    let board = board("B 3 2\nP 1 0\nJ 0 0 2 0\nE");
    let complaint = |cells: &[usize], cost, depths: [u8; 6]| {
        let track = Track { route: board.routes[0], cells: cells.to_vec(), cost };
        format!("{:#}", check(&board, &[track], &depths).unwrap_err())
    };
    let (path, depths) = ([0, 3, 4, 5, 2], [1, 0, 1, 1, 1, 1]);
    assert!(complaint(&path[..4], 4, depths).contains("does not join"));
    assert!(complaint(&[0, 3, 2], 3, depths).contains("jumps"));
    assert!(complaint(&[0, 1, 2], 3, depths).contains("crosses the pad"));
    assert!(complaint(&path, 5, [1, 0, 1, 1, 0, 1]).contains("depth 0 but 1 tracks"));
    assert!(complaint(&path, 4, depths).contains("paid 4"));
    assert!(check(&board, &[], &[0; 6]).is_err());
}
