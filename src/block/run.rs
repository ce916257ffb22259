//! The future of a block. An outermost block runs attempts until one commits or fails; a nested
//! block is a scope of the block around it.

use std::future::poll_fn;
use std::panic;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::Block;
use super::nested::{self, ScopeOutcome};
use super::outermost::{Outcome, Outermost};
use crate::txn::{Attempt, Loss, RerunState, Scope, Txn, TxnKind, TxnLog, Undo, context};
use crate::util::budget;
use crate::util::in_place::overwrite;
use crate::util::sync::Arc;
use crate::util::timer::Timer;
use crate::{Error, Result};

impl Block {
    /// Runs `block` as [`atomic`](crate::atomic) does, which also says what dropping the future does.
    ///
    /// # Errors
    ///
    /// Those of `atomic`, and [`Error::Timeout`].
    pub async fn run<T, F>(self, block: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        self.try_run(block).await
    }

    /// Runs `block` as [`try_atomic`](crate::try_atomic) does. Errors and dropping are as for
    /// [`run`](Self::run).
    pub async fn try_run<T, E, G>(self, block: impl Fn() -> G) -> Result<T, E>
    where
        E: From<Error>,
        G: Future<Output = Result<T, E>>,
    {
        let mut run = pin!(BlockFuture::new(block));
        let alarm = self.timeout.and_then(|timeout| context::with(|log| log?.alarm(timeout)));
        let mut deadline = alarm.map(|alarm| alarm.time_left()).or(self.timeout).map(Timer::after);
        let mut is_late = false;
        let finished = poll_fn(|cx| {
            let polled = match run.as_mut().poll_branch(&self, cx) {
                Poll::Ready(Some(result)) => Poll::Ready(result),
                Poll::Ready(None) => {
                    let retry = |log: &mut TxnLog| {
                        let has_time = alarm.is_none_or(|alarm| log.try_set_alarm(alarm));
                        log.retried |= has_time;
                        has_time
                    };
                    let retries = context::with(|log| log.is_some_and(retry));
                    return if retries { Poll::Pending } else { Poll::Ready(Err(None)) };
                }
                Poll::Pending => Poll::Pending,
            };
            let expired = |timer: &mut Timer| polled.is_pending() && timer.poll(cx).is_ready();
            is_late |= deadline.take_if(expired).is_some();
            if is_late && polled.is_pending() {
                let txn = run.parked();
                // If it is too late to roll back, the block's outcome wakes this task.
                if run.as_mut().give_up() {
                    return Poll::Ready(Err(txn));
                }
            }
            polled.map(Ok)
        });
        let given_up = match finished.await {
            Ok(result) => return result,
            Err(txn) => txn,
        };
        if let Some(txn) = given_up {
            // A server that is running a handler for the block may not have finished the rollback.
            poll_fn(|cx| txn.poll_settled(cx.waker())).await;
        }
        Err(Error::Timeout.into())
    }
}

/// How far a block's future has got.
enum Stage<T, E> {
    /// Not polled yet, so it is not known whether the block is nested.
    Fresh,
    Nested(Scope),
    /// Running an attempt.
    Outermost(Outermost<T, E>),
    /// An attempt was lost, and the next begins when the timer fires.
    BackingOff(Box<(Box<Loss>, Timer)>),
    Over,
}

pin_project! {
    /// The future of `atomic`. `block` makes a new `body` for each attempt.
    pub(super) struct BlockFuture<B, G, T, E> {
        block: B,
        #[pin]
        body: Option<G>,
        stage: Stage<T, E>,
    }

    impl<B, G, T, E> PinnedDrop for BlockFuture<B, G, T, E> {
        fn drop(this: Pin<&mut Self>) {
            if !matches!(this.stage, Stage::Over) {
                this.give_up();
            }
        }
    }
}

impl<B, G, T, E> BlockFuture<B, G, T, E> {
    #[inline]
    pub(super) fn new(block: B) -> Self {
        Self { block, body: None, stage: Stage::Fresh }
    }

    /// The transaction of an outermost block that is parked.
    pub(super) fn parked(&self) -> Option<Arc<Txn>> {
        let Stage::Outermost(outermost) = &self.stage else {
            return None;
        };
        outermost.attempt.parked().cloned()
    }

    /// Rolls the block back. Returns false if it has committed, and must be polled for its result.
    #[cold]
    pub(super) fn give_up(self: Pin<&mut Self>) -> bool {
        let this = self.project();
        match this.stage {
            Stage::Nested(scope) => nested::abandon(*scope, this.body, Undo::Dropped),
            Stage::Outermost(outermost) => {
                if !outermost.give_up(this.body) {
                    return false;
                }
            }
            Stage::Fresh | Stage::BackingOff(_) | Stage::Over => {}
        }
        *this.stage = Stage::Over;
        true
    }
}

