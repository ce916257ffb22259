//! A variable's value in a form that is cheap to take out from under the variable's lock.

use crate::txn::Deferred;
use crate::util::sync::Arc;

/// What a variable can hold.
pub(super) trait Data: Clone + Send + Sync + 'static {}

impl<T: Clone + Send + Sync + 'static> Data for T {}

/// A variable's value. Closures work on a copy, so they run under no lock. A given `T` uses only one
/// variant.
pub(super) enum Value<T> {
    /// Small, and without `Drop`.
    Inline(T),
    /// Any other type, copied on write.
    Shared(Arc<T>),
}

impl<T: Data> Clone for Value<T> {
    /// Written so that the compiler knows which variant comes out.
    #[inline(always)]
    fn clone(&self) -> Self {
        match self {
            Self::Shared(value) if !Self::IS_INLINE => Self::Shared(value.clone()),
            _ => Self::new(self.get().clone()),
        }
    }
}

impl<T: Data> Value<T> {
    const IS_INLINE: bool = !std::mem::needs_drop::<T>() && size_of::<T>() <= 64;

    #[inline]
    pub(super) fn new(value: T) -> Self {
        if Self::IS_INLINE { Self::Inline(value) } else { Self::Shared(Arc::new(value)) }
    }

    #[inline]
    pub(super) fn get(&self) -> &T {
        match self {
            Self::Inline(value) => value,
            Self::Shared(value) => value,
        }
    }

    /// Clones a shared value if the undo log or a reader still has it.
    #[inline]
    pub(super) fn get_mut(&mut self) -> &mut T {
        match self {
            Self::Inline(value) => value,
            Self::Shared(value) => Arc::make_mut(value),
        }
    }

    #[inline]
    pub(super) fn into_inner(self) -> T {
        match self {
            Self::Inline(value) => value,
            Self::Shared(value) => Arc::unwrap_or_clone(value),
        }
    }

    /// Drops the value once no lock is held, since its `Drop` is user code.
    #[inline(always)]
    pub(super) fn dispose(self, deferred: &mut Deferred) {
        match self {
            Self::Shared(value) if !Self::IS_INLINE => deferred.drop_later(value),
            // An inline value has no `Drop`.
            inline => std::mem::forget(inline),
        }
    }
}
