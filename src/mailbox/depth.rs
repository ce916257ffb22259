//! How many messages a mailbox holds.

use super::receiving::Mailbox;
use super::sending::Addr;

impl<M> Addr<M> {
    /// How many messages wait in the mailbox, pending ones included.
    ///
    /// It is a gauge, and part of no block: it may have changed by the time it is returned. A
    /// message that is being handled, or that an uncommitted block has received, does not count.
    pub fn len(&self) -> usize {
        self.shared.queue.lock().len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl<M> Mailbox<M> {
    /// How many messages wait, as [`Addr::len`] counts them.
    pub fn len(&self) -> usize {
        self.shared.queue.lock().len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}
