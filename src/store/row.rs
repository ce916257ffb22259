//! The variable that stands for one row of a store.
//!
//! It is loaded once, however many want it. If it turns out to be wrong it is retired, which aborts
//! all who have used it, and the next user loads another.

use std::any::Any;
use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures::FutureExt;
use futures::future::WeakShared;
use parking_lot::Mutex;

use crate::backend::Answer;
use crate::txn::{Effects, Txn, context};
use crate::{Result, TVar};

pub(super) struct Row<V> {
    stage: Mutex<Stage<V>>,
    is_recent: AtomicBool,
}

enum Stage<V> {
    Empty,
    /// Weak, so that a load is dropped with the last who waits for it.
    Loading(WeakShared<Answer<TVar<V>>>, Arc<()>),
    Loaded(TVar<V>),
}

impl<V: Clone + Send + Sync + 'static> Row<V> {
    pub(super) fn new() -> Self {
        Self { stage: Mutex::new(Stage::Empty), is_recent: AtomicBool::new(false) }
    }

    /// `load` must do nothing until its future is polled.
    pub(super) async fn variable(&self, load: impl Fn() -> Answer<TVar<V>>) -> Result<TVar<V>> {
        loop {
            let (loading, ticket) = {
                let mut stage = self.stage.lock();
                let begun = match &*stage {
                    Stage::Loaded(var) => return Ok(var.clone()),
                    Stage::Loading(loading, ticket) => loading.upgrade().zip(Some(ticket.clone())),
                    Stage::Empty => None,
                };
                begun.unwrap_or_else(|| {
                    let (loading, ticket) = (load().shared(), Arc::new(()));
                    let weak = loading.downgrade();
                    *stage = weak.map_or(Stage::Empty, |weak| Stage::Loading(weak, ticket.clone()));
                    (loading, ticket)
                })
            };
            let loaded = loading.await;
            let mut stage = self.stage.lock();
            // Otherwise another has put it in place, or it has been retired before that.
            if matches!(&*stage, Stage::Loading(_, current) if Arc::ptr_eq(current, &ticket)) {
                *stage = loaded.clone().map_or(Stage::Empty, Stage::Loaded);
            }
            drop(stage);
            loaded?;
        }
    }

    /// Retires `var`, unless that has happened. No block that has used it may be prepared.
    pub(super) fn discard(&self, var: &TVar<V>) {
        let mut stage = self.stage.lock();
        if matches!(&*stage, Stage::Loaded(current) if current.address() == var.address()) {
            *stage = Stage::Empty;
        }
        drop(stage);
        var.retire(&mut |_| (), &mut Effects::new());
    }
}

/// Call it after each access to a row's variable.
#[inline]
pub(super) async fn confirm<V: Clone + Send + Sync + 'static>(var: &TVar<V>) {
    if var.is_retired() {
        context::with(|log| log.map(|log| log.abort(&var.cause_of_retirement())));
        pending().await
    }
}

/// A row, without the type of its value.
pub(super) trait AnyRow: Any + Send + Sync {
    /// The caller aborts the prepared blocks that have used it.
    fn retire(&self, lost: &mut dyn FnMut(&Txn), fx: &mut Effects);

    fn note_use(&self);

    /// Whether no block has its variable, nor has asked for it since this was last called.
    fn has_been_idle(&self) -> bool;
}

impl<V: Clone + Send + Sync + 'static> AnyRow for Row<V> {
    fn retire(&self, lost: &mut dyn FnMut(&Txn), fx: &mut Effects) {
        let stage = std::mem::replace(&mut *self.stage.lock(), Stage::Empty);
        if let Stage::Loaded(var) = stage {
            var.retire(lost, fx);
            fx.drop_later(Arc::new(var));
        }
    }

    fn note_use(&self) {
        self.is_recent.store(true, Relaxed);
    }

    fn has_been_idle(&self) -> bool {
        !self.is_recent.swap(false, Relaxed)
            && !matches!(&*self.stage.lock(), Stage::Loaded(var) if var.is_in_use())
    }
}
