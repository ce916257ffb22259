//! Transactions driven one step at a time, on the same variables as blocks.
//!
//! This is the scheduler of Kumar and Peri's *A Correctness Criterion for Eager Approach
//! Validation for Transactional Memory System*. It never waits and never runs anything again. A
//! step is refused, and its transaction rolled back, if it would touch another transaction's
//! uncommitted write or close a cycle in the conflict graph.
//!
//! ```
//! use transactors::{TVar, manual::Transaction};
//!
//! # fn main() -> Result<(), transactors::manual::Conflict> {
//! let x = TVar::new(0);
//! let (mut slow, mut fast) = (Transaction::begin(), Transaction::begin());
//! let seen = slow.read(&x)?;
//! fast.write(&x, 10)?;
//! fast.commit()?;
//! assert!(slow.write(&x, seen + 1).is_err(), "that would lose an update");
//! assert_eq!(x.load(), 10);
//! # Ok(()) }
//! ```
//!
//! Towards blocks, an open transaction is a parked block: they wait for its writes, and abort it
//! when their patience runs out. A block counts as happening at the moment it commits. A
//! transaction is also aborted once about 4,096 others have had to be ordered after it. Each step
//! takes a lock that all manual transactions share.

use std::fmt;
use std::task::{Poll, Waker};

use super::TVar;
use super::access::{Access, Intent};
use super::conflict_graph::{self, ConflictGraph, ManualReader, NodeKey, Step};
use super::request::{Answer, Base, Request};
use super::state::State;
use super::value::{Data, Value};
use super::var::Var;
use crate::error::Detail;
use crate::txn::{
    AbortCause, Attempt, Deferred, ManualReads, Subject, TxnKind, TxnLog, Variable, VersionId,
};
use crate::util::sync::Arc;

/// Why a step was refused. The transaction has been rolled back, and refuses every later step.
#[derive(Clone, Debug)]
pub struct Conflict(Detail);

impl Conflict {
    fn in_use(variable: &Subject) -> Self {
        Self(Detail::new(format_args!("another transaction is using {variable}")))
    }

    fn cycle(step: fmt::Arguments<'_>) -> Self {
        Self(Detail::new(format_args!("no serial order would explain {step}")))
    }

    fn evicted() -> Self {
        Self(Detail::new("the transaction held up others for too long, and was aborted"))
    }
}

impl fmt::Display for Conflict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "refused: {}", self.0)
    }
}

impl std::error::Error for Conflict {}

/// A variable without its type, as a manual transaction remembers it.
trait Touched: Send + Sync {
    /// Removes the manual reader that has this key.
    fn forget_reader(&self, key: usize);

    /// The last time at which a block that had read the variable committed.
    fn read_at(&self) -> u64;

    /// The variable's name, if a block that has read it waits for a store.
    fn read_by_prepared(&self) -> Option<Subject>;
}

impl<T: Data> Touched for Var<T> {
    fn forget_reader(&self, key: usize) {
        self.edit().contention().manual_readers.remove(key);
    }

    fn read_at(&self) -> u64 {
        self.lock().read_at()
    }

    fn read_by_prepared(&self) -> Option<Subject> {
        let state = self.lock();
        state.has_prepared_readers().then(|| state.subject())
    }
}

impl<T: Data> ManualReads for Var<T> {
    fn stamp_read(&self, time: u64) {
        self.lock().stamp_read(time);
    }

    fn has_manual_readers(&self) -> bool {
        self.shows_manual_readers()
    }

    fn overtake_manual_readers(&self, time: u64, deferred: &mut Deferred) {
        let state = self.lock();
        let readers = state.contention.iter().flat_map(|contention| &contention.manual_readers);
        let left_behind = readers.filter(|(_, reader)| reader.overtake(time));
        let left_behind: Vec<_> = left_behind.map(|(_, reader)| reader.txn.clone()).collect();
        drop(state);
        for txn in left_behind {
            deferred.abort(&txn, &AbortCause::withdrawn());
        }
    }
}

impl<T> State<T> {
    /// When a block wrote the committed value. A manual writer has edges in the graph instead.
    fn written_at(&self, committed: VersionId) -> u64 {
        let manual_version = self.metadata.as_ref().and_then(|metadata| metadata.manual_version);
        if manual_version == Some(committed) { 0 } else { self.time }
    }

    fn read_at(&self) -> u64 {
        self.metadata.as_ref().map_or(0, |metadata| metadata.read_at)
    }
}

/// A transaction that you drive by hand. Dropping it aborts it.
///
/// A transaction is no part of any block that it is used in.
#[must_use = "dropping a transaction aborts it"]
pub struct Transaction {
    attempt: Attempt,
    open: Result<Open, Conflict>,
}

/// The state of a transaction that no step has been refused yet.
struct Open {
    node: NodeKey,
    reader: Arc<ManualReader>,
    /// The variables read, each with this transaction's key among its manual readers.
    read: Vec<(Arc<dyn Touched>, usize)>,
    written: Vec<Arc<dyn Touched>>,
}

impl Transaction {
    /// Begins a transaction, which comes after all that have finished.
    pub fn begin() -> Self {
        let mut attempt = Attempt::begin(TxnKind::Manual);
        attempt.park(Waker::noop());
        let open = attempt.parked().ok_or_else(Conflict::evicted).map(|txn| {
            let mut deferred = Deferred::new();
            let (node, reader) = conflict_graph::lock(&mut deferred).begin(txn);
            let (read, written) = (Vec::new(), Vec::new());
            Open { node, reader, read, written }
        });
        Self { attempt, open }
    }

