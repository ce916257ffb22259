//! Using a variable that nobody else is using: the common case, which needs no `Access`.

use std::hint::{black_box, cold_path};
use std::mem::ManuallyDrop;

use super::contention::Contention;
use super::scheduling::sleepers::Outcome;
use super::state::State;
use super::value::{Data, Value};
use super::var::Var;
use super::versions::Version;
use crate::txn::{Deferred, Read, TxnLog, VersionId, context};
use crate::util::in_place::overwrite;
use crate::util::sync::{Arc, MutexGuard};
use crate::util::wakers::Wakers;

impl<T: Data> Var<T> {
    /// Locks the variable if there is a current block that may take the fast path, and no writer.
    #[inline(always)]
    fn try_enter<'l>(
        self: &Arc<Self>,
        log: Option<&'l mut TxnLog>,
    ) -> Option<(&'l mut TxnLog, MutexGuard<'_, State<T>>)> {
        // A variable spans two cache lines. Fetched now, the first arrives along with the second.
        black_box(Arc::strong_count(self));
        if let Some(log) = log
            && log.try_proceed() & !self.has_versions()
        {
            let state = self.lock();
            if !self.has_versions() {
                return Some((log, state));
            }
        }
        cold_path();
        None
    }

    /// The committed value for the current block, if that takes no more than logging the read.
    #[inline(always)]
    pub(super) fn try_read(self: &Arc<Self>) -> Option<Value<T>> {
        context::with(|log| {
            let (log, state) = self.try_enter(log)?;
            if state.hinders_reader(log) {
                cold_path();
                return None;
            }
            self.finish_read(state, log)
        })
    }

    /// Like `try_read`, for a block that has any permit or group lock that it needs. A block that has
    /// priority also reserves the variable.
    #[inline]
    pub(super) fn try_read_and_reserve(self: &Arc<Self>, log: &mut TxnLog) -> Option<Value<T>> {
        let mut state = self.lock();
        let is_contested = log.has_priority() && state.contention.is_some();
        if self.has_versions() || is_contested || state.hinders_reader(log) {
            return None;
        }
        if log.has_priority() {
            let (age, known) = (log.txn.age(), state.sole_reserver.as_ref());
            match known.map(|reserver| reserver.age() == age) {
                Some(true) => {}
                Some(false) => return None,
                None => {
                    state.sole_reserver = Some(log.txn.clone());
                    log.note_reservation(self.clone());
                }
            }
        }
        self.finish_read(state, log)
    }

    #[inline(always)]
    fn finish_read(
        self: &Arc<Self>,
        mut state: MutexGuard<'_, State<T>>,
        log: &mut TxnLog,
    ) -> Option<Value<T>> {
        let (value, time) = (self.read_committed(&mut state, log), state.time);
        drop(state);
        may_see(time, log).then_some(value)
    }

    /// Starts the current block's first write, if nobody else has written the variable or has a
    /// right to it. `write` makes the new value, if it is known yet, from the committed one.
    #[inline(always)]
    fn try_write<R>(
        self: &Arc<Self>,
        reads: bool,
        write: impl FnOnce(&Value<T>) -> (Option<Value<T>>, R),
    ) -> Option<(VersionId, R)> {
        context::with(|log| {
            let (log, mut state) = self.try_enter(log)?;
            if !state.admits_writer(log) {
                cold_path();
                return None;
            }
            let (version_id, time) = (state.versions.next_id(), state.time);
            let (value, result) = write(&state.committed);
            self.overwrite_committed(&mut state, version_id, value, reads, log);
            self.mark_has_versions(&state);
            drop(state);
            (!reads || may_see(time, log)).then_some((version_id, result))
        })
    }

    /// Writes `value`, and takes it out of the option, if the fast path is open.
    #[inline]
    pub(super) fn try_set(self: &Arc<Self>, value: &mut Option<Value<T>>) {
        self.try_write(false, |_| (value.take(), ()));
    }

    /// Begins an update. Returns the new version's id, and a copy of the value to change and `store`.
    #[inline(always)]
    pub(super) fn try_lease(self: &Arc<Self>) -> Option<(VersionId, Value<T>)> {
        self.try_write(true, |committed| (None, committed.clone()))
    }

    /// Like `try_lease`, for an update that has a need. Gives `Some(None)` if the need is not met.
    #[inline]
    pub(super) fn try_lease_if(
        self: &Arc<Self>,
        need: usize,
        outcome: Outcome,
    ) -> Option<Option<(VersionId, Value<T>)>> {
        context::with(|log| {
            let (log, mut state) = self.try_enter(log)?;
            let (time, mut lease) = (state.time, None);
            let is_met = state.meets(need);
            if is_met && !state.admits_writer(log) {
                return None;
            }
            self.note_finding(&state, (need, is_met), outcome, log);
            if is_met {
                let (version_id, _) =
                    *lease.insert((state.versions.next_id(), state.committed.clone()));
                self.overwrite_committed(&mut state, version_id, None, true, log);
                self.mark_has_versions(&state);
            }
            drop(state);
            may_see(time, log).then_some(lease)
        })
    }

    /// Logs whether the committed value has met `need`, so that a `retry` can sleep on the need.
    #[inline(always)]
    pub(super) fn note_finding(
        self: &Arc<Self>,
        state: &State<T>,
        (need, is_met): (usize, bool),
        outcome: Outcome,
        log: &mut TxnLog,
    ) {
        if !is_met {
            log.note_read(Read { var: self.clone(), seen: self.committed_id() });
            log.note_unmet(self.id(), need);
        } else if outcome == Outcome::Hidden && state.last_reader != log.attempt {
            log.note_met(self.id());
        }
    }

    /// Copies the committed value, and logs the read unless this attempt was the last to do so.
    #[inline(always)]
    pub(super) fn read_committed(
        self: &Arc<Self>,
        state: &mut State<T>,
        log: &mut TxnLog,
    ) -> Value<T> {
        if std::mem::replace(&mut state.last_reader, log.attempt) != log.attempt {
            log.note_read(Read { var: self.clone(), seen: self.committed_id() });
        }
        state.committed.clone()
    }

    /// Puts the first version on top of the committed value, which the write `reads` or not.
    #[inline(always)]
    pub(super) fn overwrite_committed(
        self: &Arc<Self>,
        state: &mut State<T>,
        version_id: VersionId,
        value: Option<Value<T>>,
        reads: bool,
        log: &mut TxnLog,
    ) {
        state.versions.push_first(|| Version::new(log, version_id, value));
        let (has_read, committed) = (state.last_reader == log.attempt, self.committed_id());
        let read = has_read.then(|| log.take_recent_read(self.id(), committed)).flatten();
        let seen = (reads || read.is_some()).then_some(committed);
        log.note_write(read.map_or_else(|| self.clone() as _, |read| read.var), version_id, seen);
    }

    /// Runs `change` on `value`, under no lock, and stores the result as the value of `version_id`.
    #[inline(always)]
    pub(super) fn run_leased<R>(
        &self,
        version_id: VersionId,
        value: Value<T>,
        change: impl FnOnce(&mut T) -> R,
    ) -> R {
        let mut lease = Lease { var: self, version_id, value: ManuallyDrop::new(None) };
        let result = change(lease.value.insert(value).get_mut());
        self.store(version_id, ManuallyDrop::new(lease).value.take());
        result
    }

    /// Ends a lease: gives the version its value.
    #[inline(always)]
    pub(super) fn store(&self, version_id: VersionId, value: Option<Value<T>>) {
        let value = ManuallyDrop::new(value);
        let mut state = self.lock();
        let is_alone = !state.contention.as_deref().is_some_and(Contention::has_value_waiters);
        if let Some(last) = state.versions.last_mut()
            && (last.version_id == version_id) & last.value.is_none() & is_alone
        {
            return overwrite(&mut last.value, ManuallyDrop::into_inner(value));
        }
        drop(state);
        self.store_among_others(version_id, ManuallyDrop::into_inner(value));
    }

    /// The slow path of `store`, where the version may not be the last, or tasks wait for its value.
    #[cold]
    fn store_among_others(&self, version_id: VersionId, mut value: Option<Value<T>>) {
        let mut wakers = Wakers::default();
        let mut state = self.lock();
        // The version is gone if the transaction has been aborted meanwhile.
        if let Some(at) = state.span(version_id).next_back() {
            std::mem::swap(&mut state.versions[at].value, &mut value);
        }
        if let Some(contention) = &mut state.contention {
            contention.wake_value_waiters(&mut wakers);
        }
    }
}

