//! The state as a running method has it.
//!
//! All here is bounded by [`Methods`] alone, so a state that is not `Clone` is blamed only once.

use super::Methods;
use super::handle::Handle;
use crate::stm::{Draft, View};

impl<T: Methods> Handle<T> {
    /// For a call that takes `&self`.
    #[inline]
    pub fn view(&self) -> impl Future<Output = View<T>> {
        self.state().view()
    }

    /// For a call that takes `&mut self`.
    #[inline]
    pub fn draft(&self) -> impl Future<Output = Draft<'_, T>> {
        self.state().draft()
    }
}

/// The method's `&self`.
#[inline]
pub fn read<T: Methods>(view: &View<T>) -> &T {
    view.get()
}

/// The method's `&mut self`.
#[inline]
pub fn edit<'a, T: Methods>(draft: &'a mut Draft<'_, T>) -> &'a mut T {
    draft.get_mut()
}

/// Completes the write if the method has succeeded. Otherwise the call's rollback ends it.
#[inline]
pub fn finish<T: Methods>(draft: Draft<'_, T>, has_succeeded: bool) {
    if has_succeeded {
        draft.store();
    }
}
