//! The current transaction of a thread.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::panic::{self, AssertUnwindSafe};

use tracing::span::{EnteredSpan, Span};

use super::{Phase, TxnLog, pool};
use crate::Error;
use crate::util::sync::per_thread;

per_thread! {
    /// Empty between polls, so it needs no destructor and works in those of other thread-locals.
    static CURRENT: Cell<ManuallyDrop<Option<Box<TxnLog>>>> = Cell::new(ManuallyDrop::new(None));
}

#[inline]
fn replace(log: Option<Box<TxnLog>>) -> Option<Box<TxnLog>> {
    ManuallyDrop::into_inner(CURRENT.with(|current| current.replace(ManuallyDrop::new(log))))
}

/// Swaps a log with the thread's current one, and back again when dropped.
struct Swap<'a>(&'a mut Option<Box<TxnLog>>);

impl<'a> Swap<'a> {
    #[inline]
    fn new(log: &'a mut Option<Box<TxnLog>>) -> Self {
        let mut swap = Self(log);
        swap.swap();
        swap
    }

    #[inline]
    fn swap(&mut self) {
        let previous = replace(self.0.take());
        // `take` left nothing to drop, which the optimizer cannot see through the thread-local.
        std::mem::forget(std::mem::replace(self.0, previous));
    }
}

impl Drop for Swap<'_> {
    #[inline]
    fn drop(&mut self) {
        self.swap();
    }
}

/// Gives `work` the current log, if there is one. User code that `work` runs is outside any block.
#[inline(always)]
pub(crate) fn with<R>(work: impl FnOnce(Option<&mut TxnLog>) -> R) -> R {
    struct Borrowed(ManuallyDrop<Option<Box<TxnLog>>>);
    impl Drop for Borrowed {
        #[inline(always)]
        fn drop(&mut self) {
            // Whatever `work` made current, it has taken away again.
            std::mem::forget(replace(self.0.take()));
        }
    }
    let mut borrowed = Borrowed(ManuallyDrop::new(replace(None)));
    work(borrowed.0.as_deref_mut())
}

#[inline]
pub(crate) fn is_in_block() -> bool {
    with(|log| log.is_some())
}

/// Makes `log` current, and enters its span, while `work` runs.
#[inline]
pub(in crate::txn) fn enter<R>(log: &mut Option<Box<TxnLog>>, work: impl FnOnce() -> R) -> R {
    struct InSpan(ManuallyDrop<Option<Box<EnteredSpan>>>);
    impl Drop for InSpan {
        #[inline(always)]
        fn drop(&mut self) {
            if let Some(entered) = self.0.take() {
                drop(entered);
            }
        }
    }
    let span = log.as_ref().and_then(|log| log.scheduling.rerun.span.as_ref());
    let _entered = InSpan(ManuallyDrop::new(span.map(enter_span)));
    enter_unspanned(log, work)
}

#[cold]
fn enter_span(span: &Span) -> Box<EnteredSpan> {
    Box::new(span.clone().entered())
}

/// Makes `log` current while `work` runs, and leaves the tracing span as it is.
#[inline]
pub(in crate::txn) fn enter_unspanned<R>(
    log: &mut Option<Box<TxnLog>>,
    work: impl FnOnce() -> R,
) -> R {
    let _swap = Swap::new(log);
    work()
}

/// Runs `work` outside any block.
pub(crate) fn outside<R>(work: impl FnOnce() -> R) -> R {
    with(|_| work())
}

/// Runs `work` in a transaction that is already aborted, so that nothing it sends is delivered.
pub(crate) fn in_aborted_txn<R>(work: impl FnOnce() -> R) -> R {
    // Not generic, or each block in a program would carry several copies of the pool's code.
    fn take() -> Option<Box<TxnLog>> {
        Some(pool::take(Phase::Aborted))
    }
    fn recycle(log: Option<Box<TxnLog>>) {
        log.into_iter().for_each(pool::recycle);
    }
    let mut log = take();
    let result = enter(&mut log, work);
    recycle(log);
    result
}

/// Runs `work`, mostly `Drop` code, outside any block. Logs a panic, since there is no caller to
/// tell.
pub(crate) fn log_panics(work: impl FnOnce()) {
    if let Err(payload) = outside(|| panic::catch_unwind(AssertUnwindSafe(work))) {
        let error = Error::panicked(&*payload);
        tracing::error!(%error, "a destructor panicked while a transaction was tidied away");
    }
}
