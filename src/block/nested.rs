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

/// Rolls `scope` back and drops its body. Whatever the body's `Drop` code does is rolled back too.
#[cold]
pub(crate) fn abandon<G>(scope: Scope, mut body: Pin<&mut Option<G>>, why: Undo) {
    // Before the drop, so that the inner scopes are undone together rather than one by one.
    scope.roll_back(why);
    if body.is_none() {
        return;
    }
    let Some(outer) = scope.enter() else {
        // The scope's attempt is over, or another block is current. The `Drop` code must send
        // nothing in either case.
        return context::in_aborted_txn(|| body.set(None));
    };
    let dropped = panic::catch_unwind(AssertUnwindSafe(|| body.set(None)));
    scope.leave(outer);
    scope.roll_back(Undo::Dropped);
    dropped.unwrap_or_else(|panic| panic::resume_unwind(panic));
}

/// How a scope's body ended. Except after `Succeeded`, the scope has been rolled back.
pub(crate) enum ScopeOutcome<T, E> {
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
) -> Poll<ScopeOutcome<T, E>>
where
    E: From<Error>,
    G: Future<Output = Result<T, E>>,
{
    let Some(outer) = scope.enter() else {
        return polled_outside(scope, body);
    };
    let polled = poll_body(body.as_mut(), make, cx);
    conclude(scope, body, polled, scope.leave(outer))
}

/// Fails a nested block that is polled outside the block that began it.
#[cold]
fn polled_outside<T, E: From<Error>, G>(
    scope: Scope,
    body: Pin<&mut Option<G>>,
) -> Poll<ScopeOutcome<T, E>> {
    abandon(scope, body, Undo::Dropped);
    let misuse = Error::misuse("a nested block was polled outside the block that began it");
    Poll::Ready(ScopeOutcome::Failed(misuse.into()))
}

/// Turns a poll of the body into an outcome. Not inlined in a debug build, where its stack frame
/// would limit how deep scopes can nest.
#[cfg_attr(not(debug_assertions), inline(always))]
fn conclude<T, E, G>(
    scope: Scope,
    body: Pin<&mut Option<G>>,
    polled: thread::Result<Poll<Result<T, E>>>,
    has_retried: bool,
) -> Poll<ScopeOutcome<T, E>> {
    let (ending, why) = match (polled, has_retried) {
        (Ok(Poll::Ready(Ok(value))), false) => return Poll::Ready(ScopeOutcome::Succeeded(value)),
        (Ok(Poll::Pending), false) => return Poll::Pending,
        (Ok(Poll::Ready(Err(error))), false) => (ScopeOutcome::Failed(error), Undo::Failed),
        (Ok(_), true) => (ScopeOutcome::Retried, Undo::Retried),
        (Err(panic), _) => (ScopeOutcome::Panicked(panic), Undo::Failed),
    };
    abandon(scope, body, why);
    Poll::Ready(ending)
}
