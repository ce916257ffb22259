//! Whether a mailbox's transactor runs, and how it has ended.

use std::task::Waker;

use super::shared::Shared;
use crate::mailbox::cell::Message;
use crate::mailbox::exit::{Exit, Fate};
use crate::util::sync::{AcqRel, Acquire, Arc, AtomicU8};
use crate::util::wakers::Wakers;

#[derive(Clone, Copy)]
pub(in crate::mailbox) enum Flag {
    /// A transactor owns the mailbox, so an end that nobody explains is not a normal one.
    Owned = 1,
    Supervised = 1 << 1,
    /// The current run must give up at its next poll.
    Interrupted = 1 << 2,
    Killed = 1 << 3,
    /// Set under the queue's lock.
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

    /// Returns whether it was set already.
    pub(in crate::mailbox) fn set(&self, flag: Flag) -> bool {
        self.0.fetch_or(flag as u8, AcqRel) & flag as u8 != 0
    }

    pub(in crate::mailbox) fn clear(&self, flag: Flag) {
        self.0.fetch_and(!(flag as u8), AcqRel);
    }
}

/// The part that the queue's lock guards.
#[derive(Default)]
pub(in crate::mailbox) struct Life {
    /// Wakes the transactor wherever it waits.
    pub(in crate::mailbox) task: Option<Waker>,
    pub(in crate::mailbox) fate: Option<Arc<Fate>>,
}

impl<M: Message> Shared<M> {
    pub(in crate::mailbox) fn interrupt(&self, flag: Flag) {
        self.status.set(flag);
        let mut wakers = Wakers::default();
        wakers.extend(self.queue.lock().life.task.take());
    }

    /// What dropping the `Mailbox` does.
    pub(in crate::mailbox) fn end_unexplained(&self) {
        let is_killed = self.status.has_either(Flag::Owned, Flag::Killed);
        self.end(if is_killed { Exit::Killed } else { Exit::Normal });
    }

    /// Only the first call counts.
    pub(in crate::mailbox) fn end(&self, exit: Exit) {
        if self.status.has(Flag::Ended) {
            return;
        }
        self.abandon();
        let mut queue = self.queue.lock();
        if self.status.set(Flag::Ended) {
            return;
        }
        let _task = queue.life.task.take();
        match queue.life.fate.clone() {
            Some(fate) => {
                drop(queue);
                fate.settle(exit);
            }
            None if matches!(exit, Exit::Normal) => drop(queue),
            None => {
                queue.life.fate = Some(Fate::new(Some(exit)));
                drop(queue);
            }
        }
    }
}
