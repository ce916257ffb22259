//! The shared body of a `TVar`, and how it answers the engine.

use std::ops::{Deref, DerefMut};
use std::task::{Context, Poll};

use super::contention::{Contention, Watcher};
use super::state::State;
use super::value::{Data, Value};
use crate::txn::{
    AbortCause, Commit, Deferred, Handles, Neighbours, Phase, Reader, Readiness, RerunCause,
    ScopeId, Txn, TxnId, VarId, Variable, VersionId,
};
use crate::util::sync::{
    self, AcqRel, Acquire, Arc, AtomicU64, Mutex, MutexGuard, Relaxed, full_fence,
};

const HAS_VERSIONS: u64 = 1;
const HAS_WATCHERS: u64 = 1 << 1;
const HAS_MANUAL_READERS: u64 = 1 << 2;
const IS_CHAINED: u64 = 1 << 3;
const VERSION_SHIFT: u32 = 4;
const FLAGS: u64 = (1 << VERSION_SHIFT) - 1;

/// What the handles of one `TVar` share.
pub(super) struct Var<T> {
    /// The committed version's id and the flags above, so that validation seldom needs the lock.
    /// Written only under the lock.
    summary: AtomicU64,
    state: Mutex<State<T>>,
}

/// A lock on a variable that brings the summary up to date when it is released.
pub(super) struct Editing<'a, T> {
    summary: &'a AtomicU64,
    state: MutexGuard<'a, State<T>>,
}

impl<T> Editing<'_, T> {
    /// Updates the summary now, with a fence: a commit sees a new watcher, or a validation after this
    /// sees the commit.
    pub(super) fn announce(&self) {
        self.summary.swap(self.summarize(), AcqRel);
        full_fence();
    }

    pub(super) fn set_committed_version(&self, version_id: VersionId) {
        let flags = self.summary.load(Relaxed) & FLAGS;
        self.summary.store(version_id.0 << VERSION_SHIFT | flags, sync::Release);
    }

    /// The summary that the state calls for.
    #[inline(always)]
    fn summarize(&self) -> u64 {
        let versions = if self.versions.is_empty() { 0 } else { HAS_VERSIONS };
        let version_and_kind = self.summary.load(Relaxed) & (!FLAGS | IS_CHAINED);
        version_and_kind | versions | self.contention.as_deref().map_or(0, contention_flags)
    }
}

fn contention_flags<T>(contention: &Contention<T>) -> u64 {
    let watchers = if contention.watchers.is_empty() { 0 } else { HAS_WATCHERS };
    watchers | if contention.manual_readers.is_empty() { 0 } else { HAS_MANUAL_READERS }
}

#[inline(never)]
fn free_if_empty<T>(contention: &mut Option<Box<Contention<T>>>) {
    contention.take_if(|contention| contention.is_empty());
}

impl<T> Drop for Editing<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.state.contention.as_ref().is_some_and(|contention| !contention.is_lasting()) {
            free_if_empty(&mut self.state.contention);
        }
        self.summary.store(self.summarize(), sync::Release);
    }
}

impl<T> Deref for Editing<'_, T> {
    type Target = State<T>;

    #[inline]
    fn deref(&self) -> &State<T> {
        &self.state
    }
}

impl<T> DerefMut for Editing<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut State<T> {
        &mut self.state
    }
}

impl<T> Var<T> {
    pub(super) fn name(&self) -> Option<&'static str> {
        self.state.lock().name()
    }

    #[inline]
    pub(super) fn is_chained(&self) -> bool {
        self.summary.load(Relaxed) & IS_CHAINED != 0
    }

    /// Whether the variable has uncommitted writes. Takes no lock.
    #[inline]
    pub(super) fn has_versions(&self) -> bool {
        self.summary.load(Acquire) & HAS_VERSIONS != 0
    }

    /// Whether an open manual transaction has read the variable. Takes no lock.
    pub(super) fn shows_manual_readers(&self) -> bool {
        self.summary.load(Acquire) & HAS_MANUAL_READERS != 0
    }
}

