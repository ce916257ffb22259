//! A transactor's handle, and how a running method borrows the state through it.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Weak};

use super::mail::MailState;
use super::teardown::Teardown;
use super::{Context, Methods};
use crate::TVar;
use crate::stm::{Draft, View};
use crate::util::timer::calendar;

/// A counted reference to a transactor.
// Behind `dyn`. Otherwise the compiler proves a handle `Send` by walking every state that this one
// refers to, and reaches its recursion limit after a few of them.
pub struct Handle<T: Methods>(Arc<dyn DynInner<T>>);

/// [`Inner`] as a trait object.
pub(super) trait DynInner<T>: Send + Sync {
    fn state(&self) -> &TVar<T>;
}

/// What the handles of a transactor share. Dropped with the last handle; if mail is left,
/// [`MailState`] makes a new one to handle it.
struct Inner<T: Methods> {
    state: TVar<T>,
    /// Declared last, so that it is dropped after the state.
    teardown: Teardown<T>,
}

impl<T: Methods> DynInner<T> for Inner<T> {
    fn state(&self) -> &TVar<T> {
        &self.state
    }
}

impl<T: Methods> Handle<T> {
    /// A new transactor.
    pub fn new(state: T) -> Self {
        Self::from_state(TVar::of_transactor(state))
    }

    /// The first handle to `state`, or the first since all others were dropped.
    pub(super) fn from_state(state: TVar<T>) -> Self {
        Self(Arc::new(Inner { state, teardown: Teardown::new() }))
    }

    pub(super) fn downgrade(&self) -> Weak<dyn DynInner<T>> {
        Arc::downgrade(&self.0)
    }

    pub(super) fn upgrade(inner: &Weak<dyn DynInner<T>>) -> Option<Self> {
        inner.upgrade().map(Self)
    }

    #[inline]
    pub(super) fn state(&self) -> &TVar<T> {
        self.0.state()
    }

    /// Identifies the transactor, also across a time without handles.
    #[inline]
    pub(super) fn address(&self) -> usize {
        self.state().address()
    }

    /// The context for a method that takes one.
    pub fn context(&self) -> Context<T>
    where
        T: Methods<__Home = Self>,
    {
        Context::new(T::__wrap_handle(self.clone()), |_| {
            calendar::note_seen();
            calendar::now()
        })
    }

    /// The transactor's mail and timers, made if it has none.
    pub(super) fn mail_state(&self) -> Arc<MailState<T>> {
        let state = self.state();
        state.attachment_or(|| MailState::new(state.clone(), self))
    }
}

impl<T: Methods> Drop for Inner<T> {
    fn drop(&mut self) {
        self.teardown.begin(&self.state);
        if let Some(mail_state) = self.state.attachment::<MailState<T>>() {
            mail_state.wake_if_no_handles();
        }
    }
}

impl<T: Methods> Clone for Handle<T> {
    #[inline]
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Methods> PartialEq for Handle<T> {
    fn eq(&self, other: &Self) -> bool {
        self.address() == other.address()
    }
}

impl<T: Methods> Hash for Handle<T> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.address().hash(hasher);
    }
}

/// Tells transactors apart, and needs no `T: Debug`.
impl<T: Methods> fmt::Debug for Handle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.address())
    }
}

// The rest is bounded by `Methods` alone, so a state that is not `Clone` gives only one error.
impl<T: Methods> Handle<T> {
    /// Borrows the state for a method that takes `&self`.
    #[inline]
    pub fn view(&self) -> impl Future<Output = View<T>> {
        self.state().view()
    }

    /// Borrows the state for a method that takes `&mut self`.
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
