//! One hot counter, guarded in each of the ways under comparison.

use std::time::Duration;

use tokio::sync::Mutex;
use transactors::{Error, TVar, atomic};

/// What a writer does from the start of its transaction to the end.
#[derive(Clone, Copy, Default)]
pub struct Work {
    /// Time spent before it adds one to the counter.
    pub before: Duration,
    /// Time spent afterwards.
    pub after: Duration,
    /// Whether it adds one again at the end, which changes the value that followers took.
    pub writes_again: bool,
    /// Whether it fails at the end, and must leave no trace.
    pub fails: bool,
}

impl Work {
    /// What it adds to the counter in all.
    pub fn effect(self) -> u64 {
        if self.fails { 0 } else { 1 + u64::from(self.writes_again) }
    }
}

pub enum Counter {
    /// A variable changed with `update`.
    Update(TVar<u64>),
    /// A variable changed with `apply`, so that the write alone can be replayed.
    Apply(TVar<u64>),
    /// A lock taken at the first write and held to the end of the work.
    Lock(Mutex<u64>),
}

impl Counter {
    pub fn chained_update() -> Self {
        Self::Update(TVar::chained(0))
    }

    pub fn chained_apply() -> Self {
        Self::Apply(TVar::chained(0))
    }

    pub fn plain() -> Self {
        Self::Update(TVar::new(0))
    }

    pub fn mutex() -> Self {
        Self::Lock(Mutex::new(0))
    }

    pub async fn run(&self, work: Work) {
        match self {
            Self::Update(count) => in_block(work, || count.update(|count| *count += 1)).await,
            Self::Apply(count) => in_block(work, || count.apply(|count| *count += 1)).await,
            Self::Lock(count) => {
                spend(work.before).await;
                let mut count = count.lock().await;
                spend(work.after).await;
                *count += work.effect();
            }
        }
    }

    pub async fn value(&self) -> u64 {
        match self {
            Self::Update(count) | Self::Apply(count) => count.load(),
            Self::Lock(count) => *count.lock().await,
        }
    }
}

async fn in_block<F: Future<Output = ()>>(work: Work, add_one: impl Fn() -> F) {
    let block = || async {
        spend(work.before).await;
        add_one().await;
        spend(work.after).await;
        if work.writes_again {
            add_one().await;
        }
        if work.fails { Err(Error::abort("a planned failure")) } else { Ok(()) }
    };
    match atomic(block).await {
        Ok(()) => assert!(!work.fails),
        Err(error) => assert!(work.fails && matches!(error, Error::Aborted(..)), "{error}"),
    }
}

/// Unlike `sleep`, takes no timer tick for a duration of zero.
pub async fn spend(time: Duration) {
    if !time.is_zero() {
        tokio::time::sleep(time).await;
    }
}
