//! The tentative values of a variable, oldest first.

use std::ops::{Deref, DerefMut};

use super::chain::Replay;
use super::value::{Data, Value};
use crate::in_place::PushInPlace;
use crate::sync::Arc;
use crate::txn::notifiable::Rank;
use crate::txn::{Effects, Log, ScopeId, Txn};

/// A chain that has drained gives up any capacity beyond this.
const KEPT_VERSIONS: usize = 32;

/// What one scope of one transaction has written.
pub(super) struct Version<T> {
    pub(super) owner: Arc<Txn>,
    /// The same for all of the owner's versions, which lie together.
    pub(super) rank: Rank,
    pub(super) scope: ScopeId,
    /// Absent while a closure works on it.
    pub(super) value: Option<Value<T>>,
    /// Another transaction depends on this value.
    pub(super) followed: bool,
    /// A value beneath it has changed since it was computed. All above a stale version are stale.
    pub(super) stale: bool,
    pub(super) replay: Option<Box<Replay<T>>>,
}

impl<T: Data> Version<T> {
    #[inline(always)]
    pub(super) fn new(log: &mut Log, rank: Rank, value: Option<Value<T>>) -> Self {
        Self {
            owner: log.handle(),
            rank,
            scope: log.scopes.current,
            value,
            followed: false,
            stale: false,
            replay: None,
        }
    }

    pub(super) fn is_settled(&self) -> bool {
        !self.stale && self.value.is_some()
    }

    /// Drops its value once no lock is held, and returns its owner.
    #[inline(always)]
    pub(super) fn retire(self, fx: &mut Effects) -> Arc<Txn> {
        let Self { owner, value, replay, .. } = self;
        if let Some(value) = value {
            value.retire(fx);
        }
        if let Some(replay) = replay {
            fx.later(move || drop(replay));
        }
        owner
    }
}

/// One pointer wide, so that variables which are only read lie close together.
pub(super) struct Versions<T>(Option<Box<Stack<T>>>);

struct Stack<T> {
    entries: Vec<Version<T>>,
    /// So many entries are husks. A long chain commits from the bottom, and must not move each time.
    published: usize,
    last_rank: Rank,
}

impl<T> Default for Versions<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Data> Versions<T> {
    #[inline(always)]
    fn stack(&mut self) -> &mut Stack<T> {
        #[cold]
        fn new<T>() -> Box<Stack<T>> {
            Box::new(Stack { entries: Vec::with_capacity(1), published: 0, last_rank: Rank(0) })
        }
        self.0.get_or_insert_with(new)
    }

    #[inline(always)]
    pub(super) fn next_rank(&mut self) -> Rank {
        let stack = self.stack();
        stack.last_rank.0 += 1;
        stack.last_rank
    }

    #[inline(always)]
    pub(super) fn push(&mut self, version: impl FnOnce() -> Version<T>) {
        self.stack().entries.push_in_place(version());
    }

    pub(super) fn insert(&mut self, at: usize, version: Version<T>) {
        let stack = self.stack();
        stack.entries.insert(stack.published + at, version);
    }

    /// Takes out the version at `rank`, if there is no other.
    #[inline(always)]
    pub(super) fn take_sole(&mut self, rank: Rank) -> Option<Version<T>> {
        let entries = &mut self.0.as_mut()?.entries;
        if matches!(&entries[..], [sole] if sole.rank == rank) { entries.pop() } else { None }
    }

    pub(super) fn remove(&mut self, at: usize) -> Version<T> {
        let stack = self.stack();
        let version = if at == 0 {
            stack.published += 1;
            let husk = &mut stack.entries[stack.published - 1];
            let (owner, value, replay) =
                (husk.owner.clone(), husk.value.take(), husk.replay.take());
            Version { owner, value, replay, ..*husk }
        } else {
            stack.entries.remove(stack.published + at)
        };
        if stack.published * 2 >= stack.entries.len() {
            stack.entries.drain(..std::mem::take(&mut stack.published));
            stack.entries.shrink_to(KEPT_VERSIONS.max(stack.entries.len() * 2));
        }
        version
    }
}

impl<T> Deref for Versions<T> {
    type Target = [Version<T>];

    #[inline(always)]
    fn deref(&self) -> &[Version<T>] {
        self.0.as_ref().and_then(|stack| stack.entries.get(stack.published..)).unwrap_or_default()
    }
}

impl<T> DerefMut for Versions<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [Version<T>] {
        let stack = self.0.as_mut();
        stack.and_then(|stack| stack.entries.get_mut(stack.published..)).unwrap_or_default()
    }
}
