//! Doing a read or write that `isolation` has allowed.

use std::task::Poll;

use super::access::{Access, Grant, Intent};
use super::request::Base;
use super::state::State;
use super::value::{Data, Value};
use super::var::Editing;
use super::versions::{Change, Replay, Serial, Version};
use crate::txn::{
    Deferred, Dependency, Phase, Read, TxnKind, TxnLog, VersionId, confirm_source, logical_clock,
};

impl<T: Data> Access<'_, T> {
    /// Does the access, under the locks with which it was allowed. Pending if the transaction is
    /// aborted.
    pub(super) fn perform(
        &mut self,
        mut state: Editing<'_, T>,
        base: Base,
        log: &mut TxnLog,
        deferred: &mut Deferred,
    ) -> Poll<Grant<T>> {
        // A standalone call's closure runs only once, so from here on nobody may abort it.
        if log.kind == TxnKind::Standalone
            && !log.txn.try_transition(Phase::Running, Phase::Committing)
        {
            return Poll::Pending;
        }
        let intent = std::mem::replace(&mut self.intent, Intent::Read);
        let (mut committed_at, mut source) = (None, None);
        let grant = match base {
            Base::Own(at) => self.use_own(&mut state, at, intent, log, deferred),
            Base::Committed => {
                committed_at = (!matches!(intent, Intent::Set(_))).then_some(state.time);
                self.use_committed(&mut state, intent, log)
            }
            Base::Follow => {
                let last = state.versions.last().map(|version| &version.owner);
                // A prepared value has its commit time already, and is validated like a committed one.
                committed_at = last.and_then(|last| deferred.graph().prepared_at(last));
                let is_ended = committed_at.is_none() && !self.var.is_chained();
                source = last.filter(|_| is_ended).cloned();
                self.follow(&mut state, intent, log, deferred)
            }
        };
        drop(state);

        if let Some(time) = committed_at.filter(|&time| !log.snapshot_covers(time)) {
            log.extend_snapshot(time, deferred);
        }
        if let Some(source) = source {
            confirm_source(log, &source, deferred);
        }
        if log.is_aborted() {
            // The value may not fit with those seen before, so the block must not get it.
            deferred.discard(grant);
            return Poll::Pending;
        }
        Poll::Ready(grant)
    }

    fn note_read(&self, seen: VersionId, log: &mut TxnLog) {
        let var = self.var.clone();
        log.note_read(Read { var, seen });
    }

    /// Works from the committed value, of a variable that has no writer.
    fn use_committed(&self, state: &mut State<T>, intent: Intent<T>, log: &mut TxnLog) -> Grant<T> {
        if let Intent::Read = intent {
            if log.kind == TxnKind::Standalone {
                state.stamp_read(logical_clock::now());
                return Grant::Value(state.committed.clone());
            }
            return Grant::Value(self.var.read_committed(state, log));
        }
        if let Intent::UpdateIf(need, outcome) = intent {
            let is_met = state.meets(need);
            self.var.note_finding(state, (need, is_met), outcome, log);
            if !is_met {
                return Grant::Unmet;
            }
        }
        let (version_id, reads) = (state.versions.next_id(), !matches!(intent, Intent::Set(_)));
        let (value, grant) = intent.write(version_id, || state.committed.clone());
        self.var.overwrite_committed(state, version_id, value, reads, log);
        grant
    }

    /// Works from another transaction's uncommitted version, and records the dependency on it.
    fn follow(
        &self,
        state: &mut State<T>,
        intent: Intent<T>,
        log: &mut TxnLog,
        deferred: &mut Deferred,
    ) -> Grant<T> {
        let last = state.versions.len() - 1;
        if let Intent::Apply(change) = intent {
            let (ahead, order) = (&state.versions[last].owner, Dependency::Order(self.var.id()));
            deferred.graph().depend(&log.txn, log.scopes.current, ahead, order);
            let version_id = state.versions.next_id();
            return self.append(state, last + 1, version_id, change, log);
        }
        let seen = self.depend_on(state, last, log, deferred);
        let value = state.value_at(last);
        if let Intent::Read = intent {
            self.note_read(seen, log);
            return Grant::Value(value);
        }
        let seen = (!matches!(intent, Intent::Set(_))).then_some(seen);
        let version_id = state.versions.next_id();
        let (value, grant) = intent.write(version_id, || value);
        state.versions.insert(last + 1, Version::new(log, version_id, value));
        log.note_write(self.var.clone(), version_id, seen);
        log.flags.follows = true;
        grant
    }

    /// Makes the transaction depend on the value of another's version, and returns that version's id.
    fn depend_on(
        &self,
        state: &mut State<T>,
        at: usize,
        log: &TxnLog,
        deferred: &mut Deferred,
    ) -> VersionId {
        let subject = state.subject();
        let version = &mut state.versions[at];
        version.followed = true;
        let value = Dependency::Value(self.var.id(), version.version_id, subject);
        deferred.graph().depend(&log.txn, log.scopes.current, &version.owner, value);
        version.version_id
    }

    /// Inserts a replayable version at `at`. Its value is computed later.
    fn append(
        &self,
        state: &mut State<T>,
        at: usize,
        version_id: VersionId,
        change: Change<T>,
        log: &mut TxnLog,
    ) -> Grant<T> {
        let serial = Serial(state.versions.next_id());
        let mut version = Version::new(log, version_id, None);
        version.stale = true;
        version.replay =
            Some(Box::new(Replay { serial, change: Some(change), base_changed: false }));
        state.versions.insert(at, version);
        log.note_write(self.var.clone(), version_id, None);
        log.flags.follows = true;
        Grant::Appended(version_id)
    }

    /// Works from the transaction's own version at `at`. A write in another scope adds a version, so
    /// that the scope can be undone alone.
    fn use_own(
        &self,
        state: &mut State<T>,
        mut at: usize,
        intent: Intent<T>,
        log: &mut TxnLog,
        deferred: &mut Deferred,
    ) -> Grant<T> {
        let Version { version_id, scope, .. } = state.versions[at];
        log.forget_met(self.var.id());
        let replayable = state.versions[at].replay.is_some();
        log.scopes.note_use(scope, || state.subject());
        if replayable && !matches!(intent, Intent::Apply(_)) {
            // The block now sees or overwrites the result of its `apply` closures, and so depends on
            // the value beneath them.
            let beneath = state.span(version_id).start.checked_sub(1);
            let committed = self.var.committed_id();
            self.note_read(
                beneath.map_or(committed, |at| self.depend_on(state, at, log, deferred)),
                log,
            );
        }
        if let Intent::Read = intent {
            return Grant::Value(state.value_at(at));
        }
        if state.is_shared(at) {
            state.withdraw_value(at, self.var.id(), deferred);
        }
        let intent = match intent {
            Intent::Apply(change) if replayable => {
                return self.append(state, at + 1, version_id, change, log);
            }
            intent => intent,
        };
        at -= state.merge_beneath(at, log, deferred);
        if replayable || log.scopes.owner_of(scope) != log.scopes.current {
            let (value, grant) = intent.write(version_id, || state.value_at(at));
            state.versions.insert(at + 1, Version::new(log, version_id, value));
            log.note_write(self.var.clone(), version_id, None);
            return grant;
        }
        let mut old = state.versions[at].value.take();
        let (value, grant) =
            intent.write(version_id, || old.take().unwrap_or_else(|| state.value_at(at)));
        state.versions[at].value = value;
        old.into_iter().for_each(|old| old.dispose(deferred));
        grant
    }
}

