//! What a variable's lock guards: the committed value and the tentative versions on top of it.

use std::any::Any;
use std::sync::Weak;

use super::contention::Contention;
use super::value::{Data, Value};
use super::versions::{Version, Versions};
use crate::txn::{
    Commit, Deferred, Dependency, Handles, Name, Subject, Txn, TxnLog, VarId, VersionId,
};
use crate::util::sync::Arc;

pub(super) struct State<T> {
    pub(super) committed: Value<T>,
    /// When `committed` was committed.
    pub(super) time: u64,
    /// The last attempt to log a read of `committed`, which need not log another.
    pub(super) last_reader: u64,
    /// The last is the value in place, and those beneath it are its undo log. More than one
    /// transaction has versions only in a chain, or among linked blocks.
    pub(super) versions: Versions<T>,
    /// It goes by the name of its type, which unlike a name in `notes` takes no memory.
    pub(super) is_transactor: bool,
    /// No user has a handle to it, and so none can `load` it.
    pub(super) is_internal: bool,
    /// In the timer's milliseconds, or zero.
    pub(super) writers_share_until: u32,
    /// A block with a shared reservation, while nobody else has an interest in the variable. One
    /// loser may reserve a million of them, so this takes no `Contention`.
    pub(super) sole_reserver: Option<Arc<Txn>>,
    pub(super) contention: Option<Box<Contention<T>>>,
    pub(super) notes: Option<Box<Notes>>,
}

/// What few variables have.
#[derive(Default)]
pub(super) struct Notes {
    pub(super) name: Option<&'static str>,
    /// The last time at which a block that read it committed, kept while manual steps need it.
    pub(super) read_at: u64,
    /// The last value that a manual transaction committed.
    pub(super) manual_version: Option<VersionId>,
    /// Of a type that only a layer above knows.
    pub(super) attachment: Option<Weak<dyn Any + Send + Sync>>,
}

impl Notes {
    pub(super) fn is_blank(&self) -> bool {
        matches!(self, Self { name: None, read_at: 0, manual_version: None, attachment: None })
    }
}

impl<T> State<T> {
    pub(super) fn attachment(&self) -> Option<Arc<dyn Any + Send + Sync>> {
        self.notes.as_ref()?.attachment.as_ref()?.upgrade()
    }

    pub(super) fn notes(&mut self) -> &mut Notes {
        self.notes.get_or_insert_default()
    }

    pub(super) fn stamp_read(&mut self, time: u64) {
        let read_at = &mut self.notes().read_at;
        *read_at = time.max(*read_at);
    }

    pub(super) fn name(&self) -> Option<&'static str> {
        self.notes.as_ref()?.name
    }
}

impl<T: Data> State<T> {
    pub(super) fn new(value: T) -> Self {
        Self {
            committed: Value::new(value),
            time: 0,
            last_reader: 0,
            versions: Versions::default(),
            is_transactor: false,
            is_internal: false,
            writers_share_until: 0,
            sole_reserver: None,
            contention: None,
            notes: None,
        }
    }

    pub(super) fn subject(&self) -> Subject {
        if self.is_transactor {
            return Subject::Transactor(self.name().map_or_else(Name::short::<T>, Name::Static));
        }
        let unnamed = Name::OfType(std::any::type_name::<T>());
        Subject::Variable(self.name().map_or(unnamed, Name::Static))
    }

    /// The value of a settled version.
    pub(super) fn value_at(&self, at: usize) -> Value<T> {
        let value = self.versions[at].value.clone();
        value.expect("only a settled version is admitted as a base")
    }

    pub(super) fn contention(&mut self) -> &mut Contention<T> {
        self.contention.get_or_insert_with(|| Contention::new(self.sole_reserver.take()))
    }

    /// Where the versions of `version_id` lie.
    #[inline]
    pub(super) fn span(&self, version_id: VersionId) -> std::ops::Range<usize> {
        let start = self.versions.partition_point(|version| version.version_id < version_id);
        start..self.versions.partition_point(|version| version.version_id <= version_id)
    }

