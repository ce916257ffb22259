//! What an operation sets off, collected so that it happens in order and outside the locks.

use std::cell::Cell;
use std::mem::ManuallyDrop;

use super::{Graph, TxnLog, context, pool};
use crate::util::in_place::PushInPlace;
use crate::util::sync::{Arc, GlobalGuard};
use crate::util::wakers::Wakers;

/// A `DeferredWork` that has held more entries than this is not kept for reuse.
const KEPT_ENTRIES: usize = 256;

thread_local! {
    static SPARE_WORK: Cell<Option<Box<DeferredWork>>> = const { Cell::new(None) };
}

/// Work put off until locks are released. Holds the graph's lock from when that is first needed.
///
/// Dropping it rolls back the aborted transactions, commits the ready ones, unlocks the graph, drops
/// user values, and wakes tasks, in that order.
#[derive(Default)]
pub(crate) struct Deferred {
    work: ManuallyDrop<Option<Box<DeferredWork>>>,
    pub(crate) wakers: Wakers,
}

/// The logs of aborted transactions, on their way through the rollback.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "logs are handed around as boxes")]
pub(in crate::txn) struct Rollbacks {
    /// Logs to roll back.
    pub(in crate::txn) to_roll_back: Vec<Box<TxnLog>>,
    /// Logs that have been rolled back, and whose blocks have yet to be told.
    pub(in crate::txn) rolled_back: Vec<Box<TxnLog>>,
}

impl Rollbacks {
    fn is_empty(&self) -> bool {
        self.to_roll_back.is_empty() && self.rolled_back.is_empty()
    }
}

/// The part of a `Deferred` that most operations never need, boxed so that they pay one word for it.
#[derive(Default)]
struct DeferredWork {
    graph: Option<GlobalGuard<'static, Graph>>,
    rollbacks: Rollbacks,
    /// References given to `drop_later`.
    shared: Vec<Arc<dyn Send + Sync>>,
    /// Closures given to `later`.
    closures: Vec<Box<dyn FnOnce()>>,
}

impl Deferred {
    #[inline]
    pub(crate) fn new() -> Self {
        Self::default()
    }

    #[inline]
    fn work(&mut self) -> &mut DeferredWork {
        #[cold]
        fn spare() -> Box<DeferredWork> {
            SPARE_WORK.try_with(Cell::take).ok().flatten().unwrap_or_default()
        }
        self.work.get_or_insert_with(spare)
    }

    /// Locks the graph, unless it is locked already. No other lock may be held the first time.
    #[inline]
    pub(crate) fn graph(&mut self) -> &mut Graph {
        self.graph_and_rollbacks().0
    }

    #[inline]
    pub(in crate::txn) fn graph_and_rollbacks(&mut self) -> (&mut Graph, &mut Rollbacks) {
        let work = self.work();
        (work.graph.get_or_insert_with(super::graph::lock), &mut work.rollbacks)
    }

    #[inline]
    pub(in crate::txn) fn rollbacks(&mut self) -> &mut Rollbacks {
        &mut self.work().rollbacks
    }

    #[inline]
    pub(crate) fn graph_if_held(&mut self) -> Option<&mut Graph> {
        self.work.as_mut()?.graph.as_deref_mut()
    }

    #[inline]
    pub(crate) fn holds_graph(&self) -> bool {
        self.work.as_ref().is_some_and(|work| work.graph.is_some())
    }

    /// Drops what may be the last reference to a user's value, once no lock is held.
    pub(crate) fn drop_later(&mut self, shared: Arc<dyn Send + Sync>) {
        self.work().shared.push_in_place(shared);
    }

    /// Runs `closure`, which may run user code, once no lock is held.
    pub(crate) fn later(&mut self, closure: impl FnOnce() + 'static) {
        self.work().closures.push(Box::new(closure));
    }

    /// Drops a user's value, now if that is safe. The caller holds no lock but the graph's.
    #[inline]
    pub(crate) fn discard<T: 'static>(&mut self, value: T) {
        if !std::mem::needs_drop::<T>() {
            return;
        }
        if self.holds_graph() {
            self.later(move || drop(value));
        } else {
            context::log_panics(|| drop(value));
        }
    }

    /// Takes over the log of an aborted transaction.
    pub(in crate::txn) fn roll_back_later(&mut self, log: Box<TxnLog>) {
        self.work().rollbacks.to_roll_back.push(log);
    }

    #[inline(never)]
    fn finish(&mut self) {
        if self.holds_graph() || !self.rollbacks().is_empty() {
            self.settle();
        }
        let Some(mut work) = self.work.take() else {
            return;
        };
        let DeferredWork { graph, rollbacks, shared, closures } = &mut *work;
        *graph = None;
        let entries = closures.len() + shared.len() + rollbacks.rolled_back.len();
        if !closures.is_empty() {
            closures.drain(..).for_each(context::log_panics);
        }
        while !shared.is_empty() {
            context::log_panics(|| while shared.pop().is_some() {});
        }
        while let Some(log) = rollbacks.rolled_back.pop() {
            context::log_panics(|| pool::recycle(log));
        }
        if entries <= KEPT_ENTRIES {
            // A thread that is already exiting keeps nothing.
            let _ = SPARE_WORK.try_with(|spare| spare.set(Some(work)));
        }
    }
}

impl Drop for Deferred {
    #[inline(always)]
    fn drop(&mut self) {
        if self.work.is_some() {
            self.finish();
        }
    }
}
