//! A variable's value lent out across `await`s, for a method to run on.

use std::future::poll_fn;

use super::TVar;
use super::access::{Access, Grant, Intent};
use super::value::Value;
use super::var::Var;
use crate::txn::VersionId;

/// A value that the current block has read.
#[expect(missing_debug_implementations, reason = "only generated code sees it")]
pub struct View<T>(Value<T>);

/// The value of a write that the current block has begun. Until the draft is stored, the block must
/// leave the variable alone. If it never is, the scope that began the write must be rolled back.
#[expect(missing_debug_implementations, reason = "only generated code sees it")]
pub struct Draft<'a, T> {
    var: &'a Var<T>,
    version_id: VersionId,
    value: Value<T>,
}

impl<T: Clone + Send + Sync + 'static> TVar<T> {
    /// Reads the variable, without cloning a large value.
    #[inline]
    pub(crate) async fn view(&self) -> View<T> {
        if let Some(value) = self.var.try_read() {
            return View(value);
        }
        View(self.read().await)
    }

    /// Begins a write. Must be called in a block.
    #[inline]
    pub(crate) async fn draft(&self) -> Draft<'_, T> {
        if let Some((version_id, value)) = self.var.try_lease() {
            return Draft { var: &self.var, version_id, value };
        }
        let mut access = Access::new(&self.var, Intent::Update);
        let (Grant::Lease(version_id, value, _), None) = poll_fn(|cx| access.poll(cx)).await else {
            unreachable!("an update in a block is granted a lease");
        };
        Draft { var: &self.var, version_id, value }
    }
}

impl<T: Clone + Send + Sync + 'static> View<T> {
    #[inline]
    pub(crate) fn get(&self) -> &T {
        self.0.get()
    }
}

impl<T: Clone + Send + Sync + 'static> Draft<'_, T> {
    #[inline]
    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }

    /// Completes the write.
    #[inline]
    pub(crate) fn store(self) {
        self.var.store(self.version_id, Some(self.value));
    }
}
