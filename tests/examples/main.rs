//! Runs the examples as a user would, and tests the parts of `lee` one by one.

mod cargo;
mod lee_parser;
mod lee_router;
mod programs;

#[path = "../../examples/lee"]
mod lee {
    pub mod board;
    pub mod check;
    pub mod grid;
    pub mod parse;
    pub mod router;
    pub mod workers;
}
