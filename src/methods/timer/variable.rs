//! The variable behind a timer's name, which says which setting is pending, if any.
//!
//! Setting, cancelling and firing are all blocks on that variable, so they have an order. The
//! variable lives while a setting is pending or an unfinished block has used it.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::AbortHandle;
use parking_lot::Mutex;

use crate::methods::Methods;
use crate::methods::mail::MailState;
use crate::{TVar, WeakTVar, on_commit};

/// A transactor's timer variables, by name.
pub(in crate::methods) struct Timers<T: Methods>(
    Mutex<BTreeMap<Arc<str>, WeakTVar<TimerState<T>>>>,
);

impl<T: Methods> Default for Timers<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

/// The value of a timer's variable.
#[derive(Clone)]
struct TimerState<T: Methods> {
    /// Stops the task of the pending setting. Its address also identifies that setting.
    pending: Option<Arc<AbortHandle>>,
    _guard: Arc<NameGuard<T>>,
}

/// Removes a name from [`Timers`] when its variable is dropped.
struct NameGuard<T: Methods> {
    name: Arc<str>,
    mail_state: Arc<MailState<T>>,
}

impl<T: Methods> Drop for NameGuard<T> {
    fn drop(&mut self) {
        let mut names = self.mail_state.timers.0.lock();
        // The name may have a new variable already.
        if names.get(&self.name).is_some_and(WeakTVar::is_dead) {
            names.remove(&self.name);
        }
    }
}

/// A timer's variable.
#[derive(Clone)]
pub(super) struct TimerVar<T: Methods>(TVar<TimerState<T>>);

impl<T: Methods> TimerVar<T> {
    /// The variable of the timer called `name`, made if there is none.
    pub(super) fn named(name: &Arc<str>, mail_state: &Arc<MailState<T>>) -> Self {
        let mut names = mail_state.timers.0.lock();
        Self(names.get(name).and_then(WeakTVar::upgrade).unwrap_or_else(|| {
            let guard = Arc::new(NameGuard { name: name.clone(), mail_state: mail_state.clone() });
            let var =
                TVar::remade(TimerState { pending: None, _guard: guard }).named("a named timer");
            names.insert(name.clone(), var.downgrade());
            var
        }))
    }

    /// Replaces the pending setting with one whose task `abort` stops.
    pub(super) async fn set(&self, abort: AbortHandle, repeats: bool) -> TimerSetting<T> {
        let abort = Arc::new(abort);
        self.replace(Some(abort.clone())).await;
        TimerSetting { timer_var: self.clone(), abort, repeats }
    }

    /// Cancels the pending setting, and returns whether there was one. Must run in a block.
    pub(super) async fn cancel(&self) -> bool {
        let is_pending = self.0.with(|state| state.pending.is_some()).await;
        if is_pending {
            self.replace(None).await;
        }
        is_pending
    }

    /// Stores the new setting, and stops the old one's task on commit.
    async fn replace(&self, pending: Option<Arc<AbortHandle>>) {
        let earlier = self.0.update(|state| std::mem::replace(&mut state.pending, pending)).await;
        if let Some(abort) = earlier {
            on_commit(move || abort.abort());
        }
    }
}

/// One setting of a timer: what a single `after`, `at` or `every` has set.
#[derive(Clone)]
pub(in crate::methods) struct TimerSetting<T: Methods> {
    timer_var: TimerVar<T>,
    abort: Arc<AbortHandle>,
    repeats: bool,
}

impl<T: Methods> TimerSetting<T> {
    /// Returns whether this setting is still the pending one, and uses it up unless it repeats.
    pub(in crate::methods) async fn fire(&self) -> bool {
        let is_this = |pending: &Arc<AbortHandle>| Arc::ptr_eq(pending, &self.abort);
        match self.repeats {
            true => {
                self.timer_var.0.with(|state| state.pending.as_ref().is_some_and(is_this)).await
            }
            false => {
                self.timer_var
                    .0
                    .update(|state| state.pending.take_if(|p| is_this(p)).is_some())
                    .await
            }
        }
    }
}
