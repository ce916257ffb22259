//! A handle that does not keep its variable alive.

use std::sync::Weak;

use super::TVar;
use super::var::Var;
use crate::sync::Arc;

/// The variable lives while there is a `TVar` of it, or an unfinished block has used it.
pub(crate) struct WeakVar<T>(Weak<Var<T>>);

impl<T> WeakVar<T> {
    pub(crate) fn new(var: &TVar<T>) -> Self {
        Self(Arc::downgrade(&var.var))
    }

    pub(crate) fn upgrade(&self) -> Option<TVar<T>> {
        self.0.upgrade().map(|var| TVar { var })
    }

    pub(crate) fn is_dead(&self) -> bool {
        self.0.strong_count() == 0
    }
}
