//! Runtimes that fail on a hang, and ways to order blocks without sleeping.

use std::fmt::Debug;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use tokio::runtime::Builder;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use transactors::{Block, Error, Result};

/// Runs `test` on one thread, with a clock that moves only when every task is waiting.
pub fn paused(test: impl Future<Output = Result<()>>) {
    run(Builder::new_current_thread().start_paused(true), Duration::from_secs(3600), test);
}

pub fn on_threads(test: impl Future<Output = Result<()>>) {
    run(Builder::new_multi_thread().worker_threads(4), Duration::from_secs(120), test);
}

fn run(builder: &mut Builder, limit: Duration, test: impl Future<Output = Result<()>>) {
    crate::spans::install_recorder();
    let runtime = builder.enable_time().build().unwrap();
    runtime.block_on(async { timeout(limit, test).await }).expect("the test hangs").unwrap();
}

/// Lets every other task go as far as it can, for far less than a block's patience.
pub async fn settle() {
    sleep(Duration::from_millis(1)).await;
}

/// Lets tasks share a value without cloning it for each.
pub fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

pub fn refuse<T>() -> Result<T> {
    Err(Error::abort("refused"))
}

/// Where blocks wait until the test lets them on. Once open, it stays open for their reruns.
#[derive(Clone, Copy)]
pub struct Gate(&'static watch::Sender<bool>);

pub fn gate() -> Gate {
    Gate(leak(watch::Sender::new(false)))
}

impl Gate {
    pub async fn pass(self) {
        self.0.subscribe().wait_for(|open| *open).await.unwrap();
    }

    pub async fn open(self) {
        self.0.send_replace(true);
        settle().await;
    }
}

/// A block on a task of its own.
pub struct Started<T> {
    task: JoinHandle<Result<T>>,
    runs: &'static AtomicUsize,
}

/// Starts a block and lets it go as far as it can.
pub async fn start<T, F>(body: impl Fn() -> F + Send + 'static) -> Started<T>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
{
    start_as(Block::new(), body).await
}

pub async fn start_as<T, F>(block: Block, body: impl Fn() -> F + Send + 'static) -> Started<T>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
{
    let runs = leak(AtomicUsize::new(0));
    let task = tokio::spawn(block.run(move || {
        runs.fetch_add(1, SeqCst);
        body()
    }));
    settle().await;
    Started { task, runs }
}

impl<T: Debug> Started<T> {
    pub fn runs(&self) -> usize {
        self.runs.load(SeqCst)
    }

    pub async fn is_waiting(&self) -> bool {
        settle().await;
        !self.task.is_finished()
    }

    pub async fn result(self) -> Result<T> {
        self.task.await.unwrap()
    }

    /// Its result, which it must have reached without running again.
    pub async fn first_try(self) -> Result<T> {
        let runs = self.runs;
        let result = self.result().await;
        assert_eq!(runs.load(SeqCst), 1, "the block ran again");
        result
    }

    pub async fn cancel(self) {
        self.task.abort();
        assert!(self.task.await.unwrap_err().is_cancelled());
    }
}

/// What every attempt has seen, including those that never committed.
pub struct Seen<T>(std::sync::Mutex<Vec<T>>);

pub fn seen<T>() -> &'static Seen<T> {
    leak(Seen(std::sync::Mutex::default()))
}

impl<T: Clone> Seen<T> {
    pub fn note(&self, value: T) -> T {
        self.0.lock().unwrap().push(value.clone());
        value
    }

    pub fn all(&self) -> Vec<T> {
        self.0.lock().unwrap().clone()
    }
}

pub fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}