impl<T: Data> State<T> {
    /// Whether a read of the committed value may have to wait.
    #[inline(always)]
    fn hinders_reader(&self, log: &TxnLog) -> bool {
        let hinders = |others: &Contention<T>| {
            others.queue.awaits_prepared_readers() || others.throttles(log)
        };
        self.contention.as_deref().is_some_and(hinders)
    }

    /// Whether a first write may go ahead without asking the scheduler.
    #[inline(always)]
    fn admits_writer(&self, log: &TxnLog) -> bool {
        self.sole_reserver.is_none()
            && self.contention.as_deref().is_none_or(|others| others.admit_writer(log))
    }
}

impl<T> Contention<T> {
    /// Whether a writer may pass on the fast path. Only a block without an age passes an open queue
    /// here: any other may be the oldest, which the queue has to note.
    #[inline(never)]
    fn admit_writer(&self, log: &TxnLog) -> bool {
        if !self.reservations.is_empty() || !self.prepared_readers.is_empty() || self.throttles(log)
        {
            return false;
        }
        if self.queue.is_empty() {
            return true;
        }
        let passes = self.queue.is_open() && log.txn.known_age().is_none();
        if passes {
            log.txn.mark_contested();
        }
        passes
    }
}

/// Whether the block may see a value committed at `time`. If not, the block has been aborted.
#[inline(always)]
fn may_see(time: u64, log: &mut TxnLog) -> bool {
    #[inline(never)]
    fn extend_snapshot(time: u64, log: &mut TxnLog) {
        log.extend_snapshot(time, &mut Deferred::new());
    }
    if !log.snapshot_covers(time) {
        extend_snapshot(time, log);
    }
    !log.is_aborted()
}

/// A value that a closure is changing. Dropped only if the closure panics, and then stores the value,
/// so that no task waits for it for ever.
struct Lease<'a, T: Data> {
    var: &'a Var<T>,
    version_id: VersionId,
    value: ManuallyDrop<Option<Value<T>>>,
}

impl<T: Data> Drop for Lease<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.var.store_among_others(self.version_id, self.value.take());
    }
}
