//! What the engine knows of an attempt.
//!
//! A descriptor holds a log, a log lists variables and mailboxes, these report through `Deferred`,
//! and that holds the graph of descriptors. So those types are defined together here, and the
//! parts that build on this one add their methods.

mod alarm;
mod calls;
pub(crate) mod context;
pub(crate) mod counters;
mod descriptor;
mod effects;
mod graph;
mod history;
pub(super) mod journal;
mod linked;
mod log;
pub(crate) mod logical_clock;
mod loss;
mod method;
mod notifiable;
pub(super) mod pool;
mod reads;
mod scope;
mod searches;
mod subject;
mod throttle;
mod variable;
mod waits;

pub(super) use calls::ServerHold;
pub(crate) use calls::{CallId, CallState, Held};
pub(super) use descriptor::{Abort, Pace, Parking};
pub(crate) use descriptor::{Phase, Txn, TxnId, WaitState};
pub(crate) use effects::Deferred;
pub(super) use effects::Rollbacks;
pub(crate) use graph::{Dependency, Graph, Route};
pub(super) use graph::{Edge, EdgeId, NodeId, Preparation};
pub(crate) use history::RerunState;
pub(crate) use journal::{CommitSink, Prepared, Suspension};
pub(super) use journal::{Member, StoreUse};
pub(super) use linked::{Group, Queuer, Turn};
pub(super) use log::{KEPT_ENTRIES, Mail};
pub(crate) use log::{Role, TxnKind, TxnLog, note_progress, poll_gate};
pub(super) use loss::LastAttempt;
pub use loss::RerunCause;
pub(crate) use loss::{AbortCause, Loss};
pub use method::Method;
pub(crate) use notifiable::{Event, Notifiable};
pub(crate) use pool::Handles;
pub(super) use reads::Finding;
pub(crate) use reads::Read;
pub(super) use scope::Position;
pub(crate) use scope::{Scope, ScopeId, Undo};
pub(super) use searches::{Marks, Search, Step, Trail};
pub(crate) use subject::{Name, Subject};
pub(super) use throttle::Round;
pub(crate) use throttle::{Throttle, Throttled};
pub(crate) use variable::{
    Commit, HolderEvent, Neighbours, Reader, Readiness, Release, Ticket, Use, VarId, Variable,
    VersionId,
};
pub(crate) use waits::{Awaited, Blocker, Obstacle, Until, WaitReason, Waiting};
pub(super) use waits::{Review, Suspect, Wait, WaitKind};
