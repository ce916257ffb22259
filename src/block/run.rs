//! The future of a block: outermost, it runs attempts until one stands; nested, it is a scope.

use std::panic;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::Block;
use super::nested::{self, Ending};
use super::trial::{Outcome, Trial};
use crate::Error;
use crate::timer::Timer;
use crate::txn::{Attempt, Career, Kind, Scope, Undo, context};

enum Stage<T, E> {
    Fresh,
    Nested(Scope),
    Outermost(Trial<T, E>),
    Resting(Box<(Career, Timer)>),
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

    /// Rolls the block back. Returns false if it has committed, and must be polled for its result.
    pub(super) fn give_up(self: Pin<&mut Self>) -> bool {
        let this = self.project();
        match this.stage {
            Stage::Nested(scope) => nested::abandon(*scope, this.body, Undo::Dropped),
            Stage::Outermost(trial) => {
                if !trial.give_up(this.body) {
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
    /// `None` if the block is nested and has called `retry`.
    #[inline]
    pub(super) fn poll_branch(
        self: Pin<&mut Self>,
        options: &Block,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<T, E>>> {
        let mut this = self.project();
        let result = loop {
            match this.stage {
                Stage::Fresh => *this.stage = ready!(begin(options, cx)),
                Stage::Nested(scope) => {
                    match ready!(nested::poll_in(*scope, this.body, &*this.block, cx)) {
                        Ending::Succeeded(value) => {
                            scope.close();
                            break Ok(Some(Ok(value)));
                        }
                        Ending::Failed(error) => break Ok(Some(Err(error))),
                        Ending::Panicked(panic) => break Err(panic),
                        Ending::Retried => break Ok(None),
                    }
                }
                Stage::Outermost(trial) => {
                    match ready!(trial.poll(this.body.as_mut(), &*this.block, cx)) {
                        Outcome::Finished(result) => break result.map(Some),
                        // Parking has registered the waker.
                        Outcome::Retrying => return Poll::Pending,
                        Outcome::Lost(sequel) => match *sequel {
                            Ok((career, None)) => *this.stage = attempt(career),
                            Ok((career, Some(pause))) => {
                                *this.stage =
                                    Stage::Resting(Box::new((career, Timer::after(pause))));
                            }
                            Err(error) => break Ok(Some(Err(error.into()))),
                        },
                    }
                }
                Stage::Resting(rest) => {
                    ready!(rest.1.poll(cx));
                    *this.stage = attempt(std::mem::take(&mut rest.0));
                }
                // It has retried, and is about to be dropped.
                Stage::Over => return Poll::Pending,
            }
        };
        *this.stage = Stage::Over;
        Poll::Ready(result.unwrap_or_else(|panic| panic::resume_unwind(panic)))
    }

    #[inline]
    pub(super) fn poll_with(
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
}

#[inline]
fn begin<T, E>(options: &Block, cx: &mut Context<'_>) -> Poll<Stage<T, E>> {
    if let Some(scope) = context::with(|log| log.map(Scope::open)) {
        return Poll::Ready(Stage::Nested(scope));
    }
    ready!(tokio::task::coop::poll_proceed(cx)).made_progress();
    Poll::Ready(match options.career() {
        Some(career) => attempt(career),
        None => Stage::Outermost(Trial::new(Attempt::begin(Kind::Block))),
    })
}

fn attempt<T, E>(career: Career) -> Stage<T, E> {
    Stage::Outermost(Trial::new(Attempt::begin(Kind::Block).with_career(career)))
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
