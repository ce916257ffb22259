//! The `lee` example's router on three stores of depths. One operation is one whole board.

use std::convert::Infallible;
use std::path::Path;
use std::time::Instant;

use futures::FutureExt;
use parking_lot::Mutex;

pub use crate::lee::board::Board;
use crate::lee::board::Route;
use crate::lee::check::check;
use crate::lee::grid::Grid;
use crate::lee::router::{self, Depths, Track};
use crate::lee::{parse, workers};
use crate::measure::nanos_each;

/// Reads the board at `path`, or else takes the example's own.
pub fn load(path: Option<&Path>) -> anyhow::Result<Board> {
    match path {
        Some(path) => parse::read(path),
        None => parse::parse(include_bytes!("../../../../examples/lee/small_board.txt")),
    }
}

pub(crate) fn ours(board: &Board, threads: usize) -> f64 {
    let grid = Grid::new(board);
    time(board, threads, |route| Ok(grid.lay(board, route)?), || grid.depths())
}

pub(crate) fn fast_stm(board: &Board, threads: usize) -> f64 {
    let cells: Vec<_> = (0..board.cells()).map(|_| fast_stm::TVar::new(0)).collect();
    let lay = |route| {
        Ok(fast_stm::atomically(|transaction| {
            lay_now(board, route, FastStm { cells: &cells, transaction })
        }))
    };
    time(board, threads, lay, || cells.iter().map(fast_stm::TVar::read_atomic).collect())
}

/// The floor: one thread, and no transactions.
pub(crate) fn plain_array(board: &Board) -> f64 {
    let cells = Mutex::new(vec![0; board.cells()]);
    let lay = |route| Ok(lay_now(board, route, cells.lock().as_mut_slice())?);
    time(board, 1, lay, || cells.lock().clone())
}

fn time(
    board: &Board,
    threads: usize,
    lay: impl Fn(Route) -> anyhow::Result<Option<Track>> + Sync,
    depths: impl FnOnce() -> Vec<u8>,
) -> f64 {
    let started = Instant::now();
    let tracks = workers::lay_all(board, threads, lay).expect("the board can be routed");
    let elapsed = started.elapsed();
    check(board, &tracks, &depths()).expect("the result is right");
    nanos_each(elapsed, 1)
}

/// Runs the router on a store that never waits, and so needs no executor.
fn lay_now<D: Depths>(board: &Board, route: Route, depths: D) -> Result<Option<Track>, D::Error> {
    router::lay(board, route, depths).now_or_never().expect("the store never waits")
}

struct FastStm<'a> {
    cells: &'a [fast_stm::TVar<u8>],
    transaction: &'a mut fast_stm::Transaction,
}

impl Depths for FastStm<'_> {
    type Error = fast_stm::StmError;

    async fn get(&mut self, cell: usize) -> Result<u8, Self::Error> {
        self.cells[cell].read(self.transaction)
    }

    async fn deepen(&mut self, cell: usize) -> Result<u8, Self::Error> {
        let depth = self.cells[cell].read(self.transaction)?;
        self.cells[cell].write(self.transaction, depth + 1)?;
        Ok(depth)
    }
}

impl Depths for &mut [u8] {
    type Error = Infallible;

    async fn get(&mut self, cell: usize) -> Result<u8, Infallible> {
        Ok(self[cell])
    }

    async fn deepen(&mut self, cell: usize) -> Result<u8, Infallible> {
        self[cell] += 1;
        Ok(self[cell] - 1)
    }
}