impl<T: Data> Var<T> {
    pub(super) fn new(value: T, chained: bool) -> Self {
        let summary = AtomicU64::new(if chained { IS_CHAINED } else { 0 });
        Self { summary, state: Mutex::new(State::new(value)) }
    }

    #[inline]
    pub(super) fn id(&self) -> VarId {
        VarId::of(self)
    }

    /// Locks the variable for reading, or for changes that do not show in the summary.
    #[inline]
    pub(super) fn lock(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock()
    }

    /// Locks the variable for any change.
    #[inline]
    pub(super) fn edit(&self) -> Editing<'_, T> {
        Editing { summary: &self.summary, state: self.state.lock() }
    }

    /// Like `edit`, for the slow path, which looks for reservations only in a `Contention`.
    #[inline]
    pub(super) fn edit_for_access(&self) -> Editing<'_, T> {
        let mut state = self.edit();
        if state.sole_reserver.is_some() {
            state.contention();
        }
        state
    }

    /// The id of the committed version, for a caller that holds the lock.
    #[inline(always)]
    pub(super) fn committed_id(&self) -> VersionId {
        VersionId(self.summary.load(Relaxed) >> VERSION_SHIFT)
    }

    /// Updates the summary for a caller that has used `lock`, and has only added a version.
    #[inline]
    pub(super) fn mark_has_versions(&self, _locked: &MutexGuard<'_, State<T>>) {
        self.summary.store(self.summary.load(Relaxed) | HAS_VERSIONS, sync::Release);
    }

    /// The last committed value, whether or not its writer has published it yet.
    pub(super) fn committed(&self) -> Value<T> {
        let state = self.lock();
        let mut latest = &state.committed;
        for version in state.versions.iter() {
            match (version.owner.phase(), &version.value) {
                (Phase::Committed, Some(value)) => latest = value,
                (Phase::Clustered, _) => {
                    // Other members of the cluster may have committed. Taking the graph's lock waits
                    // until all have.
                    drop(state);
                    let mut deferred = Deferred::new();
                    deferred.graph();
                    return self.committed();
                }
                _ => break,
            }
        }
        latest.clone()
    }

    /// The slow path of `is_current`, for a variable that has writers.
    #[cold]
    fn is_current_under_lock(&self, seen: VersionId, reader: Reader) -> bool {
        let state = self.lock();
        // A chain commits in order, so only the next writer matters.
        let overwritten =
            state.live_after(seen).next().is_some_and(|next| match (next.owner.phase(), reader) {
                (_, Reader::Single(own)) if own == next.owner.id() => false,
                (Phase::Clustered, Reader::InCluster) => false,
                (phase, _) => phase.is_announced(),
            });
        self.committed_id() <= seen && !overwritten
    }

    /// Aborts the watchers that have read a version before `version_id`.
    #[inline(never)]
    fn abort_stale_watchers(&self, version_id: VersionId, deferred: &mut Deferred) {
        let mut state = self.lock();
        let Some(contention) = &mut state.contention else {
            return;
        };
        let mut stale = Vec::new();
        for (_, watcher) in contention.watchers.pushed() {
            if watcher.seen < version_id && !watcher.txn.phase().is_finished() {
                if watcher.reserves_on_wake {
                    contention.reservations.insert(&watcher.txn);
                }
                stale.push(watcher.txn.clone());
            }
        }
        if stale.is_empty() {
            return;
        }
        let cause = AbortCause::new(RerunCause::Conflict, state.subject());
        drop(state);
        for txn in stale {
            deferred.abort(&txn, &cause);
        }
    }
}

impl<T: Data> Variable for Var<T> {
    fn committed_version(&self) -> VersionId {
        VersionId(self.summary.load(Acquire) >> VERSION_SHIFT)
    }

