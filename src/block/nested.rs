//! Running a future in a scope of the current transaction.

use std::panic::{self, AssertUnwindSafe};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::thread;

use crate::Error;
use crate::txn::{Scope, Undo};

/// Makes the body if there is none yet, polls it, and drops it once it is done.
#[inline]
pub(super) fn poll_body<G: Future>(
    mut body: Pin<&mut Option<G>>,
    make: impl FnOnce() -> G,
    cx: &mut Context<'_>,
) -> Poll<thread::Result<G::Output>> {
    let polled = panic::catch_unwind(AssertUnwindSafe(|| {
        if body.is_none() {
            body.set(Some(make()));
        }
        let polled = body.as_mut().as_pin_mut().map_or(Poll::Pending, |body| body.poll(cx));
        if polled.is_ready() {
            body.set(None);
        }
        polled
    }));
    polled.map_or_else(|panic| Poll::Ready(Err(panic)), |polled| polled.map(Ok))
}

/// Rolls `scope` back and drops its body, whose `Drop` code is rolled back too.
pub(super) fn abandon<G>(scope: Scope, mut body: Pin<&mut Option<G>>, why: Undo) {
    // First, so that the scopes inside it fall together rather than one by one.
    scope.roll_back(why);
    if body.is_some() {
        if scope.enter(|| body.set(None)).is_none() {
            // The attempt is over, or this is some other block: neither may deliver anything.
            crate::txn::context::in_vain(|| body.set(None));
        }
        scope.roll_back(Undo::Dropped);
    }
}

pub(crate) enum Ending<T, E> {
    /// The scope is still open, for the caller to close.
    Succeeded(T),
    Failed(E),
    Panicked(Box<dyn std::any::Any + Send>),
    Retried,
}

/// Polls `body` in `scope`, and rolls the scope back unless it succeeds.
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
    let (ending, why) = match scope.enter(|| poll_body(body.as_mut(), make, cx)) {
        Some((Poll::Ready(Err(panic)), _)) => (Ending::Panicked(panic), Undo::Failed),
        Some((_, true)) => (Ending::Retried, Undo::Retried),
        Some((Poll::Pending, _)) => return Poll::Pending,
        Some((Poll::Ready(Ok(Ok(value))), _)) => return Poll::Ready(Ending::Succeeded(value)),
        Some((Poll::Ready(Ok(Err(error))), _)) => (Ending::Failed(error), Undo::Failed),
        None => {
            let misuse = Error::misuse("a nested block was polled outside the block that began it");
            (Ending::Failed(misuse.into()), Undo::Dropped)
        }
    };
    abandon(scope, body, why);
    Poll::Ready(ending)
}