    /// Reads the committed value of `var`, or this transaction's own write to it.
    ///
    /// # Errors
    ///
    /// If another transaction has written `var`, or no serial order would explain the read.
    pub fn read<T: Clone + Send + Sync + 'static>(&mut self, var: &TVar<T>) -> Result<T, Conflict> {
        let var = &var.var;
        let value = self.step(|open, log, conflicts, deferred| {
            let mut state = var.edit_for_access();
            match var.decide(&mut state, log, Request::Read, deferred) {
                Answer::Go(Base::Committed) => {}
                Answer::Go(Base::Own(at)) => return Ok(state.value_at(at)),
                _ => return Err(Conflict::in_use(&state.subject())),
            }
            let readers = &mut state.contention().manual_readers;
            if readers.iter().all(|(_, known)| !Arc::ptr_eq(known, &open.reader)) {
                open.read.push((var.clone(), readers.insert(open.reader.clone())));
            }
            let erased: Arc<dyn Variable> = var.clone();
            if conflicts.try_step(
                open.node,
                Step::Read,
                &erased,
                state.written_at(var.committed_id()),
            ) {
                Ok(state.committed.clone())
            } else {
                Err(Conflict::cycle(format_args!("reading {}", state.subject())))
            }
        })?;
        Ok(value.into_inner())
    }

    /// Writes `var` in place. Others are kept from it until this transaction ends.
    ///
    /// # Errors
    ///
    /// If another transaction has written `var`, or no serial order would explain the write.
    pub fn write<T: Clone + Send + Sync + 'static>(
        &mut self,
        var: &TVar<T>,
        value: T,
    ) -> Result<(), Conflict> {
        let var = &var.var;
        let mut access = Access::new(var, Intent::Set(Value::new(value)));
        self.step(|open, log, conflicts, deferred| {
            let mut state = var.edit_for_access();
            let Answer::Go(base) = var.decide(&mut state, log, Request::Set, deferred) else {
                return Err(Conflict::in_use(&state.subject()));
            };
            let (floor, erased) =
                (state.written_at(var.committed_id()).max(state.read_at()), var.clone() as _);
            if !conflicts.try_step(open.node, Step::Write, &erased, floor) {
                return Err(Conflict::cycle(format_args!("writing {}", state.subject())));
            }
            if matches!(base, Base::Committed) {
                open.written.push(var.clone());
            }
            match access.perform(state, base, log, deferred) {
                Poll::Ready(_) => Ok(()),
                Poll::Pending => Err(Conflict::evicted()),
            }
        })
    }

    /// Makes the writes visible, all at once.
    ///
    /// # Errors
    ///
    /// If a step has been refused, if blocks have since left the transaction no place in the order,
    /// or if it would have to wait for a store, to commit a block that has read what it overwrites.
    pub fn commit(mut self) -> Result<(), Conflict> {
        let open = self.open.as_ref().map_err(Conflict::clone)?;
        let mut deferred = Deferred::new();
        let mut conflicts = conflict_graph::lock(&mut deferred);
        let _ = self.attempt.poll_resume(Waker::noop());
        let mut verdict = Err(Conflict::evicted());
        let certify = |time| {
            // Blocks that read these variables before the writes may have committed since.
            let floor = open.written.iter().map(|var| var.read_at()).max();
            verdict = match open.written.iter().find_map(|var| var.read_by_prepared()) {
                Some(variable) => Err(Conflict::in_use(&variable)),
                None if conflicts.certify(open.node, floor.unwrap_or(0)) => Ok(time),
                None => Err(Conflict::cycle(format_args!("this commit"))),
            };
            verdict.is_ok()
        };
        self.attempt.commit_manual(certify, &mut deferred);
        conflicts.end(open.node, verdict.as_ref().ok().copied(), &mut deferred);
        drop(conflicts);
        verdict.map(drop)
    }

    /// Rolls the writes back.
    pub fn abort(self) {}

    /// Runs one step under both graphs' locks. Rolls the transaction back if the step is refused.
    fn step<R>(
        &mut self,
        step: impl FnOnce(
            &mut Open,
            &mut TxnLog,
            &mut ConflictGraph,
            &mut Deferred,
        ) -> Result<R, Conflict>,
    ) -> Result<R, Conflict> {
        let open = self.open.as_mut().map_err(|conflict| conflict.clone())?;
        let _ = self.attempt.poll_resume(Waker::noop());
        let result = self.attempt.log().ok_or_else(Conflict::evicted).and_then(|log| {
            let mut deferred = Deferred::new();
            let mut conflicts = conflict_graph::lock(&mut deferred);
            let result = step(open, log, &mut conflicts, &mut deferred);
            result.map(|value| (value, log.is_aborted()))
        });
        let conflict = match result {
            Ok((value, false)) => {
                self.attempt.park(Waker::noop());
                return Ok(value);
            }
            Ok((_, true)) => Conflict::evicted(),
            Err(conflict) => conflict,
        };
        self.attempt.give_up();
        self.open = Err(conflict.clone());
        Err(conflict)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        for (var, key) in &self.read {
            var.forget_reader(*key);
        }
        let mut deferred = Deferred::new();
        conflict_graph::lock(&mut deferred).end(self.node, None, &mut deferred);
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Transaction");
        fields.field("refused", &self.open.as_ref().err()).finish_non_exhaustive()
    }
}
