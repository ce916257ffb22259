//! Running a block on a plain thread.

use std::cell::Cell;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use tokio::task::coop::unconstrained;

use crate::txn::context;
use crate::util::sync::{Acquire, Arc, Release};
use crate::util::timer;
use crate::{Error, Result, atomic};

/// A waker that unparks a thread.
struct ThreadWaker {
    /// Tells a real wake-up from a spurious return of `thread::park`.
    woken: AtomicBool,
    thread: Thread,
}

impl Wake for ThreadWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken.store(true, Release);
        self.thread.unpark();
    }
}

thread_local! {
    /// The thread's waker. Taken while in use, so that a call from an `on_commit` action makes its
    /// own.
    static REUSED: Cell<Option<(Arc<ThreadWaker>, Waker)>> = const { Cell::new(None) };
}

/// [`atomic`] for a plain thread. It needs no runtime, and blocks the thread until it is done.
///
/// Do not call it from async code, where it would hold up the thread's other tasks. To limit the
/// wait, call [`Block::run`](crate::Block::run) with a timeout inside it.
///
/// ```
/// use transactors::{TVar, atomic_blocking};
///
/// let hits = TVar::new(0);
/// std::thread::scope(|threads| {
///     for _ in 0..4 {
///         threads.spawn(|| atomic_blocking(|| async { Ok(hits.update(|n| *n += 1).await) }));
///     }
/// });
/// assert_eq!(hits.load(), 4);
/// ```
///
/// # Errors
///
/// Those of [`atomic`], and [`Error::Misuse`] inside another block, which it would keep from running.
pub fn atomic_blocking<T, F>(block: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    if context::is_in_block() {
        let why = "`atomic_blocking` was called inside a block. Use `atomic(..).await` there";
        return Err(Error::misuse(why));
    }
    block_on(atomic(block))
}

/// Polls `future` to its end on this thread, without a runtime.
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    let (signal, waker) = REUSED.try_with(Cell::take).ok().flatten().unwrap_or_else(|| {
        let signal =
            Arc::new(ThreadWaker { woken: AtomicBool::new(false), thread: thread::current() });
        (signal.clone(), Waker::from(signal))
    });
    let result = timer::while_blocking(|| {
        // A surrounding task's budget would run out and never be renewed.
        let mut run = pin!(unconstrained(future));
        loop {
            if let Poll::Ready(result) = run.as_mut().poll(&mut Context::from_waker(&waker)) {
                return result;
            }
            while !signal.woken.swap(false, Acquire) {
                thread::park();
            }
        }
    });
    // A thread that is already exiting keeps nothing.
    let _ = REUSED.try_with(|spare| spare.set(Some((signal, waker))));
    result
}
