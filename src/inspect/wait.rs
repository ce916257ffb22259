//! What a block in a snapshot waits for, and the ids of the blocks in its way.

use std::fmt;

use crate::txn::{Name, Subject, WaitReason};

/// Tells a block from all others in the process. It stays the same when the block runs again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId(pub(super) u64);

impl fmt::Display for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{}", self.0)
    }
}

/// One thing that stands between a block and its commit. `Display` says it in words.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Wait {
    /// What the block needs.
    pub kind: WaitKind,
    /// The variable or mailbox concerned, if there is one.
    pub resource: Option<Resource>,
    /// The blocks in the way. Empty if no particular one is, as when any block could send.
    pub blockers: Vec<BlockId>,
}

/// What a block needs in order to get on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WaitKind {
    /// A variable that another block has written.
    Variable,
    /// A variable that another block has reserved.
    Claim,
    /// Its turn among linked blocks that kept losing to each other.
    Turn,
    /// A message.
    Message,
    /// Room in a bounded mailbox.
    Room,
    /// The end of the handler of its `ask` of a served mailbox.
    Handler,
    /// The answer to its `ask` of a mailbox that was not being served.
    Reply,
    /// The other parties of a barrier.
    Barrier,
    /// A change to a variable that it read before it called [`retry`](crate::retry).
    Change,
    /// The commit of blocks whose pending messages it has taken, or that it met at a barrier.
    Sender,
    /// The commit of a block whose write to a variable it has used or followed.
    Writer,
    /// Something that this library does not know of, such as a timer, I/O or a turn on a thread.
    Foreign,
    /// A permit to use a variable or server that, in a crowd, admits only a few blocks at a time.
    Throttle,
    /// A store, which has yet to write it or the blocks that it depends on.
    Store,
}

/// A variable, a mailbox or a transactor with methods. `Display` gives its name, or else the type
/// of its contents.
#[derive(Clone, Debug)]
pub struct Resource(Subject);

impl Resource {
    /// `None` for a subject that users cannot name.
    pub(super) fn of(subject: Subject) -> Option<Self> {
        (!matches!(subject, Subject::Barrier | Subject::Partner)).then_some(Self(subject))
    }

    /// The name that it was given, if any.
    pub fn name(&self) -> Option<&str> {
        let (Subject::Variable(name) | Subject::Transactor(name) | Subject::Mailbox(name)) =
            &self.0
        else {
            return None;
        };
        match name {
            Name::OfType(_) => None,
            Name::Static(name) => Some(name),
            Name::Shared(name) => Some(name),
        }
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Wait {
    pub(super) fn new(kind: WaitKind, subject: Subject, mut ids: Vec<u64>) -> Self {
        ids.sort_unstable();
        ids.dedup();
        let blockers = ids.into_iter().map(BlockId).collect();
        Self { kind, resource: Resource::of(subject), blockers }
    }
}

impl WaitKind {
    pub(super) fn of(reason: WaitReason) -> Self {
        match reason {
            WaitReason::Variable(_) => Self::Variable,
            WaitReason::Reserved => Self::Claim,
            WaitReason::Chain => Self::Writer,
            WaitReason::Throttle => Self::Throttle,
            WaitReason::GroupLock => Self::Turn,
            WaitReason::Message => Self::Message,
            WaitReason::Room => Self::Room,
            WaitReason::Handling(_) => Self::Handler,
            WaitReason::Reply(_) => Self::Reply,
            WaitReason::Barrier => Self::Barrier,
        }
    }
}

impl fmt::Display for Wait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.kind {
            WaitKind::Variable => "waits for",
            WaitKind::Claim => "waits for a block that has reserved",
            WaitKind::Turn => "waits for its turn",
            WaitKind::Throttle => "waits for a place among those who use",
            WaitKind::Message => "waits for a message in",
            WaitKind::Room => "waits for room in",
            WaitKind::Handler => "waits for the handler of",
            WaitKind::Reply => "waits for a reply from",
            WaitKind::Barrier => "waits at a barrier",
            WaitKind::Change => "waits in `retry` for a change to",
            WaitKind::Sender => "took a pending message",
            WaitKind::Writer => "follows an uncommitted write to",
            WaitKind::Store => "waits for the store",
            WaitKind::Foreign => "awaits a timer, I/O or other future",
        })?;
        self.resource.iter().try_for_each(|resource| write!(f, " {resource}"))
    }
}
