//! The engine: transactions, what they depend on, and how they commit or abort.
//!
//! It knows variables and mailboxes only through the traits in [`notifiable`] and [`wait`].
//!
//! # Who may touch what
//!
//! 1. Each attempt at a block has a [`Txn`], the descriptor that others see, and a [`Log`] of what
//!    it has done. The descriptor's [`Phase`] is the truth: a write or message counts as committed
//!    or undone from the instant the phase says so, however long the tidying takes.
//! 2. One thread at a time holds the log. The block's own task holds it while it polls the block,
//!    and a server while it polls a handler for that block. Otherwise it lies in the descriptor.
//! 3. Anyone may abort a transaction that has not begun to commit. If the log lies in the
//!    descriptor, the aborter rolls it back. If not, its holder does, on handing it in.
//! 4. A transaction enters the dependency [`Graph`] when it first depends on another, or another on
//!    it. From then on it ends, commits and aborts only under the graph's lock. The rest, and that
//!    is every block that meets no uncommitted block, take no global lock.
//! 5. A commit first announces itself in the phase, then validates its reads, then passes its
//!    commit point. A read is stale as soon as a later writer has announced itself, so of two
//!    commits that overwrite each other's reads at least one notices.
//!
//! # Lock order
//!
//! The dependency graph, then the conflict graph of manual transactions, then one variable,
//! mailbox, barrier or turn, then one reply or descriptor. All but the first two are spin locks.
//!
//! Wakers, closures and `Drop` code run under none of them: [`Effects`] collects them for later.
//! The one exception is `Clone`, for a message and for a small value without `Drop`.

mod alarm;
mod attempt;
mod calls;
mod career;
mod cascade;
mod cluster;
mod commit;
pub(crate) mod context;
pub(crate) mod counters;
pub(crate) mod deadlock;
mod descriptor;
mod effects;
mod follower;
mod graph;
mod linked;
mod log;
mod loss;
pub(crate) mod notifiable;
mod order;
mod park;
mod patience;
mod pool;
mod reads;
mod rollback;
mod scope;
mod spin;
mod subject;
mod survey;
pub(crate) mod time;
mod turn;
mod visit;
pub(crate) mod wait;
mod wakers;

pub(crate) use attempt::Attempt;
pub(crate) use calls::{CallId, CallState, Held};
pub(crate) use career::Career;
pub(crate) use descriptor::{Phase, Posture, Txn, TxnId};
pub(crate) use effects::Effects;
pub(crate) use graph::{Dependency, Graph, Route};
pub(crate) use log::{Kind, Log, Role};
pub use loss::RerunCause;
pub(crate) use loss::{Cause, Loss};
pub(crate) use order::confirm_source;
pub(crate) use patience::{Patience, Verdict};
pub(crate) use pool::Handles;
pub(crate) use reads::Read;
pub(crate) use rollback::Undo;
pub(crate) use scope::{Scope, ScopeId};
pub(crate) use spin::{Spin, Spun};
pub(crate) use subject::{Name, Subject};
pub(crate) use survey::{Sighting, survey};
pub(crate) use turn::TurnWait;
pub(crate) use visit::Visit;
pub(crate) use wakers::Wakers;
