//! The flags and wakers by which a mailbox's transactor is interrupted, and its end announced.

use std::task::Waker;

use crate::mailbox::exit::ExitSignal;
use crate::util::sync::{AcqRel, Acquire, Arc, AtomicU8};

/// One bit of a [`Status`].
#[derive(Clone, Copy)]
pub(in crate::mailbox) enum Flag {
    /// A transactor owns the mailbox, so dropping it without an exit counts as a kill.
    Owned = 1,
    /// A supervisor restarts the transactor, so poison messages are tracked.
    Supervised = 1 << 1,
    /// The current run must end at its next poll. Another may follow.
    Interrupted = 1 << 2,
    /// The current run must end, and none follows.
    Killed = 1 << 3,
    /// The transactor has ended for good. Set under the queue's lock.
    Ended = 1 << 4,
}

/// The flags, which a running transactor reads without a lock.
pub(in crate::mailbox) struct Status(AtomicU8);

impl Status {
    pub(super) fn new() -> Self {
        Self(AtomicU8::new(0))
    }

    #[inline]
    pub(in crate::mailbox) fn has(&self, flag: Flag) -> bool {
        self.has_either(flag, flag)
    }

    #[inline]
    pub(in crate::mailbox) fn has_either(&self, one: Flag, other: Flag) -> bool {
        self.0.load(Acquire) & (one as u8 | other as u8) != 0
    }

    /// Sets `flag`, and returns whether it was set already.
    pub(in crate::mailbox) fn set(&self, flag: Flag) -> bool {
        self.0.fetch_or(flag as u8, AcqRel) & flag as u8 != 0
    }

    pub(in crate::mailbox) fn clear(&self, flag: Flag) {
        self.0.fetch_and(!(flag as u8), AcqRel);
    }
}

/// The part of the lifecycle that the queue's lock guards.
#[derive(Default)]
pub(in crate::mailbox) struct Lifecycle {
    /// The transactor's task, which an interruption wakes wherever it waits.
    pub(in crate::mailbox) task: Option<Waker>,
    /// Absent until someone asks for the exit, or it is not normal.
    pub(in crate::mailbox) exit_signal: Option<Arc<ExitSignal>>,
}
