//! The sending end: one-way messages, asks and the sink.

mod addr;
mod ask;
mod send;
mod sink;
mod unsent;

pub use addr::Addr;