    /// The latest version written by the transaction of `log`.
    pub(super) fn own_version(&self, log: &TxnLog, var: VarId) -> Option<usize> {
        // Searching the shorter list keeps both a long chain and a long block linear.
        match log.written_version(var, self.versions.len()) {
            Some(version_id) => self.span(version_id?).next_back(),
            None => self.versions.iter().rposition(|v| v.owner.id() == log.txn.id()),
        }
    }

    /// The versions after `seen` that may yet commit.
    pub(super) fn live_after(&self, seen: VersionId) -> impl Iterator<Item = &Version<T>> {
        let later = self.versions[self.span(seen).end..].iter();
        later.filter(|version| !version.owner.is_aborted())
    }

    /// Clears away the aborted versions just beneath `at`, whose owners may be slow to do it.
    /// Returns how many. Needs the graph's lock.
    pub(super) fn purge_beneath(
        &mut self,
        at: usize,
        var: VarId,
        deferred: &mut Deferred,
    ) -> usize {
        let mut next = at;
        while next > 0 && self.versions[next - 1].owner.is_aborted() {
            next -= 1;
            self.remove(next, var, deferred);
        }
        at - next
    }

    /// Whether changing the version at `at` concerns other transactions, and so needs the graph.
    #[inline]
    pub(super) fn is_shared(&self, at: usize) -> bool {
        at + 1 < self.versions.len() || self.versions[at].followed
    }

    /// Undoes one version. Needs the graph's lock if it is shared.
    pub(super) fn remove(&mut self, at: usize, var: VarId, deferred: &mut Deferred) {
        if self.is_shared(at) {
            self.invalidate(at, var, deferred);
            let owner = &self.versions[at].owner;
            deferred.withdraw(owner, |on| matches!(on, Dependency::Order(v) if *v == var));
        }
        self.versions.remove(at).retire(deferred);
        self.wake_value_waiters(deferred);
    }

    /// The value at `at` is about to change: aborts those who have seen it or anything computed
    /// from it, and marks the replayable versions above it stale. Needs the graph's lock.
    pub(super) fn invalidate(&mut self, at: usize, var: VarId, deferred: &mut Deferred) {
        for (offset, version) in self.versions[at..].iter_mut().enumerate() {
            if let Some(replay) = version.replay.as_mut().filter(|_| offset > 0) {
                replay.overtaken = true;
            }
            if offset > 0 && std::mem::replace(&mut version.stale, true) {
                return;
            }
            if std::mem::take(&mut version.followed) {
                let reads = |on: &Dependency| matches!(on, Dependency::Value(v, ..) if *v == var);
                deferred.withdraw(&version.owner, reads);
            }
        }
    }

    /// Makes `version` the committed value, and returns its owner. The caller sets the rank.
    #[inline(always)]
    pub(super) fn promote(
        &mut self,
        mut version: Version<T>,
        time: u64,
        deferred: &mut Deferred,
    ) -> Arc<Txn> {
        if let Some(value) = version.value.take() {
            std::mem::replace(&mut self.committed, value).retire(deferred);
        }
        (self.time, self.last_reader) = (time, 0);
        version.retire(deferred)
    }

    /// Promotes the versions at `version_id`, and any earlier ones, which are of the same cluster.
    /// Returns the rank of the last.
    #[inline(never)]
    pub(super) fn publish(
        &mut self,
        version_id: VersionId,
        commit: Commit,
        handles: &mut Handles,
        deferred: &mut Deferred,
    ) -> Option<VersionId> {
        let mut last = None;
        if let Some(version) = self.versions.take_sole(version_id) {
            last = Some(version_id);
            handles.keep(self.promote(version, commit.time, deferred));
        }
        while self.versions.first().is_some_and(|version| version.version_id <= version_id) {
            let version = self.versions.remove(0);
            last = Some(version.version_id);
            handles.keep(self.promote(version, commit.time, deferred));
        }
        if commit.is_manual {
            self.notes().manual_version = Some(version_id);
        }
        self.wake_value_waiters(deferred);
        last
    }

    #[inline]
    fn wake_value_waiters(&mut self, deferred: &mut Deferred) {
        if let Some(contention) = &mut self.contention {
            contention.wake_value_waiters(&mut deferred.wakers);
        }
    }
}
