//! One attempt at a block, as the task that runs it sees it.

use std::panic::{self, AssertUnwindSafe};
use std::task::{Context, Poll, Waker, ready};

use super::commit::{self, Alone};
use super::follower::{poll_replay, requeue, watch_owner};
use super::log::Role;
use super::notifiable::Event;
use super::{
    CallId, Career, Cause, Effects, Kind, Log, Loss, Patience, Phase, Posture, Txn, Undo, context,
    counters, pool,
};
use crate::Error;
use crate::in_place::overwrite;
use crate::sync::Arc;
use crate::timer::Timer;

/// Dropping it aborts the transaction. If that has committed, its actions run instead.
#[derive(Default)]
pub(crate) struct Attempt {
    /// Here from `begin` or `poll_resume` until `park` or `end`.
    log: Option<Box<Log>>,
    /// Here once the log has been handed in.
    txn: Option<Arc<Txn>>,
    vigil: Option<Box<Vigil>>,
}

/// What the task keeps an eye on while it waits for the outcome.
enum Vigil {
    /// For an ended block: the owner of any chain that it is in.
    Owner(Patience),
    /// For one that waits in `retry`: the timeout of a nested block.
    Alarm(Timer),
}

impl Vigil {
    /// Returns whether to go on.
    fn keep(&mut self, txn: &Arc<Txn>, cx: &mut Context<'_>) -> bool {
        match self {
            Self::Owner(patience) => watch_owner(txn, patience, cx),
            Self::Alarm(timer) => {
                let has_rung = timer.poll(cx).is_ready();
                if has_rung {
                    Effects::new().abort(txn, &Cause::withdrawn());
                }
                !has_rung
            }
        }
    }
}

impl Attempt {
    #[inline]
    pub(crate) fn begin(kind: Kind) -> Self {
        let mut log = pool::take(Phase::Running);
        log.kind = kind;
        Self { log: Some(log), txn: None, vigil: None }
    }

    pub(crate) fn set_career(&mut self, career: Career) {
        if let Some(log) = self.log() {
            log.set_career(career);
        }
    }

    #[inline]
    pub(crate) fn log(&mut self) -> Option<&mut Log> {
        self.log.as_deref_mut()
    }

    /// Its descriptor, once it has parked.
    pub(crate) fn parked(&self) -> Option<&Arc<Txn>> {
        self.txn.as_ref()
    }

    /// Makes it the current transaction while `work` runs.
    #[inline]
    pub(crate) fn enter<R>(&mut self, work: impl FnOnce() -> R) -> R {
        context::enter(&mut self.log, work)
    }

    /// Gets the log back, or learns why it never will.
    #[inline]
    pub(crate) fn poll_resume(&mut self, waker: &Waker) -> Poll<Result<(), Box<Loss>>> {
        if self.log.is_some() { Poll::Ready(Ok(())) } else { self.poll_check_out(waker) }
    }

