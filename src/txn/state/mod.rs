//! What the engine knows of an attempt.
//!
//! These types refer to each other: a descriptor holds a log, a log lists variables and mailboxes,
//! these report through `Deferred`, and that holds the graph of descriptors. So they are defined
//! together here, and `commit` and `wait` add the methods that decide things.

mod abort;
mod calls;
pub(crate) mod context;
pub(crate) mod counters;
mod deferred;
mod descriptor;
mod graph;
mod links;
mod log;
pub(crate) mod logical_clock;
mod method;
mod notifiable;
pub(super) mod pool;
mod reads;
mod scheduling;
mod scope;
mod searches;
pub(super) mod store;
mod subject;
mod variable;

pub(super) use abort::LastAttempt;
pub use abort::RerunCause;
pub(crate) use abort::{AbortCause, Loss};
pub(super) use calls::ServerHold;
pub(crate) use calls::{CallId, CallState, Held};
pub(crate) use deferred::Deferred;
pub(super) use deferred::Rollbacks;
pub(super) use descriptor::{Abort, Parking};
pub(crate) use descriptor::{Phase, SpinHint, Txn, TxnId, WaitState};
pub(crate) use graph::{Dependency, Graph, Route};
pub(super) use graph::{Edge, EdgeId, NodeId, Preparation};
pub(super) use links::{Group, GroupLock, GroupWaiter};
pub(super) use log::{KEPT_ENTRIES, Mail};
pub(crate) use log::{Role, TxnKind, TxnLog};
pub use method::Method;
pub(crate) use notifiable::{Event, Notifiable};
pub(crate) use pool::Handles;
pub(crate) use reads::Read;
pub(crate) use scheduling::*;
pub(super) use scope::Position;
pub(crate) use scope::{Scope, ScopeId, Undo};
pub(super) use searches::{CycleSearch, Marks, Search, Step};
pub(crate) use store::{CommitSink, Prepared, Suspension};
pub(super) use store::{Member, StoreUse};
pub(crate) use subject::{Name, Subject};
pub(crate) use variable::{
    Commit, ManualReads, Neighbours, PreparedReads, Reader, Readiness, VarId, Variable, VersionId,
};