    fn is_current(&self, seen: VersionId, reader: Reader) -> bool {
        let summary = self.summary.load(Acquire);
        summary >> VERSION_SHIFT <= seen.0
            && (summary & HAS_VERSIONS == 0 || self.is_current_under_lock(seen, reader))
    }

    fn neighbours(&self, version_id: VersionId) -> Neighbours {
        if !self.has_versions() {
            return Neighbours::default();
        }
        let state = self.lock();
        let span = state.span(version_id);
        let mut earlier = state.versions[..span.start].iter().map(|v| &v.owner);
        Neighbours {
            before: earlier.rfind(|owner| !owner.is_aborted()).map(|owner| owner.id()),
            at: state.versions[span].first().map(|version| version.owner.id()),
            after: state.live_after(version_id).next().map(|version| version.owner.id()),
        }
    }

    fn is_overwritten_by(&self, seen: VersionId, writers: &[TxnId]) -> bool {
        let state = self.lock();
        let mut later = state.live_after(seen);
        later.any(|version| writers.binary_search(&version.owner.id()).is_ok())
    }

    fn watch(&self, txn: &Arc<Txn>, seen: VersionId, reserves_on_wake: bool) -> u64 {
        let (mut state, txn) = (self.edit(), txn.clone());
        let key = state.contention().add_watcher(Watcher { txn, seen, reserves_on_wake });
        state.announce();
        key
    }

    fn unwatch(&self, key: u64) -> bool {
        let mut state = self.edit();
        let contention = state.contention();
        let owed = contention.watchers.remove(key).filter(|watcher| watcher.reserves_on_wake);
        owed.is_some_and(|watcher| contention.reservations.contains(&watcher.txn))
    }

    fn watchers_before(&self, version_id: VersionId) -> Vec<TxnId> {
        let state = self.lock();
        let watchers = state.contention.iter().flat_map(|contention| contention.watchers.values());
        watchers
            .filter(|watcher| watcher.seen < version_id)
            .map(|watcher| watcher.txn.id())
            .collect()
    }

    fn readiness(&self, version_id: VersionId, deferred: &mut Deferred) -> Readiness {
        self.edit().readiness(version_id, self.id(), deferred)
    }

    fn poll_replay(&self, version_id: VersionId, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_refresh(version_id, cx)
    }

    fn abort_watchers(&self, version_id: VersionId, deferred: &mut Deferred) {
        if self.summary.load(Acquire) & HAS_WATCHERS != 0 {
            self.abort_stale_watchers(version_id, deferred);
        }
    }

    fn publish(
        &self,
        version_id: VersionId,
        commit: Commit,
        handles: &mut Handles,
        deferred: &mut Deferred,
    ) {
        let mut state = self.lock();
        if state.contention.is_none() & !commit.is_manual
            && let Some(version) = state.versions.take_sole(version_id)
        {
            handles.keep(state.promote(version, commit.time, deferred));
            let kind = self.summary.load(Relaxed) & IS_CHAINED;
            return self.summary.store(version_id.0 << VERSION_SHIFT | kind, sync::Release);
        }
        let mut state = Editing { summary: &self.summary, state };
        if let Some(published) = state.publish(version_id, commit, handles, deferred) {
            state.set_committed_version(published);
        }
        state.offer(deferred);
    }

    fn undo(
        &self,
        version_id: VersionId,
        undone: &dyn Fn(ScopeId) -> bool,
        deferred: &mut Deferred,
    ) {
        let mut state = self.edit();
        while let Some(at) = state.span(version_id).rfind(|&at| undone(state.versions[at].scope)) {
            if state.is_shared(at) && !deferred.holds_graph() {
                drop(state);
                deferred.graph();
                state = self.edit();
            } else {
                state.remove(at, self.id(), deferred);
            }
        }
        state.offer(deferred);
    }
}
