//! One attempt at an outermost block, from its first poll to its commit or rollback.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::thread;

use super::nested::{abandon, poll_body};
use crate::Result;
use crate::txn::{
    AbortCause, Attempt, Loss, RerunState, Scope, ScopeId, Suspension, TxnLog, Undo, context,
};

/// How an attempt ended, if it did not commit at once.
pub(crate) enum Outcome<T, E> {
    /// What the body returned. After an error or panic, the attempt has been rolled back and the
    /// reads behind the failure have been validated.
    Finished(thread::Result<Result<T, E>>),
    /// The body has called `retry`. Further polls wait until something that it read changes.
    Retrying,
    /// The attempt was aborted. `Ok` says how to make the next attempt, and `Err` ends the block.
    Lost(Result<Box<Loss>>),
}

/// How far an attempt has got.
enum Stage<T, E> {
    /// The last attempt asked to wait for something outside the engine, which must finish before
    /// the body runs.
    Suspended(Box<Suspension>),
    Running,
    /// Aborted, and the body has yet to be dropped.
    Lost(Box<Loss>),
    /// The body has called `retry`, and `Outcome::Retrying` has yet to be reported.
    Retried,
    /// Waiting for a change to something that the body read.
    Retrying,
    /// The body has returned, and the attempt waits for its commit.
    Ended(thread::Result<Result<T, E>>),
    /// The outcome is being handed over. No `on_commit` action is left to run.
    Over,
}

/// Drives one attempt. The caller owns the body, so that a server can reuse its allocation.
pub(crate) struct Outermost<T, E> {
    pub(crate) attempt: Attempt,
    stage: Stage<T, E>,
}

impl<T, E> Outermost<T, E> {
    #[inline]
    pub(crate) fn new(attempt: Attempt) -> Self {
        let stage = Stage::Running;
        Self { attempt, stage }
    }

    /// An attempt that carries on from `rerun_state`.
    pub(crate) fn rerun(mut attempt: Attempt, rerun_state: &mut RerunState) -> Self {
        let suspension = rerun_state.suspension.take();
        attempt.set_rerun_state(rerun_state);
        if let Some(suspension) = suspension {
            return Self { attempt, stage: Stage::Suspended(Box::new(suspension)) };
        }
        Self::new(attempt)
    }

    /// Waits for the suspension, and gives whether the body may run. Gives false in any other
    /// stage.
    #[inline(never)]
    fn poll_suspension(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let Stage::Suspended(suspension) = &mut self.stage else {
            return Poll::Ready(false);
        };
        if let Err(loss) = ready!(self.attempt.poll_resume(cx.waker())) {
            self.stage = Stage::Lost(loss);
            return Poll::Ready(false);
        }
        if let Poll::Ready(outcome) = suspension.as_mut().as_mut().poll(cx) {
            self.stage = Stage::Running;
            match (outcome, self.attempt.log()) {
                (Err(error), Some(log)) => log.abort(&AbortCause::fatal(error)),
                _ => return Poll::Ready(true),
            }
        }
        self.attempt.park(cx.waker());
        Poll::Pending
    }

    /// Runs the body. Gives its value if it commits at once, which is the common case. After
    /// `None`, call `poll_slow_path`.
    #[inline(always)]
    pub(crate) fn poll<G: Future<Output = Result<T, E>>>(
        &mut self,
        mut body: Pin<&mut Option<G>>,
        make: impl FnOnce() -> G,
        cx: &mut Context<'_>,
    ) -> Poll<Option<T>> {
        if !matches!(self.stage, Stage::Running) && !ready!(self.poll_suspension(cx)) {
            return Poll::Ready(None);
        }
        if let Err(loss) = ready!(self.attempt.poll_resume(cx.waker())) {
            self.stage = Stage::Lost(loss);
            return Poll::Ready(None);
        }
        let polled = self.attempt.enter(|| poll_body(body.as_mut(), make, cx));
        match (polled, self.attempt.log().is_some_and(|log| log.retried)) {
            (Ok(Poll::Ready(Ok(value))), false) => {
                if self.attempt.end(cx.waker()) {
                    return Poll::Ready(Some(value));
                }
                self.await_commit(Ok(Ok(value)), cx)
            }
            (Ok(Poll::Pending), false) => {
                self.attempt.park(cx.waker());
                Poll::Pending
            }
            (Ok(Poll::Ready(Err(error))), false) => self.fail(Ok(Err(error)), body, cx),
            (Err(panic), _) => self.fail(Err(panic), body, cx),
            (Ok(_), true) => {
                self.roll_back(body, Undo::Retried);
                self.attempt.park_for_retry(cx.waker());
                self.stage = Stage::Retried;
                Poll::Ready(None)
            }
        }
    }

