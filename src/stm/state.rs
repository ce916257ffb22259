//! What a variable's lock guards: the committed value and the uncommitted versions on top of it.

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
    /// The logical time at which `committed` was committed.
    pub(super) time: u64,
    /// The last attempt to log a read of `committed`, which need not log another.
    pub(super) last_reader: u64,
    /// The last version is the value in place, and those beneath it are its undo log. More than one
    /// transaction has versions only in a chain, or among linked blocks.
    pub(super) versions: Versions<T>,
    /// The variable is a transactor's state, and is named after its type, which takes no `Metadata`.
    pub(super) is_transactor: bool,
    /// No user has a handle to the variable, and so none can `load` it.
    pub(super) is_internal: bool,
    /// Until when readers that have lost back off for writers, in the timer's milliseconds, or zero.
    pub(super) writers_share_until: u32,
    /// The block that has reserved the variable, while no other has an interest in it. One loser may
    /// reserve a million variables, so this takes no `Contention`.
    pub(super) sole_reserver: Option<Arc<Txn>>,
    pub(super) contention: Option<Box<Contention<T>>>,
    pub(super) metadata: Option<Box<Metadata>>,
}

/// What few variables have, boxed to keep the others small.
#[derive(Default)]
pub(super) struct Metadata {
    pub(super) name: Option<&'static str>,
    /// When a block that had read the variable last committed. Kept only for manual transactions.
    pub(super) read_at: u64,
    /// The last version that a manual transaction committed.
    pub(super) manual_version: Option<VersionId>,
    /// An object of a higher layer, which alone knows its type.
    pub(super) attachment: Option<Weak<dyn Any + Send + Sync>>,
}

impl Metadata {
    pub(super) fn is_blank(&self) -> bool {
        matches!(self, Self { name: None, read_at: 0, manual_version: None, attachment: None })
    }
}

impl<T> State<T> {
    pub(super) fn attachment(&self) -> Option<Arc<dyn Any + Send + Sync>> {
        self.metadata.as_ref()?.attachment.as_ref()?.upgrade()
    }

    pub(super) fn metadata(&mut self) -> &mut Metadata {
        self.metadata.get_or_insert_default()
    }

    pub(super) fn stamp_read(&mut self, time: u64) {
        let read_at = &mut self.metadata().read_at;
        *read_at = time.max(*read_at);
    }

    pub(super) fn name(&self) -> Option<&'static str> {
        self.metadata.as_ref()?.name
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
            metadata: None,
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

    /// The variable's `Contention`, made on demand. The sole reserver moves into it.
    pub(super) fn contention(&mut self) -> &mut Contention<T> {
        self.contention.get_or_insert_with(|| Contention::new(self.sole_reserver.take()))
    }

    /// The indexes of the versions that have `version_id`: one transaction's, in its several scopes.
    #[inline]
    pub(super) fn span(&self, version_id: VersionId) -> std::ops::Range<usize> {
        let start = self.versions.partition_point(|version| version.version_id < version_id);
        start..self.versions.partition_point(|version| version.version_id <= version_id)
    }

    /// The index of the latest version written by the transaction of `log`.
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
            self.withdraw_value(at, var, deferred);
            let owner = &self.versions[at].owner;
            deferred.withdraw(owner, |on| matches!(on, Dependency::Order(v) if *v == var));
        }
        self.versions.remove(at).dispose(deferred);
        self.wake_value_waiters(deferred);
    }

    /// For a value at `at` that is about to change: aborts the blocks that have seen it or anything
    /// computed from it, and marks the versions above it stale. Needs the graph's lock.
    pub(super) fn withdraw_value(&mut self, at: usize, var: VarId, deferred: &mut Deferred) {
        for (offset, version) in self.versions[at..].iter_mut().enumerate() {
            if let Some(replay) = version.replay.as_mut().filter(|_| offset > 0) {
                replay.base_changed = true;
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

    /// Makes `version` the committed value, and returns its owner. The caller sets the committed id.
    #[inline(always)]
    pub(super) fn promote(
        &mut self,
        mut version: Version<T>,
        time: u64,
        deferred: &mut Deferred,
    ) -> Arc<Txn> {
        if let Some(value) = version.value.take() {
            std::mem::replace(&mut self.committed, value).dispose(deferred);
        }
        (self.time, self.last_reader) = (time, 0);
        version.dispose(deferred)
    }

    /// Promotes the versions of `version_id`, and any earlier ones, which are of the same cluster.
    /// Returns the id of the last.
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
            self.metadata().manual_version = Some(version_id);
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
