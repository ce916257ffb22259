//! The counters of commits, reruns and clusters.

use std::fmt;
use std::ops::RangeInclusive;

use super::RerunCause;
use crate::txn::counters::{self, CLUSTER_CLASSES, Counts};

/// Reads the counters of the whole process. They only grow, and are always on.
///
/// ```
/// use transactors::{Error, TVar, atomic, inspect};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let before = inspect::stats();
/// TVar::new(0).set(1).await;
/// let _ = atomic(|| async { Err::<(), _>(Error::abort("no")) }).await;
///
/// let counted = inspect::stats().since(&before);
/// assert_eq!((counted.commits(), counted.failures()), (1, 1));
/// # }
/// ```
#[must_use]
pub fn stats() -> Stats {
    let Counts { commits, failures, reruns, clusters } = counters::totals();
    Stats { commits, failures, reruns, clusters }
}

/// The counters at one moment, from [`stats`].
#[derive(Clone, PartialEq, Eq)]
pub struct Stats {
    commits: u64,
    failures: u64,
    reruns: [u64; RerunCause::ALL.len()],
    /// Counted by size, in powers of two.
    clusters: [u64; CLUSTER_CLASSES],
}

impl Stats {
    /// How many outermost blocks have committed.
    ///
    /// A write to a variable outside a block is a block of its own.
    pub fn commits(&self) -> u64 {
        self.commits
    }

    /// How many outermost blocks have returned an error of their own or panicked.
    ///
    /// Those that timed out, stalled or were dropped are not counted.
    pub fn failures(&self) -> u64 {
        self.failures
    }

    /// How many times a block has run again, for any cause.
    pub fn reruns(&self) -> u64 {
        self.reruns.iter().sum()
    }

    /// Every cause, with the number of reruns that it has caused.
    pub fn reruns_by_cause(&self) -> impl Iterator<Item = (RerunCause, u64)> + use<> {
        RerunCause::ALL.into_iter().zip(self.reruns)
    }

    /// How many times two or more blocks have committed together.
    pub fn clusters(&self) -> u64 {
        self.clusters.iter().sum()
    }

    /// Those clusters by their number of members: 2, 3 to 4, 5 to 8 and so on, where there are any.
    pub fn clusters_by_size(&self) -> impl Iterator<Item = (RangeInclusive<usize>, u64)> + use<> {
        let classes = self.clusters.into_iter().enumerate().filter(|&(_, count)| count > 0);
        classes.map(|(class, count)| ((1 << class) / 2 + 1..=1 << class, count))
    }

    /// What has been counted since `earlier` was read.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        fn minus<const N: usize>(now: &[u64; N], then: &[u64; N]) -> [u64; N] {
            std::array::from_fn(|index| now[index].saturating_sub(then[index]))
        }
        Self {
            commits: self.commits.saturating_sub(earlier.commits),
            failures: self.failures.saturating_sub(earlier.failures),
            reruns: minus(&self.reruns, &earlier.reruns),
            clusters: minus(&self.clusters, &earlier.clusters),
        }
    }
}

impl fmt::Debug for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reruns = || self.reruns_by_cause().filter(|&(_, count)| count > 0);
        let reruns = fmt::from_fn(|f| f.debug_map().entries(reruns()).finish());
        let clusters = fmt::from_fn(|f| f.debug_map().entries(self.clusters_by_size()).finish());
        f.debug_struct("Stats")
            .field("commits", &self.commits)
            .field("failures", &self.failures)
            .field("reruns", &reruns)
            .field("clusters", &clusters)
            .finish()
    }
}
