//! The shared body of a `TVar`, and how it answers the engine.

use std::ops::{Deref, DerefMut};
use std::task::{Context, Poll};

use super::crowd::{Crowd, Line, Watcher};
use super::state::State;
use super::value::{Data, Value};
use crate::sync::{
    AcqRel, Acquire, Arc, AtomicU64, Mutex, MutexGuard, Relaxed, Release, full_fence,
};
use crate::txn::notifiable::{Commit, Neighbours, Poke, Rank, Reader, Readiness, VarId, Variable};
use crate::txn::{Cause, Effects, Handles, Phase, RerunCause, ScopeId, Subject, Txn, TxnId};

const HAS_VERSIONS: u64 = 1;
const HAS_WATCHERS: u64 = 1 << 1;
const HAS_MANUAL_READERS: u64 = 1 << 2;
const IS_CHAINED: u64 = 1 << 3;
const RANK_SHIFT: u32 = 4;

pub(super) struct Var<T> {
    /// The committed rank and the flags above, so that validation seldom needs the lock.
    summary: AtomicU64,
    state: Mutex<State<T>>,
}

/// A lock on a variable that brings its summary up to date before it lets go.
pub(super) struct Editing<'a, T> {
    summary: &'a AtomicU64,
    state: MutexGuard<'a, State<T>>,
}

impl<T> Editing<'_, T> {
    /// Shows a new watcher to commits: they see it, or a validation after this sees them.
    pub(super) fn announce(&self) {
        self.summary.swap(self.summarize(), AcqRel);
        full_fence();
    }

    #[inline(always)]
    fn summarize(&self) -> u64 {
        let versions = if self.versions.is_empty() { 0 } else { HAS_VERSIONS };
        let kind = self.summary.load(Relaxed) & IS_CHAINED;
        self.rank.0 << RANK_SHIFT | kind | versions | self.crowd.as_deref().map_or(0, crowd_flags)
    }
}

fn crowd_flags(crowd: &Crowd) -> u64 {
    let watchers = if crowd.watchers.is_empty() { 0 } else { HAS_WATCHERS };
    watchers | if crowd.manual_readers.is_empty() { 0 } else { HAS_MANUAL_READERS }
}

#[cold]
fn disband_if_empty(crowd: &mut Option<Box<Crowd>>) {
    crowd.take_if(|crowd| crowd.is_empty());
}

impl<T> Drop for Editing<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.state.crowd.is_some() {
            disband_if_empty(&mut self.state.crowd);
        }
        self.summary.store(self.summarize(), Release);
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

    /// For looking, and for changes that do not show in the summary.
    #[inline]
    pub(super) fn lock(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock()
    }

    #[inline]
    pub(super) fn edit(&self) -> Editing<'_, T> {
        Editing { summary: &self.summary, state: self.state.lock() }
    }

    #[inline]
    pub(super) fn has_versions(&self) -> bool {
        self.summary.load(Acquire) & HAS_VERSIONS != 0
    }

    /// What `edit` would do for a caller who has only added a version.
    #[inline]
    pub(super) fn show_versions(&self, _locked: &MutexGuard<'_, State<T>>) {
        self.summary.store(self.summary.load(Relaxed) | HAS_VERSIONS, Release);
    }

    /// The last committed value, whether or not its writer has published it yet.
    pub(super) fn committed(&self) -> Value<T> {
        let state = self.lock();
        let mut latest = &state.committed;
        for version in state.versions.iter() {
            match (version.owner.phase(), &version.value) {
                (Phase::Committed, Some(value)) => latest = value,
                (Phase::Clustered, _) => {
                    // Other members may be past the commit point. The graph's lock outlasts it.
                    drop(state);
                    let mut fx = Effects::new();
                    fx.graph();
                    return self.committed();
                }
                _ => break,
            }
        }
        latest.clone()
    }

    #[cold]
    fn is_current_under_lock(&self, seen: Rank, reader: Reader) -> bool {
        let state = self.lock();
        // A chain commits in order, so only the next writer matters.
        let overwritten =
            state.live_after(seen).next().is_some_and(|next| match (next.owner.phase(), reader) {
                (_, Reader::Alone(own)) if own == next.owner.id() => false,
                (Phase::Clustered, Reader::InCluster) => false,
                (phase, _) => !phase.is_open() && phase != Phase::Aborted,
            });
        state.rank <= seen && !overwritten
    }

    #[cold]
    fn evict_stale_watchers(&self, rank: Rank, fx: &mut Effects) {
        let state = self.lock();
        let watchers = state.crowd.iter().flat_map(|crowd| &crowd.watchers);
        let finished = |txn: &Txn| matches!(txn.phase(), Phase::Committed | Phase::Aborted);
        let stale = watchers.filter(|(_, w)| w.seen < rank && !finished(&w.txn));
        let stale: Vec<_> = stale.map(|(_, watcher)| watcher.txn.clone()).collect();
        let cause = Cause::new(RerunCause::Conflict, state.subject());
        drop(state);
        for txn in stale {
            fx.abort(&txn, &cause);
        }
    }
}

