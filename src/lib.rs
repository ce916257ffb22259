//! Atomic blocks over shared variables and actor messages, for tokio.
//!
//! A block calls methods, reads and writes variables and sends and receives messages, and all of that
//! happens or none of it does. So one transaction can span any number of actors, called in any order.
//! It runs in your runtime, single- or multi-threaded, and needs no set-up.
//!
//! Start with [`transactor`], which has a first program.
//!
//! # Three rules
//!
//! A block that loses a conflict is dropped at its next `await` and run again, and so is a method
//! or a handler.
//!
//! - Keep state in the fields of a [`transactor`] or in [`TVar`]s, which a rollback restores.
//! - Do I/O in [`on_commit`], which runs once.
//! - To get an answer inside a block, call a method or use [`Addr::ask`]. Mail, and a one-way
//!   [`send`](Addr::send) to a served mailbox, are not handled before the block commits.
//!
//! # Where things are
//!
//! | To | Use |
//! | --- | --- |
//! | write an actor as a struct with methods | [`transactor`], [`Context`], [`NamedTimer`] |
//! | run a block | [`atomic`], [`try_atomic`], [`atomic_blocking`]; [`Block`] for a name or timeout |
//! | wait for a change, or choose | [`retry`], [`wait_until`], [`or_else`], [`try_or_else`] |
//! | follow a result as it changes | [`watch`] |
//! | share state | [`TVar`], [`TMap`], [`TQueue`], [`TSemaphore`] |
//! | exchange messages | [`mailbox()`], [`bounded`], [`Addr`], [`Mailbox`], [`Reply`], [`Topic`] |
//! | commit together | [`Barrier`], or blocks that send to each other in a cycle |
//! | write an actor with a mailbox | [`Transactor`], [`Mailbox::serve`], [`spawn`], [`Options`] |
//! | run a service | [`Supervisor`], [`registry`], [`Addr::send_after`], [`DeadLetters`] |
//! | survive a crash, or run several processes | `Store` |
//! | reach the world outside | `Outbox` and its workers, `Statement`, `Feed` |
//! | find stored transactors by what they hold | `index` |
//! | look into a store, or mend it | `Store::status`, `admin` |
//! | see why a block is stuck | [`inspect`] |
//! | drive a transaction step by step | [`manual`] |
//!
//! Every operation has one form. Inside a block it is part of the block, and outside it stands
//! alone, so any `async fn` can be called in either place.
//!
//! | Feature | Provides |
//! | --- | --- |
//! | `macros`, the default | `#[transactor]` |
//! | `store` | stored transactors, and the `memory:` store |
//! | `sqlite` | those, and a store in a file |
//! | `postgres` | those, and a store that several processes share |
//! | `cron` | timers that follow a cron expression |
//! | `metrics` | counters, gauges and histograms, through the `metrics` crate |
//!
//! The `docs` folder of the package has a guide, the exact guarantees and limits, and the pitfalls.

// The engine is the same with and without a store, and a store with and without the one database
// that processes share.
#![cfg_attr(not(feature = "store"), allow(unused_imports, unused_macros))]
#![cfg_attr(not(feature = "postgres"), allow(dead_code))]

// For the code that `#[transactor]` generates in unit tests.
#[cfg(test)]
extern crate self as transactors;

mod actor;
#[cfg(feature = "store")]
mod backend;
mod block;
mod error;
pub mod inspect;
mod mailbox;
mod methods;
mod patterns;
mod stm;
#[cfg(feature = "store")]
mod store;
mod table;
mod txn;
mod util;

pub use actor::{Options, Restart, Scheduled, Strategy, Supervisor, Transactor, registry, spawn};
pub use block::{
    Block, atomic, atomic_blocking, on_commit, or_else, restart, retry, try_atomic, try_or_else,
    wait_until, watch,
};
pub use error::{Detail, Error, Reason, Result, StoreErrorKind, TrySendError};
pub use mailbox::{
    Addr, DeadLetter, DeadLetters, Ended, Exit, Mailbox, Reply, WeakAddr, bounded, mailbox,
};
#[doc(hidden)]
pub use methods::plumbing as __private;
pub use methods::{Context, Methods, NamedTimer};
pub use patterns::{Barrier, TMap, TQueue, TSemaphore, Topic};
pub use stm::{TVar, WeakTVar, manual};
#[cfg(feature = "store")]
pub use store::{
    Feed, Outbox, SqlValue, Statement, Storable, Store, StoreBuilder, Stored, StoredLetter, admin,
    index, outbox,
};
#[cfg(feature = "macros")]
pub use transactors_macros::transactor;

/// What only this package's simulation may use. It changes without notice.
#[cfg(feature = "__faults")]
#[doc(hidden)]
pub mod __simulation {
    pub use crate::txn::coverage::Way;
    pub use crate::txn::tuning::Tuning;
}

/// The listings in the README and the docs run as tests.
#[cfg(doctest)]
mod listings {
    #[cfg(feature = "store")]
    #[doc = include_str!("../README.md")]
    struct Readme;
    #[doc = include_str!("../docs/collections.md")]
    struct Collections;
    #[cfg(all(feature = "store", feature = "cron"))]
    #[doc = include_str!("../docs/effects.md")]
    struct Effects;
    #[cfg(feature = "store")]
    #[doc = include_str!("../docs/guide.md")]
    struct Guide;
    #[doc = include_str!("../docs/inspecting.md")]
    struct Inspecting;
    #[doc = include_str!("../docs/methods.md")]
    struct Methods;
    #[cfg(feature = "store")]
    #[doc = include_str!("../docs/operating.md")]
    struct Operating;
    #[doc = include_str!("../docs/pitfalls.md")]
    struct Pitfalls;
    #[cfg(feature = "store")]
    #[doc = include_str!("../docs/querying.md")]
    struct Querying;
    #[cfg(feature = "store")]
    #[doc = include_str!("../docs/storing.md")]
    struct Storing;
    #[doc = include_str!("../docs/streams.md")]
    struct Streams;
}