impl<B, G, T, E> BlockFuture<B, G, T, E>
where
    B: Fn() -> G,
    G: Future<Output = Result<T, E>>,
    E: From<Error>,
{
    /// Polls the block, and passes a nested block's `retry` on to the block around it.
    #[inline(always)]
    fn poll_with(
        self: Pin<&mut Self>,
        options: &Block,
        cx: &mut Context<'_>,
    ) -> Poll<Result<T, E>> {
        match ready!(self.poll_branch(options, cx)) {
            Some(result) => Poll::Ready(result),
            None => {
                context::with(|log| log.map(|log| log.retried = true));
                Poll::Pending
            }
        }
    }

    /// Polls the block. Gives `None` if it is nested and has called `retry`, which `or_else`
    /// handles.
    #[inline(always)]
    pub(super) fn poll_branch(
        self: Pin<&mut Self>,
        options: &Block,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<T, E>>> {
        let mut this = self.project();
        if let Stage::Fresh = this.stage {
            ready!(begin(this.stage, options, cx));
        }
        let failure = loop {
            match this.stage {
                Stage::Outermost(outermost) => {
                    if let Some(value) =
                        ready!(outermost.poll(this.body.as_mut(), &*this.block, cx))
                    {
                        budget::spend(cx);
                        overwrite(this.stage, Stage::Over);
                        return Poll::Ready(Some(Ok(value)));
                    }
                    let outcome = ready!(outermost.poll_slow_path(this.body.as_mut(), cx));
                    if matches!(outcome, Outcome::Finished(_)) {
                        budget::spend(cx);
                    }
                    match outcome {
                        Outcome::Finished(Ok(Ok(value))) => {
                            overwrite(this.stage, Stage::Over);
                            return Poll::Ready(Some(Ok(value)));
                        }
                        Outcome::Finished(Ok(Err(error))) => break Ok(Some(error)),
                        Outcome::Finished(Err(panic)) => break Err(panic),
                        // Parking has registered the waker.
                        Outcome::Retrying => return Poll::Pending,
                        Outcome::Lost(rerun) => {
                            if let Err(error) = this.stage.rerun_after(rerun) {
                                break Ok(Some(error.into()));
                            }
                        }
                    }
                }
                Stage::Nested(scope) => {
                    match ready!(nested::poll_in(*scope, this.body, &*this.block, cx)) {
                        ScopeOutcome::Succeeded(value) => {
                            scope.close();
                            overwrite(this.stage, Stage::Over);
                            return Poll::Ready(Some(Ok(value)));
                        }
                        ScopeOutcome::Failed(error) => break Ok(Some(error)),
                        ScopeOutcome::Panicked(panic) => break Err(panic),
                        ScopeOutcome::Retried => break Ok(None),
                    }
                }
                Stage::BackingOff(backoff) => {
                    ready!(backoff.1.poll(cx));
                    let mut rerun_state = std::mem::take(&mut backoff.0.rerun_state);
                    this.stage.attempt(&mut rerun_state);
                }
                // The block is nested and has retried, and the outer block is about to drop it.
                Stage::Fresh | Stage::Over => return Poll::Pending,
            }
        };
        *this.stage = Stage::Over;
        Poll::Ready(failure.unwrap_or_else(|panic| panic::resume_unwind(panic)).map(Err))
    }
}

/// Opens a scope if there is a current block, and otherwise begins the first attempt.
#[inline(always)]
fn begin<T, E>(fresh: &mut Stage<T, E>, options: &Block, cx: &mut Context<'_>) -> Poll<()> {
    if let Some(scope) = context::with(|log| log.map(Scope::open)) {
        overwrite(fresh, Stage::Nested(scope));
        return Poll::Ready(());
    }
    ready!(budget::poll_remaining(cx));
    if options.needs_rerun_state() {
        fresh.attempt(&mut options.rerun_state());
    } else {
        let mut attempt = Attempt::begin(TxnKind::Block);
        if let Some(name) = options.name
            && let Some(log) = attempt.log()
        {
            log.set_name(name);
        }
        overwrite(fresh, Stage::Outermost(Outermost::new(attempt)));
    }
    Poll::Ready(())
}

impl<T, E> Stage<T, E> {
    /// Begins an attempt that carries on from `rerun_state`.
    #[inline(never)]
    fn attempt(&mut self, rerun_state: &mut RerunState) {
        *self = Self::Outermost(Outermost::rerun(Attempt::begin(TxnKind::Block), rerun_state));
    }

    /// Follows a lost attempt with another, at once or after a backoff, unless the loss ends the
    /// block.
    #[cold]
    fn rerun_after(&mut self, rerun: Result<Box<Loss>, Error>) -> Result<(), Error> {
        let mut loss = rerun?;
        match loss.backoff {
            None => self.attempt(&mut loss.rerun_state),
            Some(backoff) => *self = Self::BackingOff(Box::new((loss, Timer::after(backoff)))),
        }
        Ok(())
    }
}

impl<B, G, T, E> Future for BlockFuture<B, G, T, E>
where
    B: Fn() -> G,
    G: Future<Output = Result<T, E>>,
    E: From<Error>,
{
    type Output = Result<T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.poll_with(&const { Block::new() }, cx)
    }
}

pin_project! {
    /// A block with a name. Its future is smaller than that of [`Block::run`].
    pub(crate) struct NamedBlock<B, G, T, E> {
        name: &'static str,
        #[pin]
        run: BlockFuture<B, G, T, E>,
    }
}

impl<B, G, T, E> NamedBlock<B, G, T, E> {
    #[inline]
    pub(crate) fn new(name: &'static str, block: B) -> Self {
        Self { name, run: BlockFuture::new(block) }
    }
}

impl<B, G, T, E> Future for NamedBlock<B, G, T, E>
where
    B: Fn() -> G,
    G: Future<Output = Result<T, E>>,
    E: From<Error>,
{
    type Output = Result<T, E>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        this.run.poll_with(&Block::new().name(this.name), cx)
    }
}
