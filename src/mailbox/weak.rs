//! An address that does not keep its mailbox open.

use std::fmt;

use super::receiving::Mailbox;
use super::sending::Addr;
use super::state::{OpenState, Shared};
use crate::txn::Subject;
use crate::util::sync::{Acquire, Arc, Relaxed};

/// An address that does not keep its mailbox open, or its transactor alive. Use it where
/// transactors refer to each other in a cycle.
///
/// ```
/// let (addr, _mailbox) = transactors::mailbox::<u32>();
/// let weak = addr.downgrade();
/// assert_eq!(weak.upgrade(), Some(addr));
/// assert_eq!(weak.upgrade(), None, "the last `Addr` is gone");
/// ```
pub struct WeakAddr<M> {
    shared: Arc<Shared<M>>,
}

impl<M> WeakAddr<M> {
    /// The address, unless the mailbox has closed.
    #[must_use]
    pub fn upgrade(&self) -> Option<Addr<M>> {
        let another = |count| (count > 0).then_some(count + 1);
        self.shared.addrs.fetch_update(Acquire, Relaxed, another).ok()?;
        Some(Addr::from_counted(self.shared.clone())).filter(Addr::is_open)
    }

    pub(crate) fn subject(&self) -> Subject {
        self.shared.subject()
    }
}

impl<M> Addr<M> {
    /// An address of the same mailbox that does not keep it open.
    #[must_use]
    pub fn downgrade(&self) -> WeakAddr<M> {
        WeakAddr { shared: self.shared.clone() }
    }

    /// Whether the mailbox still accepts messages.
    pub(crate) fn is_open(&self) -> bool {
        self.shared.queue.lock().open_state == OpenState::Open
    }
}

impl<M> Mailbox<M> {
    /// An address of this mailbox, with which a transactor sets its own timers or stops itself.
    ///
    /// It does not reopen a mailbox that has closed. A transactor that stores it never loses its
    /// last address, so store a [`WeakAddr`].
    #[must_use]
    pub fn addr(&self) -> Addr<M> {
        self.shared.addrs.fetch_add(1, Relaxed);
        Addr::from_counted(self.shared.clone())
    }
}

impl<M> Clone for WeakAddr<M> {
    fn clone(&self) -> Self {
        Self { shared: self.shared.clone() }
    }
}

impl<M> fmt::Debug for WeakAddr<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "WeakAddr({})", self.subject())
    }
}
