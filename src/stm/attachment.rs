//! A weak reference from a variable to a higher layer's object. It takes no memory while unused.

use std::any::Any;

use super::TVar;
use crate::util::sync::Arc;

impl<T: Clone + Send + Sync + 'static> TVar<T> {
    /// What is attached, if it still lives. A variable has one type of attachment.
    pub(crate) fn attachment<A: Any + Send + Sync>(&self) -> Option<Arc<A>> {
        let attached = self.var.lock().attachment()?;
        attached.downcast().ok()
    }

    /// The attachment, or else a new one from `make`, which runs under the lock and so is no user's
    /// code.
    pub(crate) fn attachment_or<A: Any + Send + Sync>(&self, make: impl FnOnce() -> A) -> Arc<A> {
        let mut state = self.var.lock();
        state.attachment().and_then(|attached| attached.downcast().ok()).unwrap_or_else(|| {
            let made = Arc::new(make());
            state.metadata().attachment = Some(Arc::downgrade(&made) as _);
            made
        })
    }

    /// Frees the memory that an attachment leaves behind when it is dropped.
    pub(crate) fn sweep_attachment(&self) {
        self.var.lock().metadata.take_if(|metadata| {
            metadata.attachment.take_if(|attached| attached.strong_count() == 0);
            metadata.is_blank()
        });
    }
}
