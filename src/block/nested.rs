//! Running a future in a scope of the current transaction.

use std::panic::{self, AssertUnwindSafe};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::thread;

use crate::Error;
use crate::txn::{Scope, Undo, context};

/// Makes the body if there is none yet, polls it, and drops it once it is done.
#[inline(always)]
pub(super) fn poll_body<G: Future>(
    mut body: Pin<&mut Option<G>>,
    make: impl FnOnce() -> G,
    cx: &mut Context<'_>,
) -> thread::Result<Poll<G::Output>> {
    panic::catch_unwind(AssertUnwindSafe(|| {
        if body.is_none() {
            body.set(Some(make()));
        }
        let polled = match body.as_mut().as_pin_mut() {
            Some(body) => body.poll(cx),
            None => Poll::Pending,
        };
        if polled.is_ready() {
            body.set(None);
        }
        polled
    }))
}

/// Rolls `scope` back and drops its body, whose `Drop` code is rolled back too.
#[cold]
pub(crate) fn abandon<G>(scope: Scope, mut body: Pin<&mut Option<G>>, why: Undo) {
    // First, so that the scopes inside it fall together rather than one by one.
    scope.roll_back(why);
    if body.is_none() {
        return;
    }
    let Some(outer) = scope.enter() else {
        // The attempt is over, or this is some other block: neither may deliver anything.
        return context::in_vain(|| body.set(None));
    };
    let dropped = panic::catch_unwind(AssertUnwindSafe(|| body.set(None)));
    scope.leave(outer);
    scope.roll_back(Undo::Dropped);
    dropped.unwrap_or_else(|panic| panic::resume_unwind(panic));
}

pub(crate) enum Ending<T, E> {
    /// The scope is still open, for the caller to close.
    Succeeded(T),
    Failed(E),
    Panicked(Box<dyn std::any::Any + Send>),
    Retried,
}

/// Polls `body` in `scope`, and rolls the scope back unless it succeeds.
#[inline(always)]
pub(crate) fn poll_in<T, E, G>(
    scope: Scope,
    mut body: Pin<&mut Option<G>>,
    make: impl FnOnce() -> G,
    cx: &mut Context<'_>,
) -> Poll<Ending<T, E>>
where
    E: From<Error>,
    G: Future<Output = Result<T, E>>,
{
    let Some(outer) = scope.enter() else {
        return stray(scope, body);
    };
    let polled = poll_body(body.as_mut(), make, cx);
    conclude(scope, body, polled, scope.leave(outer))
}

#[cold]
fn stray<T, E: From<Error>, G>(scope: Scope, body: Pin<&mut Option<G>>) -> Poll<Ending<T, E>> {
    abandon(scope, body, Undo::Dropped);
    let misuse = Error::misuse("a nested block was polled outside the block that began it");
    Poll::Ready(Ending::Failed(misuse.into()))
}

/// A frame of its own in a debug build, where scopes would otherwise nest far less deep.
#[cfg_attr(not(debug_assertions), inline(always))]
fn conclude<T, E, G>(
    scope: Scope,
    body: Pin<&mut Option<G>>,
    polled: thread::Result<Poll<Result<T, E>>>,
    has_retried: bool,
) -> Poll<Ending<T, E>> {
    let (ending, why) = match (polled, has_retried) {
        (Ok(Poll::Ready(Ok(value))), false) => return Poll::Ready(Ending::Succeeded(value)),
        (Ok(Poll::Pending), false) => return Poll::Pending,
        (Ok(Poll::Ready(Err(error))), false) => (Ending::Failed(error), Undo::Failed),
        (Ok(_), true) => (Ending::Retried, Undo::Retried),
        (Err(panic), _) => (Ending::Panicked(panic), Undo::Failed),
    };
    abandon(scope, body, why);
    Poll::Ready(ending)
}
