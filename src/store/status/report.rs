//! What [`Store::status`](crate::Store::status) gives.

use std::time::SystemTime;

/// What a store holds, and what waits in it.
///
/// Its parts are counted one after another, so they need not be of one instant.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The version of the format of its tables.
    pub format: u32,
    /// The types that have any state, by name.
    pub types: Vec<TypeStatus>,
    /// The indexes that are active, by type.
    pub indexes: Vec<IndexStatus>,
    /// The backlogs that are not empty, by kind and name. There are at most 1,000 of each kind.
    pub backlogs: Vec<Backlog>,
    /// The ten transactors whose mail has waited longest, and the ten whose timers have. Oldest first.
    pub recipients: Vec<Recipient>,
    /// The ten commonest errors of dead letters, and of jobs that are being tried again. Commonest first.
    pub errors: Vec<ErrorCount>,
}

/// One stored type.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TypeStatus {
    /// The name under which it is stored.
    pub name: String,
    /// How many have a state.
    pub transactors: u64,
}

/// One index of a type.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct IndexStatus {
    /// The name under which its type is stored.
    pub type_name: String,
    /// That of its method.
    pub name: String,
    /// How far its build has got.
    pub stage: IndexStage,
    /// The key of the last transactor that an unfinished build has listed.
    pub last_key: Option<String>,
}

/// How far the build of an index has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum IndexStage {
    /// Its queries wait.
    Building,
    /// It has met a duplicate, or a state that cannot be decoded. Its queries name that.
    Stuck,
    /// It is complete.
    Built,
}

/// Things of one kind that wait.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backlog {
    /// What waits.
    pub kind: BacklogKind,
    /// The type or outbox that it is for. It is empty for a request about dead letters.
    pub name: String,
    /// How many wait.
    pub size: u64,
    /// When the oldest began to wait.
    pub oldest: SystemTime,
}

/// What a [`Backlog`] consists of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum BacklogKind {
    /// Letters that have not been handled.
    Mail,
    /// Timers that are due, and have not been handled.
    Timers,
    /// Jobs that have not ended, whether or not they are due.
    Outbox,
    /// Mail and jobs that have failed for good.
    DeadLetters,
    /// Rows that other programs have inserted, and that are not mail yet.
    Inbox,
    /// Operators' requests that no service has taken.
    Requests,
}

impl BacklogKind {
    /// Its label in metrics, such as `dead_letters`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Mail => "mail",
            Self::Timers => "timers",
            Self::Outbox => "outbox",
            Self::DeadLetters => "dead_letters",
            Self::Inbox => "inbox",
            Self::Requests => "requests",
        }
    }
}

/// A transactor for which mail or timers wait.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recipient {
    /// Its share of the backlog of its type.
    pub backlog: Backlog,
    /// Its key.
    pub key: String,
    /// What has kept a service from handling them, if one has tried and failed.
    pub error: Option<String>,
}

/// One error, and how often it has happened.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ErrorCount {
    /// The dead letters or jobs that have it.
    pub backlog: Backlog,
    /// The method that has failed. It is empty for a job.
    pub method: String,
    /// The start of its text.
    pub error: String,
}
