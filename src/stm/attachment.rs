//! Finding something from a variable, at no cost in memory while there is nothing to find.

use std::any::Any;

use super::TVar;
use crate::util::sync::Arc;

impl<T: Clone + Send + Sync + 'static> TVar<T> {
    /// What is attached, if it still lives. A variable has one type of attachment.
    pub(crate) fn attachment<A: Any + Send + Sync>(&self) -> Option<Arc<A>> {
        let attached = self.var.lock().attachment()?;
        attached.downcast().ok()
    }

    /// The same, but attaches what `make` gives if there is nothing. That must run no user code.
    pub(crate) fn attachment_or<A: Any + Send + Sync>(&self, make: impl FnOnce() -> A) -> Arc<A> {
        let mut state = self.var.lock();
        state.attachment().and_then(|attached| attached.downcast().ok()).unwrap_or_else(|| {
            let made = Arc::new(make());
            state.notes().attachment = Some(Arc::downgrade(&made) as _);
            made
        })
    }

    /// Frees the memory that an attachment leaves behind when it is dropped.
    pub(crate) fn sweep_attachment(&self) {
        self.var.lock().notes.take_if(|notes| {
            notes.attachment.take_if(|attached| attached.strong_count() == 0);
            notes.is_blank()
        });
    }
}
