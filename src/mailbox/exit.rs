//! Why a transactor ended, and those who wait to hear of it.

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

enum Watcher {
    Waiting(Waker),
    Acting(Box<dyn FnOnce() + Send>),
}

enum Stage {
    Alive { watchers: SeqMap<Watcher>, next_key: u64 },
    Ended(Exit),
}

/// The end of one mailbox. It is made only when someone asks for it, or the end is not normal.
pub(super) struct Fate(Mutex<Stage>);

impl Fate {
    pub(super) fn new(exit: Option<Exit>) -> Arc<Self> {
        let alive = Stage::Alive { watchers: SeqMap::default(), next_key: 0 };
        Arc::new(Self(Mutex::new(exit.map_or(alive, Stage::Ended))))
    }

    /// Call it once, with no lock held.
    pub(super) fn settle(&self, exit: Exit) {
        let before = std::mem::replace(&mut *self.0.lock(), Stage::Ended(exit));
        let Stage::Alive { mut watchers, .. } = before else {
            return;
        };
        watchers.drain(|watcher| match watcher {
            Watcher::Waiting(waker) => waker.wake(),
            Watcher::Acting(action) => context::quietly(action),
        });
    }
}

/// The future of [`Addr::ended`](crate::Addr::ended). It borrows nothing, and does not keep the
/// transactor alive. Dropping it loses nothing.
#[must_use = "futures do nothing unless they are awaited"]
pub struct Ended {
    fate: Arc<Fate>,
    /// Its place among the watchers.
    key: Option<u64>,
}

impl Ended {
    pub(super) fn new(fate: Arc<Fate>) -> Self {
        Self { fate, key: None }
    }

    /// Why the transactor ended, or `None` if it has not.
    #[must_use]
    pub fn exit(&self) -> Option<Exit> {
        match &*self.fate.0.lock() {
            Stage::Alive { .. } => None,
            Stage::Ended(exit) => Some(exit.clone()),
        }
    }

    /// Has a later end run `action`, outside any block, unless this is dropped or polled first.
    pub(crate) fn on_end(&mut self, action: impl FnOnce() + Send + 'static) {
        self.watch(Watcher::Acting(Box::new(action)));
    }

    fn watch(&mut self, watcher: Watcher) -> Option<Exit> {
        let _replaced;
        let mut stage = self.fate.0.lock();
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
        self.watch(Watcher::Waiting(cx.waker().clone())).map_or(Poll::Pending, Poll::Ready)
    }
}

impl Clone for Ended {
    fn clone(&self) -> Self {
        Self::new(self.fate.clone())
    }
}

impl Drop for Ended {
    fn drop(&mut self) {
        let _watcher = self.key.and_then(|key| match &mut *self.fate.0.lock() {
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
