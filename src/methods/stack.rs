//! The future of an async method. A chain of them is polled by recursion, so it watches the stack.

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

/// Boxed, so that methods can call each other in a circle.
#[derive(Debug)]
pub struct Boxed<F>(Pin<Box<F>>);

impl<F> Boxed<F> {
    /// Moves `body` to the heap.
    #[inline]
    pub fn new(body: F) -> Self {
        Self(Box::pin(body))
    }
}

impl<R, E: From<Error>, F: Future<Output = Result<R, E>>> Future for Boxed<F> {
    type Output = Result<R, E>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let outer = Restore(BASE.get());
        let here = std::ptr::from_ref(&outer).addr();
        let base = outer.0.unwrap_or(here);
        if base.abs_diff(here) > MAX_BYTES {
            return Poll::Ready(Err(too_deep().into()));
        }
        BASE.set(Some(base));
        self.0.as_mut().poll(cx)
    }
}

struct Restore(Option<usize>);

impl Drop for Restore {
    #[inline]
    fn drop(&mut self) {
        BASE.set(self.0);
    }
}

#[cold]
fn too_deep() -> Error {
    Error::misuse(format_args!(
        "a chain of calls is too deep: it has taken {} KiB of the stack. Walk the transactors in \
         a loop, or pass the work on as mail",
        MAX_BYTES / 1024
    ))
}