    /// Rolls back a body that has failed, and holds the failure until its reads are validated.
    #[inline(always)]
    fn fail<G>(
        &mut self,
        failure: thread::Result<Result<T, E>>,
        body: Pin<&mut Option<G>>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<T>> {
        // After the rollback only the reads are left. If they can commit, the failure rests on
        // committed values.
        self.roll_back(body, Undo::Failed);
        self.attempt.log().into_iter().for_each(TxnLog::note_failure);
        self.attempt.end(cx.waker());
        self.await_commit(failure, cx)
    }

    /// Stores the body's result until the attempt is decided. Every loss passes through one
    /// `Pending`, so that a block that keeps losing lets other tasks run.
    #[inline(always)]
    fn await_commit(
        &mut self,
        result: thread::Result<Result<T, E>>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<T>> {
        self.stage = Stage::Ended(result);
        if self.attempt.parked().is_some_and(|txn| txn.is_aborted()) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if self.attempt.only_waits() { Poll::Pending } else { Poll::Ready(None) }
    }

    /// The outcome of an attempt for which `poll` gave no value.
    #[inline(never)]
    pub(crate) fn poll_slow_path<G>(
        &mut self,
        mut body: Pin<&mut Option<G>>,
        cx: &mut Context<'_>,
    ) -> Poll<Outcome<T, E>> {
        match self.stage {
            Stage::Retried => {
                self.stage = Stage::Retrying;
                Poll::Ready(Outcome::Retrying)
            }
            Stage::Lost(_) => match std::mem::replace(&mut self.stage, Stage::Over) {
                Stage::Lost(loss) => Poll::Ready(lost(loss, || body.set(None))),
                _ => unreachable!("it has just been matched"),
            },
            _ => self.poll_outcome(cx),
        }
    }

    /// Undoes all that the body did, and drops it. The attempt keeps its reads.
    #[cold]
    fn roll_back<G>(&mut self, body: Pin<&mut Option<G>>, why: Undo) {
        if let Some(root) = self.attempt.log().map(|log| Scope::of(log, ScopeId::ROOT)) {
            self.attempt.enter(|| abandon(root, body, why));
        }
    }

    /// Waits for the end of an attempt whose body is gone.
    #[inline]
    pub(crate) fn poll_outcome(&mut self, cx: &mut Context<'_>) -> Poll<Outcome<T, E>> {
        let outcome = ready!(self.attempt.poll_outcome(cx));
        Poll::Ready(match (outcome, std::mem::replace(&mut self.stage, Stage::Over)) {
            (Ok(()), Stage::Ended(result)) => Outcome::Finished(result),
            (Ok(()), _) => unreachable!("only an attempt that has ended commits"),
            (Err(loss), Stage::Retrying) => Outcome::Lost(loss.plan_rerun(false)),
            (Err(loss), stage) => lost(loss, || drop(stage)),
        })
    }

    /// Whether the body has returned an error or panicked, and that has yet to be reported.
    pub(crate) fn has_failed(&self) -> bool {
        matches!(self.stage, Stage::Ended(Ok(Err(_)) | Err(_)))
    }

    /// Rolls the attempt back and drops its body. Returns false if it has committed.
    pub(crate) fn give_up<G>(&mut self, mut body: Pin<&mut Option<G>>) -> bool {
        // The attempt has committed, but a panic in an `on_commit` action kept it from reporting
        // that.
        let is_spent = self.attempt.log().is_none() && self.attempt.parked().is_none();
        if is_spent && !matches!(self.stage, Stage::Over) {
            return false;
        }
        let aborted = self.attempt.give_up();
        if aborted {
            let stage = std::mem::replace(&mut self.stage, Stage::Running);
            context::in_aborted_txn(|| {
                body.set(None);
                drop(stage);
            });
        }
        aborted
    }
}

/// Drops what is left of a lost attempt, without letting its `Drop` code send anything, and decides
/// how the block goes on.
#[cold]
fn lost<T, E>(loss: Box<Loss>, drop_remains: impl FnOnce()) -> Outcome<T, E> {
    let had_mail = context::in_aborted_txn(|| {
        drop_remains();
        context::with(|log| log.is_some_and(|log| log.scheduling.hints.had_mail))
    });
    Outcome::Lost(loss.plan_rerun(had_mail))
}
