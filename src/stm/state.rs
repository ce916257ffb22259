//! What a variable's lock guards: the committed value and the tentative versions on top of it.

use std::collections::VecDeque;

use super::chain::Replay;
use super::crowd::Crowd;
use super::value::{Data, Value};
use crate::sync::Arc;
use crate::txn::notifiable::{Rank, VarId};
use crate::txn::{Dependency, Effects, Log, Name, ScopeId, Subject, Txn};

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
    #[inline]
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
    #[inline]
    pub(super) fn retire(self, fx: &mut Effects) -> Arc<Txn> {
        if let Some(value) = self.value {
            value.retire(fx);
        }
        if let Some(replay) = self.replay {
            fx.later(move || drop(replay));
        }
        self.owner
    }
}

pub(super) struct State<T> {
    pub(super) committed: Value<T>,
    pub(super) rank: Rank,
    /// When `committed` was committed, and whether by a manual transaction.
    pub(super) time: u64,
    pub(super) by_manual: bool,
    /// The last is the value in place, and those beneath it are its undo log. More than one
    /// transaction has versions only in a chain, or among linked blocks.
    pub(super) versions: VecDeque<Version<T>>,
    last_rank: Rank,
    /// The last attempt to log a read of `committed`, which need not log another.
    pub(super) last_reader: u64,
    pub(super) crowd: Option<Box<Crowd>>,
    pub(super) name: Option<&'static str>,
}

impl<T: Data> State<T> {
    pub(super) fn new(value: T) -> Self {
        Self {
            committed: Value::new(value),
            rank: Rank::default(),
            time: 0,
            by_manual: false,
            versions: VecDeque::new(),
            last_rank: Rank::default(),
            last_reader: 0,
            crowd: None,
            name: None,
        }
    }

    pub(super) fn subject(&self) -> Subject {
        let unnamed = Name::OfType(std::any::type_name::<T>());
        Subject::Variable(self.name.map_or(unnamed, Name::Static))
    }

    #[inline]
    pub(super) fn next_rank(&mut self) -> Rank {
        self.last_rank.0 += 1;
        self.last_rank
    }

    pub(super) fn crowd(&mut self) -> &mut Crowd {
        self.crowd.get_or_insert_default()
    }

    /// Where the versions of `rank` lie.
    #[inline]
    pub(super) fn span(&self, rank: Rank) -> std::ops::Range<usize> {
        let start = self.versions.partition_point(|version| version.rank < rank);
        start..self.versions.partition_point(|version| version.rank <= rank)
    }

    /// The latest version written by the transaction of `log`.
    pub(super) fn own_version(&self, log: &Log, var: VarId) -> Option<usize> {
        // Searching the shorter list keeps both a long chain and a long block linear.
        match log.written_rank(var, self.versions.len()) {
            Some(rank) => self.span(rank?).next_back(),
            None => self.versions.iter().rposition(|v| v.owner.id() == log.txn.id()),
        }
    }

    /// The versions after `seen` that may yet commit.
    pub(super) fn live_after(&self, seen: Rank) -> impl Iterator<Item = &Version<T>> {
        let later = self.versions.range(self.span(seen).end..);
        later.filter(|version| !version.owner.is_aborted())
    }

    /// Clears away the aborted versions just beneath `at`, whose owners may be slow to do it.
    /// Returns how many. Needs the graph's lock.
    pub(super) fn purge_beneath(&mut self, at: usize, var: VarId, fx: &mut Effects) -> usize {
        let mut next = at;
        while next > 0 && self.versions[next - 1].owner.is_aborted() {
            next -= 1;
            self.remove(next, var, fx);
        }
        at - next
    }

    /// Whether changing the version at `at` concerns other transactions, and so needs the graph.
    #[inline]
    pub(super) fn is_shared(&self, at: usize) -> bool {
        at + 1 < self.versions.len() || self.versions[at].followed
    }

    /// Undoes one version. Needs the graph's lock if it is shared.
    pub(super) fn remove(&mut self, at: usize, var: VarId, fx: &mut Effects) {
        if self.is_shared(at) {
            self.invalidate(at, var, fx);
            let owner = &self.versions[at].owner;
            fx.withdraw(owner, |on| matches!(on, Dependency::Order(v) if *v == var));
        }
        if let Some(version) = self.versions.remove(at) {
            version.retire(fx);
        }
        self.released(true, fx);
    }

    /// The value at `at` is about to change: aborts those who have seen it or anything computed
    /// from it, and marks the replayable versions above it stale. Needs the graph's lock.
    pub(super) fn invalidate(&mut self, at: usize, var: VarId, fx: &mut Effects) {
        for (offset, version) in self.versions.range_mut(at..).enumerate() {
            if let Some(replay) = version.replay.as_mut().filter(|_| offset > 0) {
                replay.overtaken = true;
            }
            if offset > 0 && std::mem::replace(&mut version.stale, true) {
                return;
            }
            if std::mem::take(&mut version.followed) {
                let reads = |on: &Dependency| matches!(on, Dependency::Value(v, ..) if *v == var);
                fx.withdraw(&version.owner, reads);
            }
        }
    }

    /// A version has gone. If it was `slow` in going, the next in line may not be passed over.
    #[inline]
    pub(super) fn released(&mut self, slow: bool, fx: &mut Effects) {
        if let Some(crowd) = &mut self.crowd {
            crowd.released(slow, self.versions.is_empty(), &mut fx.wakers);
        }
    }
}
