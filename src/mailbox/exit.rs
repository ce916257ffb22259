//! Why a transactor ended, and the future that waits for its end.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use crate::Error;
use crate::txn::context;
use crate::util::seq_map::SeqMap;
use crate::util::sync::{Arc, Mutex};

/// Why a transactor ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Exit {
    /// It finished by itself, was [stopped](crate::Addr::stop), or lost its last address.
    Normal,
    /// It was cut short: by [`kill`](crate::Addr::kill), by its supervisor, by the end of its
    /// runtime, or by the rollback of the block that spawned it.
    Killed,
    /// `act` or a hook returned this error, or [panicked](Error::Panicked).
    Failed(Error),
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Normal => f.write_str("ended normally"),
            Self::Killed => f.write_str("was killed"),
            Self::Failed(error) => write!(f, "failed: {error}"),
        }
    }
}

/// What to do when the transactor ends.
enum Watcher {
    Wake(Waker),
    Run(Box<dyn FnOnce() + Send>),
}

enum Stage {
    Alive { watchers: SeqMap<Watcher>, next_key: u64 },
    Ended(Exit),
}

/// Broadcasts one mailbox's exit. Allocated only if someone asks for the exit, or it is not normal.
pub(super) struct ExitSignal(Mutex<Stage>);

impl ExitSignal {
    /// A signal that has already completed if there is an `exit`.
    pub(super) fn new(exit: Option<Exit>) -> Arc<Self> {
        let alive = Stage::Alive { watchers: SeqMap::default(), next_key: 0 };
        Arc::new(Self(Mutex::new(exit.map_or(alive, Stage::Ended))))
    }

    /// Stores `exit` and notifies the watchers. Call this once, with no lock held.
    pub(super) fn complete(&self, exit: Exit) {
        let before = std::mem::replace(&mut *self.0.lock(), Stage::Ended(exit));
        let Stage::Alive { mut watchers, .. } = before else {
            return;
        };
        watchers.drain(|watcher| match watcher {
            Watcher::Wake(waker) => waker.wake(),
            Watcher::Run(action) => context::log_panics(action),
        });
    }
}

/// The future of [`Addr::ended`](crate::Addr::ended). It borrows nothing, and does not keep the
/// transactor alive. Dropping it loses nothing.
#[must_use = "futures do nothing unless they are awaited"]
pub struct Ended {
    exit_signal: Arc<ExitSignal>,
    /// This future's key among the watchers, once it has registered.
    key: Option<u64>,
}

impl Ended {
    pub(super) fn new(exit_signal: Arc<ExitSignal>) -> Self {
        Self { exit_signal, key: None }
    }

    /// Why the transactor ended, or `None` if it has not.
    #[must_use]
    pub fn exit(&self) -> Option<Exit> {
        match &*self.exit_signal.0.lock() {
            Stage::Alive { .. } => None,
            Stage::Ended(exit) => Some(exit.clone()),
        }
    }

    /// Runs `action`, outside any block, if the transactor ends later. Dropping or polling this
    /// future cancels the action.
    pub(crate) fn on_end(&mut self, action: impl FnOnce() + Send + 'static) {
        self.watch(Watcher::Run(Box::new(action)));
    }

    /// Registers `watcher` in place of any earlier one, or returns the exit if there is one.
    fn watch(&mut self, watcher: Watcher) -> Option<Exit> {
        let _replaced;
        let mut stage = self.exit_signal.0.lock();
        match (&mut *stage, self.key) {
            (Stage::Ended(exit), _) => return Some(exit.clone()),
            (Stage::Alive { watchers, next_key }, None) => {
                watchers.push(*self.key.insert(*next_key), watcher);
                *next_key += 1;
            }
            (Stage::Alive { watchers, .. }, Some(key)) => {
                _replaced = watchers.get_mut(key).map(|known| std::mem::replace(known, watcher));
            }
        }
        None
    }
}

impl Future for Ended {
    type Output = Exit;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Exit> {
        self.watch(Watcher::Wake(cx.waker().clone())).map_or(Poll::Pending, Poll::Ready)
    }
}

impl Clone for Ended {
    fn clone(&self) -> Self {
        Self::new(self.exit_signal.clone())
    }
}

impl Drop for Ended {
    fn drop(&mut self) {
        let _watcher = self.key.and_then(|key| match &mut *self.exit_signal.0.lock() {
            Stage::Alive { watchers, .. } => watchers.remove(key),
            Stage::Ended(_) => None,
        });
    }
}

impl fmt::Debug for Ended {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Ended").field(&self.exit()).finish()
    }
}
