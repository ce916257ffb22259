//! A limit on the stack that a chain of async methods may use, since the chain is polled by
//! recursion.

use std::cell::Cell;
use std::pin::Pin;
use std::task::{Context, Poll};

use crate::Error;

/// Three quarters of what tokio and the standard library give a thread.
const MAX_BYTES: usize = 1536 * 1024;

thread_local! {
    /// Where on the stack the outermost method is being polled.
    static BASE: Cell<Option<usize>> = const { Cell::new(None) };
}

/// The future of an async method. Boxed, so that methods can be mutually recursive.
pub(super) struct Boxed<F>(Pin<Box<F>>);

impl<F> Boxed<F> {
    #[inline]
    pub(super) fn new(body: F) -> Self {
        Self(Box::pin(body))
    }
}

impl<F: Future> Future for Boxed<F> {
    type Output = F::Output;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let _marked = BaseGuard::mark();
        self.0.as_mut().poll(cx)
    }
}

/// Restores the previous `BASE` when dropped.
struct BaseGuard(Option<usize>);

impl BaseGuard {
    /// Sets `BASE` to the current position, unless an outer method has set it.
    #[inline]
    fn mark() -> Self {
        Self(BASE.replace(Some(BASE.get().unwrap_or_else(here))))
    }
}

impl Drop for BaseGuard {
    #[inline]
    fn drop(&mut self) {
        BASE.set(self.0);
    }
}

/// Fails if the chain has no room for another call.
#[inline]
pub(super) fn check_room() -> Result<(), Error> {
    match BASE.get() {
        Some(base) if base.abs_diff(here()) > MAX_BYTES => Err(too_deep()),
        _ => Ok(()),
    }
}

/// The current position on the stack.
#[inline]
fn here() -> usize {
    let marker = 0_u8;
    std::ptr::from_ref(&marker).addr()
}

#[cold]
fn too_deep() -> Error {
    Error::misuse(format_args!(
        "a chain of calls is too deep: it has taken {} KiB of the stack. Walk the transactors in \
         a loop, or pass the work on as mail",
        MAX_BYTES / 1024
    ))
}
