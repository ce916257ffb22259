//! The variable behind a timer's name, which says which setting is pending, if any.
//!
//! Setting, cancelling and firing are all blocks on that variable, so they have an order. The
//! variable lives while a setting is pending or an unfinished block has used it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use futures::future::AbortHandle;
use parking_lot::Mutex;

use super::request::When;
use crate::methods::Methods;
use crate::methods::mail::MailState;
use crate::util::timer::calendar;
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
    /// Its address identifies the setting.
    pending: Option<Arc<Pending>>,
    _guard: Arc<NameGuard<T>>,
}

/// What a setting's variable shares with its task.
struct Pending {
    when: When,
    /// Stops the task.
    abort: AbortHandle,
    /// When it fires next. The task sets it, so it is `None` until the setting has committed.
    due: Mutex<Option<SystemTime>>,
}

impl When {
    /// When a setting that commits now fires first.
    pub(super) fn first_due(&self) -> Option<SystemTime> {
        match self {
            Self::After(delay) | Self::Every(delay) => {
                Some(calendar::later(calendar::now(), *delay))
            }
            Self::At(time) => Some(calendar::interpret(*time)),
            Self::Cron(cron) => cron.next_after(calendar::now()).ok(),
        }
    }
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
    pub(super) async fn set(&self, abort: AbortHandle, when: When) -> TimerSetting<T> {
        let pending = Arc::new(Pending { when, abort, due: Mutex::default() });
        self.replace(Some(pending.clone())).await;
        TimerSetting { timer_var: self.clone(), pending }
    }

    pub(super) async fn is_pending(&self) -> bool {
        self.0.with(|state| state.pending.is_some()).await
    }

    pub(super) async fn due(&self) -> Option<SystemTime> {
        let pending = self.0.with(|state| state.pending.clone()).await?;
        let due = *pending.due.lock();
        due.or_else(|| pending.when.first_due())
    }

    /// Cancels the pending setting, and returns whether there was one. Must run in a block.
    pub(super) async fn cancel(&self) -> bool {
        let is_pending = self.is_pending().await;
        if is_pending {
            self.replace(None).await;
        }
        is_pending
    }

    /// Stores the new setting, and stops the old one's task on commit.
    async fn replace(&self, pending: Option<Arc<Pending>>) {
        let earlier = self.0.update(|state| std::mem::replace(&mut state.pending, pending)).await;
        if let Some(earlier) = earlier {
            on_commit(move || earlier.abort.abort());
        }
    }
}

/// One setting of a timer: what a single `after`, `at`, `every` or `cron` has set.
#[derive(Clone)]
pub(in crate::methods) struct TimerSetting<T: Methods> {
    timer_var: TimerVar<T>,
    pending: Arc<Pending>,
}

impl<T: Methods> TimerSetting<T> {
    pub(super) fn when(&self) -> &When {
        &self.pending.when
    }

    pub(super) fn due(&self) -> Option<SystemTime> {
        *self.pending.due.lock()
    }

    pub(super) fn set_due(&self, due: Option<SystemTime>) {
        *self.pending.due.lock() = due;
    }

    /// Returns whether this setting is still the pending one, and uses it up unless it repeats.
    pub(in crate::methods) async fn fire(&self) -> bool {
        let is_this = |pending: &Arc<Pending>| Arc::ptr_eq(pending, &self.pending);
        match self.when().repeats() {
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
