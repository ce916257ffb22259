//! One attempt at a block, as the task that runs it sees it.

use std::future::poll_fn;
use std::panic::{self, AssertUnwindSafe};
use std::task::{Context, Poll, Waker, ready};

use super::commit::{Decision, commit_manual, commit_single, poll_replay, requeue};
use super::state::{
    AbortCause, CallId, Deferred, Event, Loss, Phase, RerunState, Role, StoreUse, Txn, TxnKind,
    TxnLog, Undo, WaitState,
};
use super::wait::recheck_needs;
use crate::Error;
use crate::txn::state::{context, counters, pool};
use crate::util::background::{self, BackgroundTask};
use crate::util::in_place::overwrite;
use crate::util::sync::Arc;

/// A transaction as its own task holds it. Dropping an attempt aborts the transaction. If it is too
/// late for that, the `on_commit` actions still run when the transaction commits.
#[derive(Default)]
pub(crate) struct Attempt {
    /// Present from `begin` or `poll_resume` until `park` or `end`.
    log: Option<Box<TxnLog>>,
    /// Present once the transaction has parked or ended.
    txn: Option<Arc<Txn>>,
    /// The transaction has ended or waits in `retry`, and its timer may have to run meanwhile.
    is_timed: bool,
}

impl Attempt {
    #[inline]
    pub(crate) fn begin(kind: TxnKind) -> Self {
        let mut log = pool::take(Phase::Running);
        log.kind = kind;
        Self { log: Some(log), txn: None, is_timed: false }
    }

    /// Makes this the next attempt of the block that `rerun_state` belongs to.
    pub(crate) fn set_rerun_state(&mut self, rerun_state: &mut RerunState) {
        if let Some(log) = self.log() {
            log.set_rerun_state(rerun_state);
        }
    }

    /// The log, unless the transaction is parked or over.
    #[inline]
    pub(crate) fn log(&mut self) -> Option<&mut TxnLog> {
        self.log.as_deref_mut()
    }

    /// The descriptor, once the transaction has parked.
    pub(crate) fn parked(&self) -> Option<&Arc<Txn>> {
        self.txn.as_ref()
    }

    /// Makes the transaction current on this thread while `work` runs.
    #[inline]
    pub(crate) fn enter<R>(&mut self, work: impl FnOnce() -> R) -> R {
        context::enter(&mut self.log, work)
    }

    /// Takes the log back after a park, or gives the loss if the transaction has been rolled back.
    #[inline]
    pub(crate) fn poll_resume(&mut self, waker: &Waker) -> Poll<Result<(), Box<Loss>>> {
        if self.log.is_some() { Poll::Ready(Ok(())) } else { self.poll_unpark(waker) }
    }

