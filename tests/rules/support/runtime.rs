//! Runs a test on each kind of runtime, and orders its tasks without sleeping.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::runtime::Builder;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::{HOUR, within};

/// Under the default stall limit, so that a test cannot pass by running into it.
pub const HANG_LIMIT: Duration = Duration::from_secs(25);

#[derive(Clone, Copy, PartialEq)]
pub enum Host {
    OneThread,
    TwoWorkers,
    PausedClock,
    NoTimers,
}

macro_rules! on_hosts {
    ($($label:ident: $host:ident),+; async fn $name:ident() $body:block) => {
        async fn $name() $body

        mod $name {
            $(#[test]
            fn $label() {
                $crate::support::run($crate::support::Host::$host, super::$name());
            })+
        }
    };
}

/// For a test that holds however slowly it runs.
macro_rules! on_both_runtimes {
    ($($test:tt)+) => { on_hosts!(one_thread: OneThread, two_workers: TwoWorkers; $($test)+); };
}

/// For a test that measures time, or needs the patience not to run out behind its back.
macro_rules! on_paused_clock {
    ($($test:tt)+) => { on_hosts!(paused: PausedClock; $($test)+); };
}

macro_rules! without_timers {
    ($($test:tt)+) => { on_hosts!(no_timers: NoTimers; $($test)+); };
}

pub(crate) use {on_both_runtimes, on_hosts, on_paused_clock, without_timers};

pub fn run(host: Host, test: impl Future<Output = ()> + Send + 'static) {
    run_boxed(host, Box::pin(test));
}

/// Not generic, so that tokio's runtime is compiled once rather than for each test.
fn run_boxed(host: Host, test: BoxFuture<'static, ()>) {
    within(HANG_LIMIT, move || {
        let (mut builder, workers) = match host {
            Host::TwoWorkers => (Builder::new_multi_thread(), 2),
            _ => (Builder::new_current_thread(), 1),
        };
        if host != Host::NoTimers {
            builder.enable_time();
        }
        let activity =
            Arc::new(Mutex::new(Activity { busy_workers: workers, waiters: Vec::new() }));
        let (parks, unparks) = (activity.clone(), activity.clone());
        let runtime = builder
            .worker_threads(workers)
            .start_paused(host == Host::PausedClock)
            .on_thread_park(move || parks.lock().unwrap().park())
            .on_thread_unpark(move || unparks.lock().unwrap().busy_workers += 1)
            .build()
            .unwrap();
        runtime.block_on(async {
            let test = task(ACTIVITY.scope(activity, test));
            if host == Host::PausedClock {
                let outcome = tokio::time::timeout(24 * HOUR, test).await;
                outcome.expect("the test hangs");
            } else {
                test.await;
            }
        });
    });
}

struct Activity {
    busy_workers: usize,
    waiters: Vec<oneshot::Sender<()>>,
}

impl Activity {
    fn park(&mut self) {
        self.busy_workers -= 1;
        if self.busy_workers == 0 {
            for waiter in self.waiters.drain(..) {
                let _ = waiter.send(());
            }
        }
    }
}

tokio::task_local! {
    static ACTIVITY: Arc<Mutex<Activity>>;
}

/// Waits until every other task has gone as far as it can. A paused clock does not move.
pub async fn settle() {
    let (waiter, idle) = oneshot::channel();
    ACTIVITY.with(|activity| activity.lock().unwrap().waiters.push(waiter));
    idle.await.unwrap();
}

/// The future's output, or `None` if everything comes to rest first. The future is then dropped.
pub async fn unless_stuck<F: Future>(future: F) -> Option<F::Output> {
    tokio::select! {
        biased;
        output = future => Some(output),
        () = settle() => None,
    }
}

/// A spawned task whose panic fails whoever awaits it.
pub struct Task<T>(JoinHandle<T>);

pub fn task<T: Send + 'static>(future: impl Future<Output = T> + Send + 'static) -> Task<T> {
    // Boxed, so that tokio's task is compiled once for each `T`.
    Task(tokio::spawn(Box::pin(future) as BoxFuture<'static, T>))
}

/// Spawns a task and lets it go as far as it can.
pub async fn start<T: Send + 'static>(future: impl Future<Output = T> + Send + 'static) -> Task<T> {
    let task = task(future);
    settle().await;
    task
}

impl<T> Task<T> {
    pub async fn is_waiting(&self) -> bool {
        settle().await;
        !self.0.is_finished()
    }

    /// Drops the task's future.
    pub async fn cancel(self) {
        self.0.abort();
        assert!(self.0.await.is_err_and(|error| error.is_cancelled()));
    }
}

impl<T> Future for Task<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        Pin::new(&mut self.0).poll(cx).map(|joined| {
            joined.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
        })
    }
}
