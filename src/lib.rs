//! Atomic blocks over shared variables and actor messages, for tokio.

mod actor;
mod block;
mod budget;
mod error;
mod in_place;
pub mod inspect;
mod mailbox;
mod patterns;
mod seq_map;
mod stm;
mod sync;
mod timer;
mod txn;

pub use actor::{Options, Restart, Scheduled, Strategy, Supervisor, Transactor, registry, spawn};
pub use block::{
    Block, atomic, atomic_blocking, on_commit, or_else, restart, retry, try_atomic, wait_until,
};
pub use error::{Detail, Error, Reason, Result, TrySendError};
pub use mailbox::{
    Addr, DeadLetter, DeadLetters, Ended, Exit, Mailbox, Reply, WeakAddr, bounded, mailbox,
};
pub use patterns::{Barrier, TMap, TQueue, TSemaphore, Topic};
pub use stm::{TVar, WeakTVar, manual};

#[cfg(doctest)]
#[doc = include_str!("../docs/collections.md")]
struct CollectionsDoc;

#[cfg(doctest)]
#[doc = include_str!("../docs/guide.md")]
struct GuideDoc;

#[cfg(doctest)]
#[doc = include_str!("../docs/inspecting.md")]
struct InspectingDoc;

#[cfg(doctest)]
#[doc = include_str!("../docs/streams.md")]
struct StreamsDoc;

#[cfg(doctest)]
#[doc = include_str!("../docs/pitfalls.md")]
struct PitfallsDoc;