    fn poll_check_out(&mut self, waker: &Waker) -> Poll<Result<(), Box<Loss>>> {
        let Some(txn) = &self.txn else {
            return Poll::Ready(Ok(()));
        };
        let mut slot = txn.slot.lock();
        let settled = slot.settled;
        if let Some(loss) = slot.loss.take_if(|_| settled) {
            drop(slot);
            self.txn = None;
            return Poll::Ready(Err(loss));
        }
        let Some(mut log) = txn.check_out(&mut slot, waker) else {
            return Poll::Pending;
        };
        log.driver = slot.driver.take();
        overwrite(&mut self.log, Some(log));
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn take_log(&mut self) -> Option<(&Arc<Txn>, Box<Log>)> {
        let mut log = self.log.take()?;
        Some((self.txn.get_or_insert_with(|| log.handle()), log))
    }

    /// Hands the log in. If the transaction is aborted, now or later, `waker` is woken.
    pub(crate) fn park(&mut self, waker: &Waker) {
        if let Some((txn, mut log)) = self.take_log() {
            if log.calls.has_asked() {
                log.move_on(CallId::ROOT);
            }
            txn.check_in(log, Some(waker));
        }
    }

    /// Turns a block that has been rolled back into one that is aborted when its reads change.
    pub(crate) fn park_for_retry(&mut self, waker: &Waker) {
        if let Some(log) = self.log().filter(|log| !log.is_aborted()) {
            log.release(&mut Effects::new());
            log.reads.append(&mut log.forgotten);
            (log.flags.retrying, log.flags.yielding) = (true, false);
            if log.reads.is_empty() {
                log.abort(&Cause::fatal(Error::misuse(
                    "a block called `retry` without having read a variable, so nothing could ever \
                     wake it. Read the `TVar` that it waits for inside the block",
                )));
            }
            if let Some(delay) = log.take_time_to_alarm() {
                self.vigil = Some(Box::new(Vigil::Alarm(Timer::after(delay))));
                // The timer starts to listen at the next poll.
                waker.wake_by_ref();
            }
        }
        self.park(waker);
    }

    /// Ends the block. Returns whether it has committed already; if not, call `poll_outcome`.
    pub(crate) fn end(&mut self, waker: &Waker) -> bool {
        let Some(log) = self.log() else {
            return false;
        };
        while let Some(scope) = log.scopes.leaked().filter(|_| !log.is_aborted()) {
            log.roll_back(scope, Undo::Dropped);
        }
        match commit::commit_alone(log) {
            Alone::Committed => {
                conclude(self.log.take(), self.txn.take());
                return true;
            }
            Alone::Aborted => self.park(waker),
            Alone::Barred => self.end_in_graph(waker),
        }
        false
    }

    #[inline(never)]
    fn end_in_graph(&mut self, waker: &Waker) {
        let mut fx = Effects::new();
        fx.graph();
        if !self.log().is_some_and(|log| log.txn.try_shift(Phase::Running, Phase::Ended)) {
            drop(fx);
            return self.park(waker);
        }
        if self.log().is_some_and(|log| log.flags.follows || !log.reads.is_empty()) {
            self.vigil = Some(Box::new(Vigil::Owner(Patience::default())));
        }
        let Some((txn, mut log)) = self.take_log() else {
            return;
        };
        (log.seasoned, log.flags.has_ended, log.flags.idle) = (true, true, false);
        for spare in log.mail.iter().filter(|m| matches!(m.role, Role::Spare)) {
            spare.holder.notify(spare.seq, Event::SpareIdle, &mut fx);
        }
        log.release_turn(&mut fx);
        txn.hand_in(log, Posture::Parked, Some(waker), &mut fx);
        requeue(txn, &mut fx);
    }

    /// Whether it has ended, and there is nothing to do until its task is woken.
    #[inline]
    pub(crate) fn only_waits(&self) -> bool {
        self.vigil.is_none() && self.txn.as_ref().is_some_and(|txn| txn.phase() == Phase::Ended)
    }

    /// Waits until an attempt that has ended, or waits in `retry`, is committed or aborted.
    pub(crate) fn poll_outcome(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Box<Loss>>> {
        while let Some(txn) = &self.txn {
            let mut slot = txn.slot.lock();
            if slot.settled {
                let (loss, log) = (slot.loss.take(), slot.log.take());
                drop(slot);
                self.vigil = None;
                conclude(log, self.txn.take());
                return Poll::Ready(loss.map_or(Ok(()), Err));
            }
            slot.set_driver(cx.waker());
            let replays = slot.replay;
            drop(slot);
            if replays {
                ready!(poll_replay(txn, cx));
            } else {
                self.vigil.take_if(|vigil| !vigil.keep(txn, cx));
                return Poll::Pending;
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Commits a manual transaction, if `certify` accepts the time of its commit.
    pub(crate) fn commit_manual(
        &mut self,
        certify: impl FnOnce(u64) -> bool,
        fx: &mut Effects,
    ) -> bool {
        let outcome = self.log().map(|log| commit::commit_manual(log, certify, fx));
        let committed = matches!(outcome, Some(Alone::Committed));
        if let Some(log) = self.log.take_if(|_| committed) {
            self.txn = None;
            fx.later(move || conclude(Some(log), None));
        }
        committed
    }

    /// Aborts the transaction. Returns false, and changes nothing, if it has committed.
    pub(crate) fn give_up(&mut self) -> bool {
        let mut fx = Effects::new();
        let cause = Cause::withdrawn();
        if let Some(log) = self.log.take() {
            // A lone call is still announced if its closure has panicked.
            log.txn.try_shift(Phase::Committing, Phase::Running);
            fx.abort(&log.txn, &cause);
            fx.doom(log);
        } else if let Some(txn) = &self.txn {
            fx.abort(txn, &cause);
            if !txn.is_aborted() {
                return false;
            }
        }
        (self.txn, self.vigil) = (None, None);
        true
    }

    #[cold]
    fn abandon(&mut self) {
        if !self.give_up() {
            // Its cluster committed it, and has finished: `give_up` waited for the graph's lock.
            conclude(self.txn.take().and_then(|txn| txn.borrow_log()), None);
        }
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

/// Runs the actions of a committed block, and recycles its log.
#[inline(always)]
fn conclude(log: Option<Box<Log>>, handle: Option<Arc<Txn>>) {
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

/// If one action panics, the rest still run.
#[inline(never)]
fn run_actions(log: &mut Log) {
    let mut first_panic = None;
    for action in log.actions.drain(..) {
        let run = || panic::catch_unwind(AssertUnwindSafe(action.run));
        first_panic = first_panic.or(context::outside(run).err());
    }
    // It would take the server down, which would put back a message that is already handled.
    if let Some(payload) = first_panic.take_if(|_| log.calls.is_handler()) {
        let error = Error::panicked(&*payload);
        tracing::error!(%error, "an `on_commit` action of a handler panicked");
    }
    if let Some(payload) = first_panic.filter(|_| !std::thread::panicking()) {
        panic::resume_unwind(payload);
    }
}
