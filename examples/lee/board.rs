//! A circuit board: a grid with pads, and the routes to lay between them.

use std::fmt;

/// A place on the board.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub x: usize,
    pub y: usize,
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "({}, {})", self.x, self.y)
    }
}

/// Two pads to join.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Route {
    pub from: Point,
    pub to: Point,
}

/// The grid. Its cells are numbered row by row.
#[derive(Debug, PartialEq)]
pub struct Board {
    pub width: usize,
    pub height: usize,
    /// Whether each cell is a pad.
    pub pads: Vec<bool>,
    pub routes: Vec<Route>,
}

impl Board {
    pub fn new(width: usize, height: usize) -> Self {
        Self { width, height, pads: vec![false; width * height], routes: Vec::new() }
    }

    pub fn cells(&self) -> usize {
        self.pads.len()
    }

    pub fn cell(&self, point: Point) -> usize {
        point.y * self.width + point.x
    }

    pub fn point(&self, cell: usize) -> Point {
        Point { x: cell % self.width, y: cell / self.width }
    }
}
