//! What an operation sets off, collected so that it happens in order and outside the locks.

use std::task::Waker;

use smallvec::SmallVec;

use super::descriptor::Abort;
use super::graph::{self, Fallout};
use super::{Cause, Graph, Log, Txn, cluster, context, pool};
use crate::sync::{Arc, MutexGuard};

/// Wakers that are woken when this is dropped. Declare it before the lock guard.
#[derive(Default)]
pub(crate) struct Wakers {
    first: Option<Waker>,
    rest: Vec<Waker>,
}

impl Wakers {
    #[inline]
    pub(crate) fn push(&mut self, waker: Waker) {
        match self.first {
            None => self.first = Some(waker),
            Some(_) => self.rest.push(waker),
        }
    }

    #[inline]
    pub(crate) fn extend(&mut self, wakers: impl IntoIterator<Item = Waker>) {
        wakers.into_iter().for_each(|waker| self.push(waker));
    }
}

impl Drop for Wakers {
    #[inline]
    fn drop(&mut self) {
        if let Some(first) = self.first.take() {
            first.wake();
            self.rest.drain(..).for_each(Waker::wake);
        }
    }
}

/// Holds the graph's lock from when it is first needed. When dropped, it rolls back whoever was
/// aborted, commits whoever became ready, unlocks, drops user values, and wakes, in that order.
#[derive(Default)]
pub(crate) struct Effects {
    graph: Option<MutexGuard<'static, Graph>>,
    pub(super) fallout: Fallout,
    shared: SmallVec<[Arc<dyn Send + Sync>; 2]>,
    chores: Vec<Box<dyn FnOnce()>>,
    pub(crate) wakers: Wakers,
}

impl Effects {
    #[inline]
    pub(crate) fn new() -> Self {
        Self::default()
    }

    /// Locks the graph, unless it is locked already. No other lock may be held the first time.
    pub(crate) fn graph(&mut self) -> &mut Graph {
        self.graph.get_or_insert_with(graph::lock)
    }

    pub(super) fn graph_and_fallout(&mut self) -> (&mut Graph, &mut Fallout) {
        (self.graph.get_or_insert_with(graph::lock), &mut self.fallout)
    }

    #[inline]
    pub(crate) fn holds_graph(&self) -> bool {
        self.graph.is_some()
    }

    /// Aborts `txn` and all that depend on it, unless it is too late. May lock the graph.
    pub(crate) fn abort(&mut self, txn: &Arc<Txn>, cause: &Cause) -> bool {
        if !self.holds_graph() {
            match txn.try_abort(cause, false) {
                Abort::Done(log) => {
                    self.fallout.doomed.extend(log);
                    return true;
                }
                Abort::TooLate => return false,
                Abort::NeedsGraph => {}
            }
        }
        let (graph, fallout) = self.graph_and_fallout();
        graph.abort(txn, cause, fallout)
    }

    /// Drops what may be the last reference to a user's value, once no lock is held.
    pub(crate) fn drop_later(&mut self, shared: Arc<dyn Send + Sync>) {
        self.shared.push(shared);
    }

    /// Runs `chore`, which may run user code, once no lock is held.
    pub(crate) fn later(&mut self, chore: impl FnOnce() + 'static) {
        self.chores.push(Box::new(chore));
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

    pub(super) fn doom(&mut self, log: Box<Log>) {
        self.fallout.doomed.push(log);
    }

    /// Rolls back those who have been aborted so far, and whoever that aborts in turn.
    pub(super) fn roll_back_doomed(&mut self) {
        while !self.fallout.doomed.is_empty() {
            for mut log in std::mem::take(&mut self.fallout.doomed) {
                log.roll_back_all(self);
                self.fallout.spent.push(log);
            }
        }
    }

    /// Also commits those who have become ready.
    pub(super) fn advance(&mut self) {
        loop {
            self.roll_back_doomed();
            match self.graph.as_mut().and_then(|graph| graph.next_ready()) {
                Some(node) => cluster::try_commit(node, self),
                None => return,
            }
        }
    }

    #[cold]
    fn finish(&mut self) {
        self.advance();
        // Only now, so that no block runs again before the whole cascade is over.
        for log in &mut self.fallout.spent {
            log.report_loss(&mut self.wakers);
        }
        self.graph = None;
        for chore in self.chores.drain(..) {
            context::quietly(chore);
        }
        for shared in self.shared.drain(..) {
            context::quietly(|| drop(shared));
        }
        for log in self.fallout.spent.drain(..) {
            context::quietly(|| pool::recycle(log));
        }
    }
}

impl Drop for Effects {
    #[inline]
    fn drop(&mut self) {
        let quiet = self.graph.is_none()
            && self.fallout.doomed.is_empty()
            && self.fallout.spent.is_empty()
            && self.shared.is_empty()
            && self.chores.is_empty();
        if !quiet {
            self.finish();
        }
    }
}
