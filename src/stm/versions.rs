//! The tentative values of a variable, oldest first.

use std::ops::{Deref, DerefMut};
use std::slice;

use super::value::{Data, Value};
use crate::txn::{Deferred, ScopeId, Txn, TxnLog, VersionId};
use crate::util::in_place::overwrite;
use crate::util::sync::Arc;

/// A chain that has drained gives up any capacity beyond this.
const KEPT_VERSIONS: usize = 32;

pub(super) type Change<T> = Box<dyn Fn(&mut T) + Send>;

/// Tells a replayable version from its owner's others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Serial(pub(super) VersionId);

pub(super) struct Replay<T> {
    pub(super) serial: Serial,
    /// Absent while some thread runs it.
    pub(super) change: Option<Change<T>>,
    /// The value that it is being run on has changed meanwhile.
    pub(super) overtaken: bool,
}

/// What one scope of one transaction has written.
pub(super) struct Version<T> {
    pub(super) owner: Arc<Txn>,
    /// The same for all of the owner's versions, which lie together.
    pub(super) version_id: VersionId,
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

    pub(super) fn is_settled(&self) -> bool {
        !self.stale && self.value.is_some()
    }

    /// Drops its value once no lock is held, and returns its owner.
    #[inline(always)]
    pub(super) fn retire(self, deferred: &mut Deferred) -> Arc<Txn> {
        let Self { owner, value, replay, .. } = self;
        if let Some(value) = value {
            value.retire(deferred);
        }
        if let Some(replay) = replay {
            deferred.later(move || drop(replay));
        }
        owner
    }
}

/// One pointer wide, so that variables which are only read lie close together.
pub(super) struct Versions<T>(Option<Box<Stack<T>>>);

struct Stack<T> {
    /// The usual only version. While it is there, `several` is empty.
    sole: Option<Version<T>>,
    last_id: VersionId,
    several: Option<Box<Several<T>>>,
}

struct Several<T> {
    versions: Vec<Version<T>>,
    /// So many of them are husks. A long chain commits from the bottom, and must not move each time.
    published: usize,
}

impl<T> Stack<T> {
    fn several(&mut self) -> &mut Several<T> {
        self.several.get_or_insert_with(|| Box::new(Several { versions: Vec::new(), published: 0 }))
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
            Box::new(Stack { sole: None, last_id: VersionId(0), several: None })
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

    /// There must be no other version.
    #[inline(always)]
    pub(super) fn push_first(&mut self, version: impl FnOnce() -> Version<T>) {
        debug_assert!(self.is_empty());
        overwrite(&mut self.stack().sole, Some(version()));
    }

    pub(super) fn insert(&mut self, at: usize, version: Version<T>) {
        let stack = self.stack();
        let sole = stack.sole.take();
        let Several { versions, published } = stack.several();
        versions.extend(sole);
        versions.insert(*published + at, version);
    }

    /// Takes out the version at `version_id`, if there has been no other.
    #[inline(always)]
    pub(super) fn take_sole(&mut self, version_id: VersionId) -> Option<Version<T>> {
        self.0.as_mut()?.sole.take_if(|sole| sole.version_id == version_id)
    }

    pub(super) fn remove(&mut self, at: usize) -> Version<T> {
        let stack = self.stack();
        if let Some(sole) = stack.sole.take() {
            return sole;
        }
        let Several { versions: several, published } = stack.several();
        let version = match at {
            1.. => several.remove(*published + at),
            0 => {
                let husk = &mut several[*published];
                *published += 1;
                let (value, replay) = (husk.value.take(), husk.replay.take());
                Version { owner: husk.owner.clone(), value, replay, ..*husk }
            }
        };
        if *published * 2 >= several.len() {
            several.drain(..std::mem::take(published));
            several.shrink_to(KEPT_VERSIONS.max(several.len() * 2));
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
            Some(Stack { several: Some(several), .. }) => {
                several.versions.get(several.published..).unwrap_or_default()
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
            Some(Stack { several: Some(several), .. }) => {
                several.versions.get_mut(several.published..).unwrap_or_default()
            }
            _ => &mut [],
        }
    }
}
