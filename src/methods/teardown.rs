//! Dropping a long chain of transactors, each of which holds the next, without deep recursion.

use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::mem::needs_drop;

use crate::TVar;
use crate::txn::context;

/// So many transactors are dropped one inside the other. The rest are left to the outermost.
const MAX_DEPTH: u32 = 16;

thread_local! {
    static DEPTH: Cell<u32> = const { Cell::new(0) };
    static PUT_OFF: RefCell<Vec<Box<dyn Send>>> = const { RefCell::new(Vec::new()) };
}

/// Brackets the drop of a state: call `begin` before it, and drop this after it.
pub(super) struct Teardown<T>(PhantomData<fn(T)>);

impl<T: Send + Sync + 'static> Teardown<T> {
    pub(super) fn new() -> Self {
        Self(PhantomData)
    }

    pub(super) fn begin(&self, state: &TVar<T>) {
        if needs_drop::<T>() && DEPTH.replace(DEPTH.get() + 1) >= MAX_DEPTH {
            // A thread that is already exiting recurses.
            let _ = PUT_OFF.try_with(|put_off| put_off.borrow_mut().push(Box::new(state.clone())));
        }
    }
}

impl<T> Drop for Teardown<T> {
    fn drop(&mut self) {
        if !needs_drop::<T>() {
            return;
        }
        let next = || PUT_OFF.try_with(|put_off| put_off.borrow_mut().pop()).ok().flatten();
        while DEPTH.get() == 1
            && let Some(state) = next()
        {
            context::quietly(|| drop(state));
        }
        DEPTH.set(DEPTH.get() - 1);
    }
}
