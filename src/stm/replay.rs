//! Replayable writes in a chain. They are recomputed lazily, by whoever next needs the value, so a
//! run of failures ahead of them costs one replay each rather than one per failure.

use std::panic::{self, AssertUnwindSafe};
use std::task::{Context, Poll};

use super::state::State;
use super::value::{Data, Value};
use super::var::Var;
use super::versions::{Change, Serial};
use crate::txn::{AbortCause, Deferred, Readiness, VarId, VersionId};

/// The closure of a replayable version, taken out to be run on `base` under no lock.
struct Job<T> {
    version_id: VersionId,
    serial: Serial,
    change: Change<T>,
    base: Value<T>,
}

impl<T: Data> State<T> {
    /// Clears away the aborted versions beneath `version_id`, and says whether that write can commit.
    pub(super) fn readiness(
        &mut self,
        version_id: VersionId,
        var: VarId,
        deferred: &mut Deferred,
    ) -> Readiness {
        self.purge_beneath(self.span(version_id).start, var, deferred);
        let span = self.span(version_id);
        let ahead = span.start.checked_sub(1).map(|at| self.versions[at].owner.clone());
        match (self.versions[span].iter().any(|version| version.stale), ahead) {
            (true, ahead) => Readiness::NeedsReplay(ahead),
            (false, Some(ahead)) => Readiness::Behind(ahead),
            (false, None) => Readiness::Ready,
        }
    }

    /// Takes the closure of the first stale version up to `version_id`. Pending while another thread
    /// has to act first.
    fn next_job(&mut self, version_id: VersionId) -> Poll<Option<Job<T>>> {
        let at = self.versions.partition_point(|version| !version.stale);
        let Some(version_id) =
            self.versions.get(at).map(|v| v.version_id).filter(|first| *first <= version_id)
        else {
            return Poll::Ready(None);
        };
        let beneath = at.checked_sub(1).map(|at| self.versions[at].value.as_ref());
        let base = beneath.unwrap_or(Some(&self.committed)).cloned();
        // A stale version that cannot be replayed is aborted, and about to be undone.
        let (Some(base), Some(replay)) = (base, &mut self.versions[at].replay) else {
            return Poll::Pending;
        };
        let Some(change) = replay.change.take() else {
            return Poll::Pending;
        };
        replay.base_changed = false;
        Poll::Ready(Some(Job { version_id, serial: replay.serial, change, base }))
    }
}

impl<T: Data> Var<T> {
    /// Brings every version up to `version_id` up to date. No lock may be held.
    pub(super) fn poll_refresh(&self, version_id: VersionId, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let mut state = self.edit();
            let job = match state.next_job(version_id) {
                Poll::Ready(Some(job)) => job,
                Poll::Ready(None) => return Poll::Ready(()),
                Poll::Pending => {
                    state.contention().await_value(cx.waker());
                    return Poll::Pending;
                }
            };
            drop(state);
            self.run(job);
        }
    }

    /// Runs one closure and stores its result.
    ///
    /// A panic may rest on a value that never commits. So a panic restarts the closure's block, which
    /// then reads the value, and so comes to fail like any other block if the panic is real.
    fn run(&self, mut job: Job<T>) {
        let mut value = job.base.clone();
        let panic = panic::catch_unwind(AssertUnwindSafe(|| (job.change)(value.get_mut()))).err();
        let mut deferred = Deferred::new();
        if panic.is_some() {
            // Others may need a value here until the block has been rolled back.
            (job.change, value) = (Box::new(|_: &mut T| ()), job.base.clone());
            deferred.graph();
        }
        let mut state = self.edit();
        let (span, subject) = (state.span(job.version_id), state.subject());
        let found = state.versions[span].iter_mut().rfind(|version| {
            let replay = version.replay.as_ref();
            replay.is_some_and(|replay| replay.serial == job.serial)
        });
        match found.and_then(|v| Some((v.replay.as_mut()?, &mut v.value, &mut v.stale, &v.owner))) {
            Some((replay, stored, stale, owner)) => {
                replay.change = Some(job.change);
                *stale = replay.base_changed;
                stored.replace(value).into_iter().for_each(|old| old.dispose(&mut deferred));
                if panic.is_some() {
                    deferred.abort(owner, &AbortCause::replay_panicked(subject));
                }
            }
            None => {
                value.dispose(&mut deferred);
                deferred.later(move || drop(job.change));
            }
        }
        job.base.dispose(&mut deferred);
        state.contention().wake_value_waiters(&mut deferred.wakers);
    }
}
