//! What an operation sets off, collected so that it happens in order and outside the locks.

use std::cell::Cell;
use std::mem::ManuallyDrop;

use super::{Graph, TxnLog, context, pool};
use crate::util::in_place::PushInPlace;
use crate::util::sync::{Arc, GlobalGuard};
use crate::util::wakers::Wakers;

/// A backlog that has held more than this is not kept for reuse.
const KEPT_ENTRIES: usize = 256;

thread_local! {
    static REUSED_BACKLOG: Cell<Option<Box<Backlog>>> = const { Cell::new(None) };
}

/// Holds the graph's lock from when it is first needed. When dropped, it rolls back whoever was
/// aborted, commits whoever became ready, unlocks, drops user values, and wakes, in that order.
#[derive(Default)]
pub(crate) struct Deferred {
    backlog: ManuallyDrop<Option<Box<Backlog>>>,
    pub(crate) wakers: Wakers,
}

/// What aborts leave for the caller to do.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "logs are handed around as boxes")]
pub(in crate::txn) struct Rollbacks {
    /// Logs to roll back.
    pub(in crate::txn) to_roll_back: Vec<Box<TxnLog>>,
    /// Logs that have been rolled back.
    pub(in crate::txn) rolled_back: Vec<Box<TxnLog>>,
}

impl Rollbacks {
    fn is_empty(&self) -> bool {
        self.to_roll_back.is_empty() && self.rolled_back.is_empty()
    }
}

#[derive(Default)]
struct Backlog {
    graph: Option<GlobalGuard<'static, Graph>>,
    rollbacks: Rollbacks,
    shared: Vec<Arc<dyn Send + Sync>>,
    chores: Vec<Box<dyn FnOnce()>>,
}

impl Deferred {
    #[inline]
    pub(crate) fn new() -> Self {
        Self::default()
    }

    #[inline]
    fn backlog(&mut self) -> &mut Backlog {
        #[cold]
        fn spare() -> Box<Backlog> {
            REUSED_BACKLOG.try_with(Cell::take).ok().flatten().unwrap_or_default()
        }
        self.backlog.get_or_insert_with(spare)
    }

    /// Locks the graph, unless it is locked already. No other lock may be held the first time.
    #[inline]
    pub(crate) fn graph(&mut self) -> &mut Graph {
        self.graph_and_rollbacks().0
    }

    #[inline]
    pub(in crate::txn) fn graph_and_rollbacks(&mut self) -> (&mut Graph, &mut Rollbacks) {
        let backlog = self.backlog();
        (backlog.graph.get_or_insert_with(super::graph::lock), &mut backlog.rollbacks)
    }

    #[inline]
    pub(in crate::txn) fn rollbacks(&mut self) -> &mut Rollbacks {
        &mut self.backlog().rollbacks
    }

    #[inline]
    pub(crate) fn graph_if_held(&mut self) -> Option<&mut Graph> {
        self.backlog.as_mut()?.graph.as_deref_mut()
    }

    #[inline]
    pub(crate) fn holds_graph(&self) -> bool {
        self.backlog.as_ref().is_some_and(|backlog| backlog.graph.is_some())
    }

    /// Drops what may be the last reference to a user's value, once no lock is held.
    pub(crate) fn drop_later(&mut self, shared: Arc<dyn Send + Sync>) {
        self.backlog().shared.push_in_place(shared);
    }

    /// Runs `chore`, which may run user code, once no lock is held.
    pub(crate) fn later(&mut self, chore: impl FnOnce() + 'static) {
        self.backlog().chores.push(Box::new(chore));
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
            context::quietly(|| drop(value));
        }
    }

    pub(in crate::txn) fn roll_back_later(&mut self, log: Box<TxnLog>) {
        self.backlog().rollbacks.to_roll_back.push(log);
    }

    #[inline(never)]
    fn finish(&mut self) {
        if self.holds_graph() || !self.rollbacks().is_empty() {
            self.settle();
        }
        let Some(mut backlog) = self.backlog.take() else {
            return;
        };
        let Backlog { graph, rollbacks, shared, chores } = &mut *backlog;
        *graph = None;
        let entries = chores.len() + shared.len() + rollbacks.rolled_back.len();
        if !chores.is_empty() {
            chores.drain(..).for_each(context::quietly);
        }
        while !shared.is_empty() {
            context::quietly(|| while shared.pop().is_some() {});
        }
        while let Some(log) = rollbacks.rolled_back.pop() {
            context::quietly(|| pool::recycle(log));
        }
        if entries <= KEPT_ENTRIES {
            // A thread that is already exiting keeps nothing.
            let _ = REUSED_BACKLOG.try_with(|spare| spare.set(Some(backlog)));
        }
    }
}

impl Drop for Deferred {
    #[inline(always)]
    fn drop(&mut self) {
        if self.backlog.is_some() {
            self.finish();
        }
    }
}
