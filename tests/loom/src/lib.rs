//! Model checks of the real engine. Run `cargo test` in this folder.
//!
//! No timer ever fires in these builds, so a lost wake-up or an unseen waiting cycle is a deadlock
//! that loom reports, and cannot hide behind a patience.
#![cfg(test)]
#![allow(clippy::unit_arg, reason = "`Ok(step.await)` keeps a small block on one line")]

mod messages;
mod serving;
mod variables;

use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use loom::thread::{self, JoinHandle};

/// The engine's futures are deep in a debug build, and loom's default stack is tiny.
const STACK: usize = 1 << 16;

/// Explores every schedule with up to `LOOM_MAX_PREEMPTIONS` preemptions, two by default.
fn model(test: impl Fn() + Send + Sync + Copy + 'static) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(2);
    model.max_branches = 100_000;
    model.check(move || run(test).join().unwrap());
}

fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    thread::Builder::new().stack_size(STACK).spawn(work).unwrap()
}

/// A block that has lost wakes itself. loom must then be told to let the others run.
fn block_on<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    let mut polls = 0;
    loom::future::block_on(std::future::poll_fn(|cx| {
        polls += 1;
        if polls > 2 {
            thread::yield_now();
        }
        future.as_mut().poll(cx)
    }))
}

fn spawn<F: Future<Output: Send> + Send + 'static>(future: F) -> JoinHandle<F::Output> {
    run(|| block_on(future))
}

/// Polls a future once, so that it is parked at a known point before a race begins.
fn start<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    future
}

/// Parks a block once, without waking it. The next poll goes on.
async fn pause() {
    let mut paused = false;
    std::future::poll_fn(|_| match std::mem::replace(&mut paused, true) {
        true => Poll::Ready(()),
        false => Poll::Pending,
    })
    .await;
}

/// `pause` in the first attempt only.
#[derive(Default)]
struct PauseOnce(std::sync::atomic::AtomicBool);

impl PauseOnce {
    async fn here(&self) {
        if !self.0.swap(true, std::sync::atomic::Ordering::Relaxed) {
            pause().await;
        }
    }
}
