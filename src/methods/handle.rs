//! What a generated handle wraps.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Weak};

use super::post::Post;
use super::teardown::Teardown;
use super::{Context, Methods};
use crate::TVar;

/// A counted reference to a transactor.
// Through `dyn`, or the compiler would prove it `Send` by walking every state that this one leads
// to, and reach its recursion limit after a few of them.
pub struct Handle<T: Methods>(Arc<dyn Anchored<T>>);

pub(super) trait Anchored<T>: Send + Sync {
    fn state(&self) -> &TVar<T>;
}

/// What the handles of a transactor share. Its post outlives it while there is mail, and makes
/// another for each letter.
struct Anchor<T: Methods> {
    state: TVar<T>,
    /// Last, so that it is dropped after the state.
    teardown: Teardown<T>,
}

impl<T: Methods> Anchored<T> for Anchor<T> {
    fn state(&self) -> &TVar<T> {
        &self.state
    }
}

impl<T: Methods> Handle<T> {
    /// A new transactor.
    pub fn new(state: T) -> Self {
        Self::anchor(TVar::of_transactor(state))
    }

    pub(super) fn anchor(state: TVar<T>) -> Self {
        Self(Arc::new(Anchor { state, teardown: Teardown::new() }))
    }

    pub(super) fn downgrade(&self) -> Weak<dyn Anchored<T>> {
        Arc::downgrade(&self.0)
    }

    pub(super) fn upgrade(anchor: &Weak<dyn Anchored<T>>) -> Option<Self> {
        anchor.upgrade().map(Self)
    }

    #[inline]
    pub(super) fn state(&self) -> &TVar<T> {
        self.0.state()
    }

    #[inline]
    pub(super) fn address(&self) -> usize {
        self.state().address()
    }

    /// For a method that asks for it.
    pub fn context(&self) -> Context<T>
    where
        T: Methods<__Home = Self>,
    {
        Context::new(T::__wrap_handle(self.clone()))
    }

    /// Its post, which is made if there is none.
    pub(super) fn post(&self) -> Arc<Post<T>> {
        let state = self.state();
        state.attachment_or(|| Post::new(state.clone(), self))
    }
}

impl<T: Methods> Drop for Anchor<T> {
    fn drop(&mut self) {
        self.teardown.begin(&self.state);
        if let Some(post) = self.state.attachment::<Post<T>>() {
            post.nudge();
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
