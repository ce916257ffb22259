//! The uncommitted versions of a variable, oldest first.

use std::ops::{Deref, DerefMut};
use std::slice;

use super::value::{Data, Value};
use crate::txn::{Deferred, ScopeId, Txn, TxnLog, VersionId};
use crate::util::in_place::overwrite;
use crate::util::sync::Arc;

/// A chain that has drained gives up any capacity beyond this.
const KEPT_VERSIONS: usize = 32;

/// A closure given to `apply`.
pub(super) type Change<T> = Box<dyn Fn(&mut T) + Send>;

/// Tells a replayable version from the other versions of its owner.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Serial(pub(super) VersionId);

/// What a version needs to be computed again when the value beneath it changes.
pub(super) struct Replay<T> {
    pub(super) serial: Serial,
    /// Absent while some thread runs the closure.
    pub(super) change: Option<Change<T>>,
    /// The value on which the closure is running has changed meanwhile, so the result is stale.
    pub(super) base_changed: bool,
}

/// What one scope of one transaction has written.
pub(super) struct Version<T> {
    pub(super) owner: Arc<Txn>,
    /// The same for all of the owner's versions, which lie together.
    pub(super) version_id: VersionId,
    pub(super) scope: ScopeId,
    /// Absent while a closure works on the value, or until a replayable version is first computed.
    pub(super) value: Option<Value<T>>,
    /// Another transaction depends on this value.
    pub(super) followed: bool,
    /// A value beneath has changed since this one was computed. All above a stale version are stale.
    pub(super) stale: bool,
    pub(super) replay: Option<Box<Replay<T>>>,
}

impl<T: Data> Version<T> {
    #[inline(always)]
    pub(super) fn new(log: &mut TxnLog, version_id: VersionId, value: Option<Value<T>>) -> Self {
        Self {
            owner: log.handle(),
            version_id,
            scope: log.scopes.current,
            value,
            followed: false,
            stale: false,
            replay: None,
        }
    }

    /// Whether the version has an up-to-date value.
    pub(super) fn is_settled(&self) -> bool {
        !self.stale && self.value.is_some()
    }

    /// Drops the value and the closure once no lock is held, and returns the owner.
    #[inline(always)]
    pub(super) fn dispose(self, deferred: &mut Deferred) -> Arc<Txn> {
        let Self { owner, value, replay, .. } = self;
        if let Some(value) = value {
            value.dispose(deferred);
        }
        if let Some(replay) = replay {
            deferred.later(move || drop(replay));
        }
        owner
    }
}

/// A list of versions. One pointer wide, so that variables which are only read lie close together.
pub(super) struct Versions<T>(Option<Box<Stack<T>>>);

/// The storage of `Versions`, allocated by the first write.
struct Stack<T> {
    /// The only version, in the usual case. While this is set, `spilled` is empty.
    sole: Option<Version<T>>,
    /// The last id that was given out.
    last_id: VersionId,
    spilled: Option<Box<Spilled<T>>>,
}

/// The versions of a variable that has had more than one at a time.
struct Spilled<T> {
    versions: Vec<Version<T>>,
    /// So many versions at the front have been removed, and are empty. A long chain commits from the
    /// front, and must not be moved each time.
    removed: usize,
}

impl<T> Stack<T> {
    fn spilled(&mut self) -> &mut Spilled<T> {
        self.spilled.get_or_insert_with(|| Box::new(Spilled { versions: Vec::new(), removed: 0 }))
    }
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
            Box::new(Stack { sole: None, last_id: VersionId(0), spilled: None })
        }
        self.0.get_or_insert_with(new)
    }

    #[inline(always)]
    pub(super) fn next_id(&mut self) -> VersionId {
        let stack = self.stack();
        stack.last_id.0 += 1;
        stack.last_id
    }

    pub(super) fn last_id(&self) -> VersionId {
        self.0.as_ref().map_or(VersionId(0), |stack| stack.last_id)
    }

    /// Adds a version to an empty list.
    #[inline(always)]
    pub(super) fn push_first(&mut self, version: impl FnOnce() -> Version<T>) {
        debug_assert!(self.is_empty());
        overwrite(&mut self.stack().sole, Some(version()));
    }

    pub(super) fn insert(&mut self, at: usize, version: Version<T>) {
        let stack = self.stack();
        let sole = stack.sole.take();
        let Spilled { versions, removed } = stack.spilled();
        versions.extend(sole);
        versions.insert(*removed + at, version);
    }

    /// Takes out the version of `version_id`, if it has been the only one.
    #[inline(always)]
    pub(super) fn take_sole(&mut self, version_id: VersionId) -> Option<Version<T>> {
        self.0.as_mut()?.sole.take_if(|sole| sole.version_id == version_id)
    }

    pub(super) fn remove(&mut self, at: usize) -> Version<T> {
        let stack = self.stack();
        if let Some(sole) = stack.sole.take() {
            return sole;
        }
        let Spilled { versions: spilled, removed } = stack.spilled();
        let version = match at {
            1.. => spilled.remove(*removed + at),
            0 => {
                let front = &mut spilled[*removed];
                *removed += 1;
                let (value, replay) = (front.value.take(), front.replay.take());
                Version { owner: front.owner.clone(), value, replay, ..*front }
            }
        };
        if *removed * 2 >= spilled.len() {
            spilled.drain(..std::mem::take(removed));
            spilled.shrink_to(KEPT_VERSIONS.max(spilled.len() * 2));
        }
        version
    }
}

impl<T> Deref for Versions<T> {
    type Target = [Version<T>];

    #[inline(always)]
    fn deref(&self) -> &[Version<T>] {
        match self.0.as_deref() {
            Some(Stack { sole: Some(sole), .. }) => slice::from_ref(sole),
            Some(Stack { spilled: Some(spilled), .. }) => {
                spilled.versions.get(spilled.removed..).unwrap_or_default()
            }
            _ => &[],
        }
    }
}

impl<T> DerefMut for Versions<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [Version<T>] {
        match self.0.as_deref_mut() {
            Some(Stack { sole: Some(sole), .. }) => slice::from_mut(sole),
            Some(Stack { spilled: Some(spilled), .. }) => {
                spilled.versions.get_mut(spilled.removed..).unwrap_or_default()
            }
            _ => &mut [],
        }
    }
}