    fn poll_unpark(&mut self, waker: &Waker) -> Poll<Result<(), Box<Loss>>> {
        let Some(txn) = &self.txn else {
            return Poll::Ready(Ok(()));
        };
        let mut parking = txn.parking.lock();
        let settled = parking.settled;
        if let Some(loss) = parking.loss.take_if(|_| settled) {
            drop(parking);
            self.txn = None;
            return Poll::Ready(Err(loss));
        }
        let Some(mut log) = txn.unpark(&mut parking, waker) else {
            return Poll::Pending;
        };
        log.scheduling.driver = parking.driver.take();
        overwrite(&mut self.log, Some(log));
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn take_log(&mut self) -> Option<(&Arc<Txn>, Box<TxnLog>)> {
        let mut log = self.log.take()?;
        Some((self.txn.get_or_insert_with(|| log.handle()), log))
    }

    /// Puts the log in the descriptor. If the transaction is aborted, now or later, `waker` is woken.
    pub(crate) fn park(&mut self, waker: &Waker) {
        if let Some((txn, mut log)) = self.take_log() {
            if log.calls.has_called() {
                log.skip_unpolled_calls(CallId::ROOT, waker);
            }
            txn.park(log, Some(waker), true);
        }
    }

    /// Parks a block that has been rolled back, to be aborted when what it has read changes.
    pub(crate) fn park_for_retry(&mut self, waker: &Waker) {
        if let Some(log) = self.log().filter(|log| !log.is_aborted()) {
            log.begin_retry();
            self.is_timed = log.scheduling.waits.due.is_some();
        }
        self.park(waker);
    }

    /// Ends the block. Returns whether the block has committed already; if not, call `poll_outcome`.
    pub(crate) fn end(&mut self, waker: &Waker) -> bool {
        let Some(log) = self.log() else {
            return false;
        };
        while let Some(scope) = log.scopes.leaked().filter(|_| !log.is_aborted()) {
            log.roll_back(scope, Undo::Dropped);
        }
        let is_for_store = log.store.store_use() != StoreUse::None;
        match if is_for_store { Decision::NeedsGraph } else { commit_single(log) } {
            Decision::Committed => {
                finish_committed(self.log.take(), self.txn.take());
                return true;
            }
            Decision::Aborted => self.park(waker),
            Decision::NeedsGraph => self.end_in_graph(waker),
        }
        false
    }

    /// Ends a block that must commit as a cluster or through a store, and queues it for the search.
    #[inline(never)]
    fn end_in_graph(&mut self, waker: &Waker) {
        let mut deferred = Deferred::new();
        let graph = deferred.graph();
        let ends = |log: &mut TxnLog| {
            graph.enrol_for_store(&log.txn);
            log.txn.try_transition(Phase::Running, Phase::Ended)
        };
        if !self.log().is_some_and(ends) {
            drop(deferred);
            return self.park(waker);
        }
        self.is_timed = self.log().is_some_and(|log| log.may_follow());
        let Some((txn, mut log)) = self.take_log() else {
            return;
        };
        (log.has_extras, log.flags.has_ended, log.scheduling.hints.idle) = (true, true, false);
        // A stream or sink that outlives the block may have left a wait in the log.
        log.end_waits(&mut deferred);
        for kept in log.mail.iter().filter(|m| matches!(m.role, Role::KeptReply)) {
            kept.holder.notify(kept.seq, Event::KeptIdle, &mut deferred);
        }
        log.release_group_lock(&mut deferred);
        log.release_permit(&mut deferred);
        txn.store_log(log, WaitState::Parked, Some(waker), &mut deferred);
        requeue(txn, &mut deferred);
    }

    /// Whether the block has ended, and its task has nothing to do until it is woken.
    #[inline]
    pub(crate) fn only_waits(&self) -> bool {
        self.txn.as_ref().is_some_and(|txn| match txn.phase() {
            Phase::Ended => !self.is_timed,
            phase => phase == Phase::Prepared,
        })
    }

    /// Waits until an attempt that has ended is committed or aborted. An attempt that waits in
    /// `retry` is always aborted.
    pub(crate) fn poll_outcome(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Box<Loss>>> {
        while let Some(txn) = &self.txn {
            let mut parking = txn.parking.lock();
            if parking.settled {
                let (loss, log) = (parking.loss.take(), parking.log.take());
                drop(parking);
                finish_committed(log, self.txn.take());
                return Poll::Ready(loss.map_or(Ok(()), Err));
            }
            if parking.is_called
                && let Some(log) = parking.log.take_if(|_| txn.phase() == Phase::Running)
            {
                parking.is_called = false;
                drop(parking);
                recheck_needs(log);
                continue;
            }
            parking.set_driver(cx.waker());
            if parking.is_called && !txn.is_aborted() {
                // The server of an ask that was dropped has the log.
                parking.enqueue(cx.waker());
            }
            let replays = parking.replay;
            drop(parking);
            if replays {
                ready!(poll_replay(txn, cx));
            } else {
                if self.is_timed && !txn.is_prepared() {
                    run_timer(txn, cx.waker());
                }
                return Poll::Pending;
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Commits a manual transaction, if `certify` accepts the time of its commit.
    pub(crate) fn commit_manual(
        &mut self,
        certify: impl FnOnce(u64) -> bool,
        deferred: &mut Deferred,
    ) -> bool {
        let outcome = self.log().map(|log| commit_manual(log, certify, deferred));
        let committed = matches!(outcome, Some(Decision::Committed));
        if let Some(log) = self.log.take_if(|_| committed) {
            self.txn = None;
            deferred.later(move || finish_committed(Some(log), None));
        }
        committed
    }

    /// Aborts the transaction. Returns false, and changes nothing, if the transaction has committed
    /// or has been prepared with something to write. Only its outcome then tells what happened.
    pub(crate) fn give_up(&mut self) -> bool {
        let mut deferred = Deferred::new();
        let cause = AbortCause::withdrawn();
        if let Some((txn, log)) = self.take_log() {
            // A standalone call is still announced if its closure has panicked.
            txn.try_transition(Phase::Committing, Phase::Running);
            deferred.abort(txn, &cause);
            deferred.roll_back_later(log);
        } else if let Some(txn) = &self.txn {
            if txn.is_prepared() {
                deferred.unprepare_reader(txn);
            }
            deferred.abort(txn, &cause);
            if !txn.is_aborted() || txn.parking.lock().was_prepared {
                return false;
            }
        }
        // No attempt follows, and the loss may hold variables.
        let loss = self.txn.take().and_then(|txn| txn.parking.lock().loss.take());
        deferred.later(move || drop(loss));
        true
    }

    #[cold]
    fn abandon(&mut self) {
        if !self.give_up() {
            self.detach(drop);
        }
    }

    /// Has a background task await the outcome of a transaction that `give_up` could not abort, and
    /// that nobody will poll again. `ended` gets the loss, or `None` after a commit.
    pub(crate) fn detach(&mut self, ended: impl FnOnce(Option<Box<Loss>>) + Send + 'static) {
        let Some(txn) = self.txn.take() else {
            return ended(None);
        };
        let mut detached = Detached { txn, ended: Some(ended) };
        if detached.poll(Waker::noop()).is_pending() {
            background::spawn(detached);
        }
    }
}

/// A transaction that has lost its task, but whose actions must still run if it commits.
struct Detached<F> {
    txn: Arc<Txn>,
    ended: Option<F>,
}

impl<F: FnOnce(Option<Box<Loss>>)> Detached<F> {
    fn poll(&mut self, waker: &Waker) -> Poll<()> {
        ready!(self.txn.poll_settled(waker));
        let loss = self.txn.parking.lock().loss.take();
        self.ended.take().into_iter().zip([loss]).for_each(|(ended, loss)| ended(loss));
        finish_committed(self.txn.borrow_log(), None);
        Poll::Ready(())
    }
}

impl<F: FnOnce(Option<Box<Loss>>) + Send + 'static> BackgroundTask for Detached<F> {
    fn run(&mut self) -> impl Future<Output = ()> + Send {
        poll_fn(|cx| self.poll(cx.waker()))
    }
}

impl Drop for Attempt {
    #[inline]
    fn drop(&mut self) {
        if self.log.is_some() || self.txn.is_some() {
            self.abandon();
        }
    }
}

/// Runs the timer of a transaction that has ended, or waits in `retry`.
#[cold]
fn run_timer(txn: &Txn, waker: &Waker) {
    let mut deferred = Deferred::new();
    deferred.graph();
    let mut parking = txn.parking.lock();
    let Some(mut log) = parking.log.take_if(|_| txn.phase().can_be_aborted()) else {
        // The server of an ask that was dropped may have the log.
        return parking.enqueue(waker);
    };
    drop(parking);
    if log.flags.has_ended {
        log.await_chain(&mut deferred);
    }
    log.run_timer(waker, &mut deferred);
    deferred.return_log(log);
}

/// Runs the actions of a committed block, and recycles its log.
#[inline(always)]
fn finish_committed(log: Option<Box<TxnLog>>, handle: Option<Arc<Txn>>) {
    let Some(mut log) = log else {
        return;
    };
    counters::count_end(log.flags.has_failed);
    if let Some(handle) = handle {
        log.handles.keep(handle);
    }
    if !log.actions.is_empty() {
        run_actions(&mut log);
    }
    pool::recycle(log);
}

/// Runs the `on_commit` actions. If one panics, the rest still run.
#[inline(never)]
fn run_actions(log: &mut TxnLog) {
    let mut first_panic = None;
    for action in log.actions.drain(..) {
        let run = || panic::catch_unwind(AssertUnwindSafe(action.run));
        first_panic = first_panic.or(context::outside(run).err());
    }
    // A panic would take the server down, and so put back a message that is already handled.
    if let Some(payload) = first_panic.take_if(|_| log.calls.is_handler()) {
        let error = Error::panicked(&*payload);
        tracing::error!(%error, "an `on_commit` action of a handler panicked");
    }
    if let Some(payload) = first_panic.filter(|_| !std::thread::panicking()) {
        panic::resume_unwind(payload);
    }
}
