//! A stack whose clones share their items, so that keeping an old one for a rollback is free.

use std::sync::Arc;

pub(super) struct Stack<T>(Option<Arc<Link<T>>>);

struct Link<T> {
    item: Arc<T>,
    below: Stack<T>,
}

impl<T> Stack<T> {
    pub(super) fn push(&mut self, item: Arc<T>) {
        let below = std::mem::take(self);
        self.0 = Some(Arc::new(Link { item, below }));
    }

    pub(super) fn pop(&mut self) -> Option<Arc<T>> {
        let top = self.0.take()?;
        *self = top.below.clone();
        Some(top.item.clone())
    }

    /// Moves the items onto `other` one by one, which reverses their order.
    pub(super) fn pour_onto(mut self, mut other: Self) -> Self {
        while let Some(item) = self.pop() {
            other.push(item);
        }
        other
    }
}

impl<T> Default for Stack<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> Clone for Stack<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// The derived drop would recurse once for each item.
impl<T> Drop for Stack<T> {
    fn drop(&mut self) {
        while let Some(mut top) = self.0.take().and_then(Arc::into_inner) {
            self.0 = top.below.0.take();
        }
    }
}