impl<T: Data> Variable for Var<T> {
    fn subject(&self) -> Subject {
        self.lock().subject()
    }

    fn committed_rank(&self) -> Rank {
        Rank(self.summary.load(Acquire) >> RANK_SHIFT)
    }

    fn is_current(&self, seen: Rank, reader: Reader) -> bool {
        let summary = self.summary.load(Acquire);
        summary >> RANK_SHIFT <= seen.0
            && (summary & HAS_VERSIONS == 0 || self.is_current_under_lock(seen, reader))
    }

    fn neighbours(&self, rank: Rank) -> Neighbours {
        if !self.has_versions() {
            return Neighbours::default();
        }
        let state = self.lock();
        let span = state.span(rank);
        let mut earlier = state.versions[..span.start].iter().map(|v| &v.owner);
        Neighbours {
            before: earlier.rfind(|owner| !owner.is_aborted()).map(|owner| owner.id()),
            at: state.versions[span].first().map(|version| version.owner.id()),
            after: state.live_after(rank).next().map(|version| version.owner.id()),
        }
    }

    fn is_overwritten_by(&self, seen: Rank, writers: &[TxnId]) -> bool {
        let state = self.lock();
        let mut later = state.live_after(seen);
        later.any(|version| writers.binary_search(&version.owner.id()).is_ok())
    }

    fn watch(&self, txn: &Arc<Txn>, seen: Rank) -> usize {
        let (mut state, txn) = (self.edit(), txn.clone());
        let key = state.crowd().watchers.insert(Watcher { txn, seen });
        state.announce();
        key
    }

    fn unwatch(&self, key: usize) {
        self.edit().crowd().watchers.remove(key);
    }

    fn poke(&self, change: Poke, fx: &mut Effects) {
        let mut state = self.edit();
        state.sweep_claims();
        let Some(crowd) = &mut state.crowd else {
            return;
        };
        match change {
            Poke::Claimant => crowd.wake_line(Line::Claim, |_| true, &mut fx.wakers),
            Poke::WriterListens if !self.is_chained() => {}
            // Only a block that is linked to the writer may use its value.
            Poke::WriterEnded if !self.is_chained() => {
                crowd.wake_line(Line::Writer, Txn::is_in_graph, &mut fx.wakers);
            }
            _ => crowd.wake_line(Line::Writer, |_| true, &mut fx.wakers),
        }
    }

    fn stamp_read(&self, time: u64) {
        self.lock().stamp_read(time);
    }

    fn has_manual_readers(&self) -> bool {
        self.summary.load(Acquire) & HAS_MANUAL_READERS != 0
    }

    fn overtake_manual_readers(&self, time: u64, fx: &mut Effects) {
        let state = self.lock();
        let readers = state.crowd.iter().flat_map(|crowd| &crowd.manual_readers);
        let left_behind = readers.filter(|(_, reader)| reader.overtake(time));
        let left_behind: Vec<_> = left_behind.map(|(_, reader)| reader.txn.clone()).collect();
        drop(state);
        for txn in left_behind {
            fx.abort(&txn, &Cause::withdrawn());
        }
    }

    fn prepare(&self, rank: Rank, fx: &mut Effects) -> Readiness {
        self.edit().prepare(rank, self.id(), fx)
    }

    fn poll_replay(&self, rank: Rank, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_refresh(rank, cx)
    }

    fn evict_watchers(&self, rank: Rank, fx: &mut Effects) {
        if self.summary.load(Acquire) & HAS_WATCHERS != 0 {
            self.evict_stale_watchers(rank, fx);
        }
    }

    fn publish(&self, rank: Rank, commit: Commit, handles: &mut Handles, fx: &mut Effects) {
        let mut state = self.lock();
        if state.crowd.is_none() & !commit.manual
            && let Some(version) = state.versions.take_sole(rank)
        {
            handles.keep(state.promote(version, commit.time, fx));
            let kind = self.summary.load(Relaxed) & IS_CHAINED;
            return self.summary.store(rank.0 << RANK_SHIFT | kind, Release);
        }
        Editing { summary: &self.summary, state }.publish(rank, commit, handles, fx);
    }

    fn undo(&self, rank: Rank, undone: &dyn Fn(ScopeId) -> bool, fx: &mut Effects) {
        let mut state = self.edit();
        while let Some(at) = state.span(rank).rfind(|&at| undone(state.versions[at].scope)) {
            if state.is_shared(at) && !fx.holds_graph() {
                drop(state);
                fx.graph();
                state = self.edit();
            } else {
                state.remove(at, self.id(), fx);
            }
        }
    }
}
