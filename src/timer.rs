//! Timers that work anywhere: on tokio's clock where there is one, else on a spare runtime.

use std::cell::Cell;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{future, panic, thread};

use tokio::runtime::{self, Handle};
use tokio::task::coop::{Unconstrained, unconstrained};
use tokio::time::{Sleep, sleep};

use crate::sync::LOOM;

thread_local! {
    /// Set while this thread blocks, and so cannot drive its own runtime's timers.
    static BLOCKING: Cell<bool> = const { Cell::new(false) };
    /// The runtime last found to have no time driver.
    static TIMERLESS: Cell<Option<runtime::Id>> = const { Cell::new(None) };
}

/// Started by the first timer that has no runtime to run on.
static SPARE: LazyLock<Handle> = LazyLock::new(|| {
    let built = runtime::Builder::new_current_thread().enable_time().build();
    let runtime = built.expect("the system refused a runtime for timers");
    let handle = runtime.handle().clone();
    thread::Builder::new()
        .name("transactors-timer".into())
        .spawn(move || runtime.block_on(future::pending::<()>()))
        .expect("the system refused a thread for timers");
    handle
});

/// A one-shot timer. It ignores the task's budget, so a busy block cannot outrun it.
pub(crate) struct Timer(Option<Pin<Box<Unconstrained<Sleep>>>>);

impl Timer {
    pub(crate) fn after(delay: Duration) -> Self {
        if LOOM {
            return Self(None);
        }
        let sleep = on_own_runtime(delay).unwrap_or_else(|| {
            let _spare = SPARE.enter();
            sleep(delay)
        });
        Self(Some(Box::pin(unconstrained(sleep))))
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.0 {
            Some(sleep) => sleep.as_mut().poll(cx),
            None => Poll::Pending,
        }
    }
}

pub(crate) async fn sleep_for(delay: Duration) {
    let mut timer = Timer::after(delay);
    future::poll_fn(|cx| timer.poll(cx)).await;
}

fn on_own_runtime(delay: Duration) -> Option<Sleep> {
    let runtime = Handle::try_current().ok()?.id();
    if BLOCKING.get() || TIMERLESS.get() == Some(runtime) {
        return None;
    }
    // A panic is tokio's only way of saying that a runtime has no time driver.
    panic::catch_unwind(|| sleep(delay)).inspect_err(|_| TIMERLESS.set(Some(runtime))).ok()
}

/// Runs `work`, which blocks this thread, with its timers on the spare runtime.
pub(crate) fn while_blocking<R>(work: impl FnOnce() -> R) -> R {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            BLOCKING.set(self.0);
        }
    }
    let _restore = Restore(BLOCKING.replace(true));
    work()
}
