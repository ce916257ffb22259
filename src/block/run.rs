//! The future of a block: outermost, it runs attempts until one stands; nested, it is a scope.

use std::panic;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::Block;
use super::nested::{self, Ending};
use super::outermost::{Outcome, Outermost};
use crate::Error;
use crate::txn::{Attempt, Loss, RerunState, Scope, Txn, TxnKind, Undo, context};
use crate::util::budget;
use crate::util::in_place::overwrite;
use crate::util::sync::Arc;
use crate::util::timer::Timer;

enum Stage<T, E> {
    Fresh,
    Nested(Scope),
    Outermost(Outermost<T, E>),
    Resting(Box<(Box<Loss>, Timer)>),
    Over,
}

pin_project! {
    pub(super) struct Run<B, G, T, E> {
        block: B,
        #[pin]
        body: Option<G>,
        stage: Stage<T, E>,
    }

    impl<B, G, T, E> PinnedDrop for Run<B, G, T, E> {
        fn drop(this: Pin<&mut Self>) {
            if !matches!(this.stage, Stage::Over) {
                this.give_up();
            }
        }
    }
}

impl<B, G, T, E> Run<B, G, T, E> {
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
            Stage::Fresh | Stage::Resting(_) | Stage::Over => {}
        }
        *this.stage = Stage::Over;
        true
    }
}

impl<B, G, T, E> Run<B, G, T, E>
where
    B: Fn() -> G,
    G: Future<Output = Result<T, E>>,
    E: From<Error>,
{
    /// Passes a nested block's `retry` on to the block around it.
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

    /// `None` if the block is nested and has called `retry`.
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
                    let outcome = ready!(outermost.poll_rest(this.body.as_mut(), cx));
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
                        Outcome::Woken => {}
                        Outcome::Lost(rerun) => {
                            if let Err(error) = this.stage.go_on(rerun) {
                                break Ok(Some(error.into()));
                            }
                        }
                    }
                }
                Stage::Nested(scope) => {
                    match ready!(nested::poll_in(*scope, this.body, &*this.block, cx)) {
                        Ending::Succeeded(value) => {
                            scope.close();
                            overwrite(this.stage, Stage::Over);
                            return Poll::Ready(Some(Ok(value)));
                        }
                        Ending::Failed(error) => break Ok(Some(error)),
                        Ending::Panicked(panic) => break Err(panic),
                        Ending::Retried => break Ok(None),
                    }
                }
                Stage::Resting(rest) => {
                    ready!(rest.1.poll(cx));
                    let mut history = std::mem::take(&mut rest.0.history);
                    this.stage.attempt(&mut history);
                }
                // It has retried, and is about to be dropped.
                Stage::Fresh | Stage::Over => return Poll::Pending,
            }
        };
        *this.stage = Stage::Over;
        Poll::Ready(failure.unwrap_or_else(|panic| panic::resume_unwind(panic)).map(Err))
    }
}

#[inline(always)]
fn begin<T, E>(fresh: &mut Stage<T, E>, options: &Block, cx: &mut Context<'_>) -> Poll<()> {
    if let Some(scope) = context::with(|log| log.map(Scope::open)) {
        overwrite(fresh, Stage::Nested(scope));
        return Poll::Ready(());
    }
    ready!(budget::poll_remaining(cx));
    if options.has_history() {
        fresh.attempt(&mut options.history());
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
    #[inline(never)]
    fn attempt(&mut self, history: &mut RerunState) {
        *self = Self::Outermost(Outermost::with_history(Attempt::begin(TxnKind::Block), history));
    }

    /// Follows a lost attempt with another, unless the loss ends the block.
    #[cold]
    fn go_on(&mut self, rerun: Result<Box<Loss>, Error>) -> Result<(), Error> {
        let mut loss = rerun?;
        match loss.rest {
            None => self.attempt(&mut loss.history),
            Some(rest) => *self = Self::Resting(Box::new((loss, Timer::after(rest)))),
        }
        Ok(())
    }
}

impl<B, G, T, E> Future for Run<B, G, T, E>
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
    pub(crate) struct Named<B, G, T, E> {
        name: &'static str,
        #[pin]
        run: Run<B, G, T, E>,
    }
}

impl<B, G, T, E> Named<B, G, T, E> {
    #[inline]
    pub(crate) fn new(name: &'static str, block: B) -> Self {
        Self { name, run: Run::new(block) }
    }
}

impl<B, G, T, E> Future for Named<B, G, T, E>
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
