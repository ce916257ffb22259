//! The depths as transactional variables. This is all the concurrency control the router has.

use std::convert::Infallible;

use transactors::{TVar, atomic_blocking};

use super::board::{Board, Route};
use super::router::{self, Depths, Track};

/// One variable for each cell of a board.
pub struct Grid(Vec<TVar<u8>>);

impl Grid {
    pub fn new(board: &Board) -> Self {
        Self((0..board.cells()).map(|_| TVar::new(0)).collect())
    }

    /// Finds and lays one route in one atomic block.
    pub fn lay(&self, board: &Board, route: Route) -> transactors::Result<Option<Track>> {
        atomic_blocking(|| async {
            let Ok(track) = router::lay(board, route, self).await;
            Ok(track)
        })
    }

    pub fn depths(&self) -> Vec<u8> {
        self.0.iter().map(TVar::load).collect()
    }
}

impl Depths for &Grid {
    // A block that loses a conflict is run again; its code never hears of it.
    type Error = Infallible;

    async fn get(&mut self, cell: usize) -> Result<u8, Infallible> {
        Ok(self.0[cell].get().await)
    }

    async fn deepen(&mut self, cell: usize) -> Result<u8, Infallible> {
        Ok(self.0[cell].update(|depth| std::mem::replace(depth, *depth + 1)).await)
    }
}
