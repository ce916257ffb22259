//! Atomic blocks over shared variables and actor messages, for tokio.
//!
//! A block reads and writes variables and sends and receives messages, and all of that happens or
//! none of it does. So one transaction can span any number of actors, asked in any order. It runs in
//! your runtime, single- or multi-threaded, and needs no set-up.
//!
//! ```
//! use transactors::{Error, Mailbox, Reply, Result, TVar, Transactor, atomic, spawn};
//!
//! struct Stock(TVar<u32>);
//!
//! impl Transactor for Stock {
//!     /// A request for one item.
//!     type Message = Reply<()>;
//!
//!     async fn act(&mut self, mailbox: &Mailbox<Reply<()>>) -> Result<()> {
//!         mailbox.serve(async |reply| {
//!             let left = self.0.get().await.checked_sub(1).ok_or_else(|| Error::abort("sold out"))?;
//!             self.0.set(left).await;
//!             reply.send(());
//!             Ok(())
//!         }).await
//!     }
//! }
//!
//! # #[tokio::main(flavor = "current_thread")] async fn main() {
//! let seats = TVar::new(5);
//! let (flight, hotel) = (spawn(Stock(seats.clone())), spawn(Stock(TVar::new(0))));
//! let trip = atomic(|| async {
//!     flight.ask(|reply| reply).await?;
//!     hotel.ask(|reply| reply).await
//! });
//! assert_eq!(trip.await.unwrap_err().to_string(), "sold out");
//! assert_eq!(seats.load(), 5, "no room, so no seat either");
//! # }
//! ```
//!
//! # Three rules
//!
//! A block that loses a conflict is dropped at its next `await` and run again, and so is a handler.
//!
//! - Keep state in [`TVar`]s, which a rollback restores.
//! - Do I/O in [`on_commit`], which runs once.
//! - To get an answer from a served mailbox inside a block, use [`Addr::ask`]. A one-way
//!   [`send`](Addr::send) is not handled before the block commits.
//!
//! # Where things are
//!
//! | To | Use |
//! | --- | --- |
//! | run a block | [`atomic`], [`try_atomic`], [`atomic_blocking`]; [`Block`] for a name or timeout |
//! | wait for a change, or choose | [`retry`], [`wait_until`], [`or_else`], [`try_or_else`] |
//! | share state | [`TVar`], [`TMap`], [`TQueue`], [`TSemaphore`] |
//! | exchange messages | [`mailbox()`], [`bounded`], [`Addr`], [`Mailbox`], [`Reply`], [`Topic`] |
//! | commit together | [`Barrier`], or blocks that send to each other in a cycle |
//! | write an actor | [`Transactor`], [`Mailbox::serve`], [`spawn`], [`Options`] |
//! | run a service | [`Supervisor`], [`registry`], [`Addr::send_after`], [`DeadLetters`] |
//! | see why a block is stuck | [`inspect`] |
//! | drive a transaction step by step | [`manual`] |
//!
//! Every operation has one form. Inside a block it is part of the block, and outside it stands
//! alone, so any `async fn` can be called in either place.
//!
//! The `docs` folder of the package has a guide, the exact guarantees and limits, and the pitfalls.

mod actor;
mod block;
mod budget;
mod debugging;
mod error;
mod in_place;
pub mod inspect;
mod line;
mod mailbox;
mod methods;
mod patterns;
mod seq_map;
mod stm;
mod sync;
mod timer;
mod txn;
mod wakers;

pub use actor::{Options, Restart, Scheduled, Strategy, Supervisor, Transactor, registry, spawn};
pub use block::{
    Block, atomic, atomic_blocking, on_commit, or_else, restart, retry, try_atomic, try_or_else,
    wait_until,
};
pub use error::{Detail, Error, Reason, Result, TrySendError};
pub use mailbox::{
    Addr, DeadLetter, DeadLetters, Ended, Exit, Mailbox, Reply, WeakAddr, bounded, mailbox,
};
#[doc(hidden)]
pub use methods::plumbing as __private;
pub use methods::{Context, Methods, NamedTimer};
pub use patterns::{Barrier, TMap, TQueue, TSemaphore, Topic};
pub use stm::{TVar, WeakTVar, manual};
#[cfg(feature = "macros")]
pub use transactors_macros::transactor;

/// The listings in the README and the docs run as tests.
#[cfg(doctest)]
mod listings {
    #[doc = include_str!("../README.md")]
    struct Readme;
    #[doc = include_str!("../docs/collections.md")]
    struct Collections;
    #[doc = include_str!("../docs/guide.md")]
    struct Guide;
    #[doc = include_str!("../docs/inspecting.md")]
    struct Inspecting;
    #[doc = include_str!("../docs/pitfalls.md")]
    struct Pitfalls;
    #[doc = include_str!("../docs/streams.md")]
    struct Streams;
}
