//! A handle that does not keep a variable alive.

use std::fmt;
use std::sync::Weak;

use super::TVar;
use super::var::Var;
use crate::util::sync::Arc;

/// A handle to a [`TVar`] that does not keep it alive, from [`TVar::downgrade`].
///
/// A variable lives while it has a `TVar`, and while any unfinished block has touched it, one that
/// waits in [`retry`](crate::retry) included. So a collection can make variables on demand, and be
/// rid of each as soon as no block depends on it.
///
/// If a variable is made again after it was freed, write to it once, outside any block, before a
/// block uses it. A block checks its earlier reads only on meeting a later write, so it could
/// otherwise see the fresh variable beside values from before the old one went.
///
/// ```
/// let count = transactors::TVar::new(1);
/// let weak = count.downgrade();
/// assert_eq!(weak.upgrade().map(|count| count.load()), Some(1));
/// drop(count);
/// assert!(weak.upgrade().is_none());
/// ```
pub struct WeakTVar<T> {
    var: Weak<Var<T>>,
}

impl<T> TVar<T> {
    /// A handle that does not keep the variable alive.
    pub fn downgrade(&self) -> WeakTVar<T> {
        WeakTVar { var: Arc::downgrade(&self.var) }
    }
}

impl<T> WeakTVar<T> {
    /// The variable, if it still lives. This is part of no block.
    pub fn upgrade(&self) -> Option<TVar<T>> {
        self.var.upgrade().map(|var| TVar { var })
    }

    pub(crate) fn is_dead(&self) -> bool {
        self.var.strong_count() == 0
    }
}

impl<T> Clone for WeakTVar<T> {
    fn clone(&self) -> Self {
        Self { var: self.var.clone() }
    }
}

impl<T> fmt::Debug for WeakTVar<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WeakTVar").finish_non_exhaustive()
    }
}
