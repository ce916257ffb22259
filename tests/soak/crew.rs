//! The tasks that make the load, and the ways in which their blocks are cut short.

use std::fmt;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::{JoinSet, yield_now};
use transactors::{Error, Options, Result, atomic, on_commit};

static IS_OVER: std::sync::LazyLock<watch::Sender<bool>> =
    std::sync::LazyLock::new(watch::Sender::default);

#[derive(Default)]
pub struct Crew {
    tasks: JoinSet<()>,
    /// Each job, and how many of its steps have had their full effect.
    jobs: Vec<(&'static str, &'static AtomicU64)>,
}

impl Crew {
    /// Has `tasks` tasks repeat `step`, which is given the task's number, and returns `None` if it
    /// was cut short. Any error, `Stalled` included, fails the test.
    pub fn hire<F>(
        &mut self,
        job: &'static str,
        tasks: usize,
        step: impl Fn(usize) -> F + Copy + Send + 'static,
    ) where
        F: Future<Output = Result<Option<()>>> + Send,
    {
        let done = leak(AtomicU64::new(0));
        self.jobs.push((job, done));
        for task in 0..tasks {
            self.tasks.spawn(async move {
                while !*IS_OVER.borrow() {
                    let step = step(task).await.unwrap_or_else(|error| panic!("{job}: {error}"));
                    done.fetch_add(step.is_some().into(), Relaxed);
                    yield_now().await;
                }
            });
        }
    }

    pub fn progress(&self) -> Vec<u64> {
        self.jobs.iter().map(|(_, done)| done.load(Relaxed)).collect()
    }

    /// A job that has done nothing since its progress was `before`.
    pub fn idle_since(&self, before: &[u64]) -> Option<&'static str> {
        let mut jobs = self.jobs.iter().zip(before);
        jobs.find_map(|(&(job, done), &before)| (done.load(Relaxed) == before).then_some(job))
    }

    pub fn expect_no_failure(&mut self) {
        self.tasks.try_join_next().transpose().unwrap();
    }

    pub async fn finish(&mut self) {
        IS_OVER.send_replace(true);
        std::mem::take(&mut self.tasks).join_all().await;
    }
}

impl fmt::Display for Crew {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.jobs.iter().copied()).finish()
    }
}

/// Runs `block`, and now and then fails it at its end or drops it at an await.
///
/// Returns `None` if so, or if the run ends first. A dropped block may have committed with its
/// cluster, so keep accounts in a [`Tally`].
pub async fn risky<F>(block: impl Fn() -> F) -> Result<Option<()>>
where
    F: Future<Output = Result<()>>,
{
    let fate = fastrand::u8(..16);
    let block = atomic(|| async {
        block().await?;
        if fate == 0 { Err(Error::abort(Refused)) } else { Ok(()) }
    });
    let cancellation = async {
        match fate {
            1 | 2 => dawdle().await,
            _ => drop(IS_OVER.subscribe().wait_for(|&is_over| is_over).await),
        }
    };
    tokio::select! {
        biased;
        result = block => match result {
            Err(error) if error.reason::<Refused>().is_some() => Ok(None),
            result => result.map(Some),
        },
        () = cancellation => Ok(None),
    }
}

/// Lets other tasks run, a few times or not at all.
pub async fn dawdle() {
    for _ in 0..fastrand::u8(..4) {
        yield_now().await;
    }
}

/// A failure that the load means to cause.
#[derive(Debug)]
pub struct Refused;

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("refused")
    }
}

impl std::error::Error for Refused {}

/// A sum over the blocks that commit, kept outside the engine's variables.
#[derive(Default)]
pub struct Tally(AtomicI64);

impl Tally {
    pub fn add(&'static self, amount: i64) {
        on_commit(move || _ = self.0.fetch_add(amount, Relaxed));
    }

    pub fn total(&self) -> i64 {
        self.0.load(Relaxed)
    }
}

/// Options for a transactor that is restarted at once, however often it crashes.
pub fn tireless() -> Options {
    Options::new()
        .restart_limit(u32::MAX, Duration::from_millis(10))
        .backoff(Duration::ZERO, Duration::ZERO)
        .poison_limit(u32::MAX)
}

pub fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}
