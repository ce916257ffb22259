//! Using a variable that nobody else is using: the common case, which needs no `Access`.

use super::state::{State, Version};
use super::value::{Data, Value};
use super::var::Var;
use crate::sync::Arc;
use crate::txn::notifiable::Rank;
use crate::txn::{Effects, Log, Read, Wakers, context};

impl<T: Data> Var<T> {
    /// The committed value for the current block, if that takes no more than logging the read.
    #[inline]
    pub(super) fn try_read(self: &Arc<Self>) -> Option<Value<T>> {
        context::with(|log| {
            let log = log.filter(|_| !self.has_versions())?;
            let mut state = log.try_proceed().then(|| self.lock())?;
            let value = state.versions.is_empty().then(|| self.read_committed(&mut state, log))?;
            let time = state.time;
            drop(state);
            may_see(time, log).then_some(value)
        })
    }

    /// Starts the current block's first write, if nobody has written, awaits or watches the
    /// variable. `write` makes the new value, if it is known yet, from the committed one.
    #[inline]
    fn try_write<R>(
        self: &Arc<Self>,
        reads: bool,
        write: impl FnOnce(&Value<T>) -> (Option<Value<T>>, R),
    ) -> Option<(Rank, R)> {
        context::with(|log| {
            let log = log.filter(|_| !self.has_versions())?;
            let mut state = log.try_proceed().then(|| self.edit())?;
            if !state.versions.is_empty() || state.crowd.is_some() {
                return None;
            }
            let (value, result) = write(&state.committed);
            let (rank, time) = (state.next_rank(), state.time);
            self.overwrite_committed(&mut state, rank, value, reads, log);
            drop(state);
            (!reads || may_see(time, log)).then_some((rank, result))
        })
    }

    /// Takes the value out of `value` if it succeeds.
    #[inline]
    pub(super) fn try_set(self: &Arc<Self>, value: &mut Option<Value<T>>) {
        self.try_write(false, |_| (value.take(), ()));
    }

    /// What to give to `lend`.
    #[inline]
    pub(super) fn try_lease(self: &Arc<Self>) -> Option<(Rank, Value<T>)> {
        self.try_write(true, |committed| (None, committed.clone()))
    }

    #[inline(always)]
    pub(super) fn read_committed(
        self: &Arc<Self>,
        state: &mut State<T>,
        log: &mut Log,
    ) -> Value<T> {
        if std::mem::replace(&mut state.last_reader, log.attempt) != log.attempt {
            log.note_read(Read { var: self.clone(), seen: state.rank });
        }
        state.committed.clone()
    }

    /// Puts the first version on top of the committed value, which the write `reads` or not.
    #[inline(always)]
    pub(super) fn overwrite_committed(
        self: &Arc<Self>,
        state: &mut State<T>,
        rank: Rank,
        value: Option<Value<T>>,
        reads: bool,
        log: &mut Log,
    ) {
        state.versions.push_back(Version::new(log, rank, value));
        if state.last_reader == log.attempt
            && let Some(read) = log.take_recent_read(self.id(), state.rank)
        {
            return log.note_write(read.var, rank, Some(read.seen));
        }
        log.note_write(self.clone(), rank, reads.then_some(state.rank));
    }

    /// Runs `change`, under no lock, on the value for the version at `rank`, and stores the result.
    #[inline]
    pub(super) fn lend<R>(
        &self,
        rank: Rank,
        value: Value<T>,
        change: impl FnOnce(&mut T) -> R,
    ) -> R {
        let mut lease = Lease { var: self, rank, value: None };
        change(lease.value.insert(value).get_mut())
    }
}

/// Whether the block may see a value that was committed at `time`. If not, it has been aborted.
#[inline(always)]
fn may_see(time: u64, log: &mut Log) -> bool {
    if !log.fits(time) {
        log.extend_snapshot(time, &mut Effects::new());
    }
    !log.is_aborted()
}

/// A value that is out for a closure to change. Dropping it stores the value, also in a panic.
struct Lease<'a, T: Data> {
    var: &'a Var<T>,
    rank: Rank,
    value: Option<Value<T>>,
}

impl<T: Data> Drop for Lease<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        let mut state = self.var.lock();
        let is_alone = state.crowd.is_none();
        match state.versions.back_mut() {
            Some(last) if last.rank == self.rank && is_alone => {
                std::mem::swap(&mut last.value, &mut self.value);
            }
            _ => {
                drop(state);
                self.store_among_others();
            }
        }
    }
}

impl<T: Data> Lease<'_, T> {
    #[cold]
    fn store_among_others(&mut self) {
        let mut wakers = Wakers::default();
        let mut state = self.var.lock();
        // The version is gone if the transaction has been aborted meanwhile.
        if let Some(at) = state.span(self.rank).next_back() {
            std::mem::swap(&mut state.versions[at].value, &mut self.value);
        }
        if let Some(crowd) = &mut state.crowd {
            crowd.wake_onlookers(&mut wakers);
        }
    }
}
