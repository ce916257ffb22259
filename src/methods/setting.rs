//! The variable behind a timer's name, which says whether a setting is pending, and which.
//!
//! Setting, cancelling and firing are all blocks on that variable, so they have an order. It lives
//! while a setting is pending or an unfinished block has used it.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::AbortHandle;
use parking_lot::Mutex;

use super::Methods;
use super::post::Post;
use crate::{TVar, WeakTVar, on_commit};

/// The names in use.
pub(super) struct Timers<T: Methods>(Mutex<BTreeMap<Arc<str>, WeakTVar<Slot<T>>>>);

impl<T: Methods> Default for Timers<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

#[derive(Clone)]
struct Slot<T: Methods> {
    /// Stops the countdown of the pending setting.
    pending: Option<Arc<AbortHandle>>,
    _entry: Arc<Entry<T>>,
}

/// Lives as long as a name's variable, and then takes the name out of the table.
struct Entry<T: Methods> {
    name: Arc<str>,
    post: Arc<Post<T>>,
}

impl<T: Methods> Drop for Entry<T> {
    fn drop(&mut self) {
        let mut names = self.post.timers.0.lock();
        // The name may have a new variable already.
        if names.get(&self.name).is_some_and(WeakTVar::is_dead) {
            names.remove(&self.name);
        }
    }
}

/// A timer's variable.
#[derive(Clone)]
pub(super) struct Dial<T: Methods>(TVar<Slot<T>>);

impl<T: Methods> Dial<T> {
    pub(super) fn named(name: &Arc<str>, post: &Arc<Post<T>>) -> Self {
        let mut names = post.timers.0.lock();
        Self(names.get(name).and_then(WeakTVar::upgrade).unwrap_or_else(|| {
            let entry = Arc::new(Entry { name: name.clone(), post: post.clone() });
            let var = TVar::remade(Slot { pending: None, _entry: entry }).named("a named timer");
            names.insert(name.clone(), var.downgrade());
            var
        }))
    }

    /// Replaces the pending setting with one that `countdown` stops.
    pub(super) async fn set(&self, countdown: AbortHandle, repeats: bool) -> Setting<T> {
        let countdown = Arc::new(countdown);
        self.replace(Some(countdown.clone())).await;
        Setting { dial: self.clone(), countdown, repeats }
    }

    /// Returns whether a setting was pending. It needs a block.
    pub(super) async fn cancel(&self) -> bool {
        let is_pending = self.0.with(|slot| slot.pending.is_some()).await;
        if is_pending {
            self.replace(None).await;
        }
        is_pending
    }

    async fn replace(&self, pending: Option<Arc<AbortHandle>>) {
        let earlier = self.0.update(|slot| std::mem::replace(&mut slot.pending, pending)).await;
        if let Some(countdown) = earlier {
            on_commit(move || countdown.abort());
        }
    }
}

/// One setting of a timer.
#[derive(Clone)]
pub(super) struct Setting<T: Methods> {
    dial: Dial<T>,
    countdown: Arc<AbortHandle>,
    repeats: bool,
}

impl<T: Methods> Setting<T> {
    /// Returns whether it is still pending, and uses it up unless it repeats.
    pub(super) async fn fire(&self) -> bool {
        let is_it = |pending: &Arc<AbortHandle>| Arc::ptr_eq(pending, &self.countdown);
        match self.repeats {
            true => self.dial.0.with(|slot| slot.pending.as_ref().is_some_and(is_it)).await,
            false => self.dial.0.update(|slot| slot.pending.take_if(|p| is_it(p)).is_some()).await,
        }
    }
}