impl<T: Data> Intent<T> {
    /// The value for the new version, if it is known yet, and what the caller is to do.
    #[inline]
    fn write(
        self,
        version_id: VersionId,
        current: impl FnOnce() -> Value<T>,
    ) -> (Option<Value<T>>, Grant<T>) {
        match self {
            Self::Set(value) => (Some(value), Grant::Written),
            Self::Apply(change) => (None, Grant::Lease(version_id, current(), Some(change))),
            Self::Read | Self::Update | Self::UpdateIf(..) => {
                (None, Grant::Lease(version_id, current(), None))
            }
        }
    }
}

impl<T: Data> State<T> {
    /// Drops the version beneath `at` if the two can now only be undone together, so that a block
    /// that writes in one scope after another keeps two versions and not one for each. Returns how
    /// many went.
    fn merge_beneath(&mut self, at: usize, log: &TxnLog, deferred: &mut Deferred) -> usize {
        let merges = at.checked_sub(1).is_some_and(|beneath| {
            let (upper, lower) = (&self.versions[at], &self.versions[beneath]);
            upper.version_id == lower.version_id
                && lower.replay.is_none()
                && log.scopes.owner_of(upper.scope) == log.scopes.owner_of(lower.scope)
        });
        if merges {
            self.versions.remove(at - 1).dispose(deferred);
        }
        usize::from(merges)
    }
}
