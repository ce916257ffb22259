//! The engine: transactions, what they depend on, and how they commit, abort or wait.
//!
//! Each part imports only from those above it.
//!
//! | Part | Job |
//! | --- | --- |
//! | [`tuning`], [`coverage`] | the thresholds of scheduling, and a test build's record of its decisions |
//! | [`state`] | an attempt's descriptor and log, and the dependency graph |
//! | [`commit`] | **correctness**: validation, clusters, the commit point, aborts and rollbacks |
//! | [`wait`] | **scheduling**: who waits, who gives way, and for how long |
//! | [`attempt`], [`borrowed`] | a transaction as its own task drives it, and as a server does |
//!
//! The engine knows variables and mailboxes only as [`Variable`], [`Notifiable`] and [`Awaited`],
//! and a store only as a [`CommitSink`].
//!
//! # Who may touch what
//!
//! 1. Each attempt at a block has a [`Txn`], the descriptor that others see, and a [`TxnLog`] of what
//!    it has done. The descriptor's [`Phase`] is the truth: a write or message counts as committed
//!    or undone from the instant the phase says so, however long the cleanup takes.
//! 2. One thread at a time holds the log. The block's own task holds it while it polls the block,
//!    and a server while it polls a handler for that block. Otherwise the log is in the descriptor.
//! 3. Anyone may abort a transaction that has not begun to commit. If the log is in the descriptor,
//!    the aborter rolls it back. If not, the log's holder does so when it parks the log.
//! 4. A transaction enters the dependency [`Graph`] when it first depends on another, or another on
//!    it. From then on it ends, commits and aborts only under the graph's lock. A block that writes
//!    to a store, or reads a shared one, enters it when it ends. Any other that meets no
//!    uncommitted block takes no global lock.
//! 5. A commit first announces itself in the phase, then validates its reads, then passes its
//!    commit point. A read is stale as soon as a later writer has announced itself, so of two
//!    commits that overwrite each other's reads at least one notices.
//! 6. Scheduling can only delay an operation or abort a transaction. So any ticket, reservation,
//!    group lock or permit can be taken away without aborting its holder, and rules 1 to 5 and 7 can
//!    be checked without reading [`wait`] or the log's `scheduling`.
//! 7. A cluster that has changed a store is *prepared* between validation and its commit point. Its
//!    place in the serial order is fixed, any block may take its values, and only the store, or the
//!    abort of a cluster that it follows, can abort it.
//!
//! # Lock order
//!
//! The dependency graph, then the conflict graph of manual transactions, then one variable,
//! mailbox, barrier, group lock or throttle, then one reply or descriptor. All but the first two are
//! spin locks. A store's queue, cache and rows are locked after the dependency graph, never before.
//!
//! User code runs under none of them: [`Deferred`] collects wakers, closures and `Drop` code for
//! later. The one exception is `Clone` of a variable's value that is small and has no `Drop`.

mod attempt;
mod borrowed;
mod commit;
pub(crate) mod coverage;
mod state;
pub(crate) mod tuning;
mod wait;

pub(crate) use attempt::Attempt;
pub(crate) use borrowed::BorrowedTxn;
pub(crate) use commit::*;
pub(crate) use state::*;
pub use state::{Method, RerunCause};
pub(crate) use wait::*;
