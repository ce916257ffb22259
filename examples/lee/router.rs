//! Lee's algorithm: spread a wavefront from one pad until it touches the other, then walk back.
//!
//! This is ordinary sequential code. Running each call as an atomic block makes it parallel.

use std::collections::BTreeMap;

use super::board::{Board, Route};

/// A cell with this many tracks is full. The limit keeps every sum of costs within a `u64`.
pub const MAX_DEPTH: u8 = 32;

/// Where the depth of each cell, the number of tracks through it, is kept.
pub trait Depths {
    /// Why an access may cut the search short.
    type Error;

    async fn get(&mut self, cell: usize) -> Result<u8, Self::Error>;

    /// Adds one to the depth, and returns what it was before.
    async fn deepen(&mut self, cell: usize) -> Result<u8, Self::Error>;
}

/// A route as it was laid.
#[derive(Clone, Debug)]
pub struct Track {
    pub route: Route,
    /// From the route's first pad to its second.
    pub cells: Vec<usize>,
    pub cost: u64,
}

/// What it costs to lay one more track through a cell.
pub fn price(depth: u8) -> u64 {
    1 << depth
}

/// Lays the route along its cheapest path. If there is none, changes nothing and gives `None`.
pub async fn lay<D: Depths>(
    board: &Board,
    route: Route,
    mut depths: D,
) -> Result<Option<Track>, D::Error> {
    let Some(cells) = cheapest_path(board, route, &mut depths).await? else {
        return Ok(None);
    };
    let mut cost = 0;
    for &cell in &cells {
        cost += price(depths.deepen(cell).await?);
    }
    Ok(Some(Track { route, cells, cost }))
}

async fn cheapest_path<D: Depths>(
    board: &Board,
    route: Route,
    depths: &mut D,
) -> Result<Option<Vec<usize>>, D::Error> {
    let (start, goal) = (board.cell(route.from), board.cell(route.to));
    if depths.get(start).await? >= MAX_DEPTH || depths.get(goal).await? >= MAX_DEPTH {
        return Ok(None);
    }
    if start == goal {
        return Ok(Some(vec![start]));
    }

    // A cell costs the same from every side, and the cheapest front spreads first. So the first
    // step into a cell is the best one, and no depth is read twice.
    let mut entered_by = vec![None; board.cells()];
    let mut fronts = BTreeMap::from([(0, vec![start])]);
    while let Some((cost, front)) = fronts.pop_first() {
        for cell in front {
            for (step, next) in neighbours(board, cell) {
                if next == goal {
                    entered_by[goal] = Some(step);
                    return Ok(Some(walk_back(board, &entered_by, goal)));
                }
                if board.pads[next] || entered_by[next].is_some() {
                    continue;
                }
                entered_by[next] = Some(step);
                let depth = depths.get(next).await?;
                if depth < MAX_DEPTH {
                    fronts.entry(cost + price(depth)).or_default().push(next);
                }
            }
        }
    }
    Ok(None)
}

#[derive(Clone, Copy)]
enum Step {
    Left,
    Right,
    Up,
    Down,
}

fn neighbours(board: &Board, cell: usize) -> impl Iterator<Item = (Step, usize)> {
    let (point, width) = (board.point(cell), board.width);
    [
        (point.x > 0).then(|| (Step::Left, cell - 1)),
        (point.x + 1 < width).then(|| (Step::Right, cell + 1)),
        (point.y > 0).then(|| (Step::Up, cell - width)),
        (point.y + 1 < board.height).then(|| (Step::Down, cell + width)),
    ]
    .into_iter()
    .flatten()
}

/// The path to `goal` from the start, which as a pad was never entered.
fn walk_back(board: &Board, entered_by: &[Option<Step>], goal: usize) -> Vec<usize> {
    let previous = |&cell: &usize| {
        entered_by[cell].map(|step| match step {
            Step::Left => cell + 1,
            Step::Right => cell - 1,
            Step::Up => cell + board.width,
            Step::Down => cell - board.width,
        })
    };
    let mut path: Vec<_> = std::iter::successors(Some(goal), previous).collect();
    path.reverse();
    path
}
