//! Dropping a long chain of transactors, each of which holds the next, without deep recursion.

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::mem::needs_drop;

use crate::TVar;
use crate::txn::context;

/// How many transactors may be dropped one inside the other. Deeper ones are left to the outermost
/// drop.
const MAX_DEPTH: u32 = 16;

thread_local! {
    /// How many states are being dropped on this thread.
    static DEPTH: Cell<u32> = const { Cell::new(0) };
    /// States that were too deep to drop.
    static DEFERRED: RefCell<Vec<Box<dyn Send>>> = const { RefCell::new(Vec::new()) };
}

/// Brackets the drop of a state: call `begin` before it, and drop this after it.
pub(super) struct Teardown<T>(PhantomData<fn(T)>);

impl<T: Send + Sync + 'static> Teardown<T> {
    pub(super) fn new() -> Self {
        Self(PhantomData)
    }

    /// Counts a level, and past the limit keeps `state` alive for the outermost drop.
    pub(super) fn begin(&self, state: &TVar<T>) {
        if needs_drop::<T>() && DEPTH.replace(DEPTH.get() + 1) >= MAX_DEPTH {
            // A thread that is already exiting has no list, and recurses.
            let _ =
                DEFERRED.try_with(|deferred| deferred.borrow_mut().push(Box::new(state.clone())));
        }
    }
}

impl<T> Drop for Teardown<T> {
    fn drop(&mut self) {
        if !needs_drop::<T>() {
            return;
        }
        let next = || DEFERRED.try_with(|deferred| deferred.borrow_mut().pop()).ok().flatten();
        while DEPTH.get() == 1
            && let Some(state) = next()
        {
            context::log_panics(|| drop(state));
        }
        DEPTH.set(DEPTH.get() - 1);
    }
}
