//! What each crowd is compared with.

use super::transfer::among;
use super::{Crowd, Sample, audit, map, mixed, producers, queue, rewrite, semaphore};
use crate::measure::Flavor;
use crate::workloads::bank::{Served, TokioLocks, Variables};
use crate::workloads::two_phase::TwoPhase;

/// Runs a crowd on a fresh runtime, and checks the result.
pub type Workload = fn(Flavor, Crowd) -> Sample;

pub struct Row {
    /// What a filter on the command line matches.
    pub name: &'static str,
    pub ours: Workload,
    pub peer: &'static str,
    pub theirs: Workload,
    /// The fewest operations in a sample.
    least: u64,
    /// The fewest operations of a task.
    least_each: u64,
}

impl Row {
    fn new(name: &'static str, ours: Workload, peer: &'static str, theirs: Workload) -> Self {
        Self { name, ours, peer, theirs, least: 50_000, least_each: 50 }
    }

    fn at_least(self, operations: u64) -> Self {
        Self { least: operations, ..self }
    }

    /// A task that never yields must outlast tokio's budget of 128, or it ends in its first poll.
    fn never_yields(self) -> Self {
        Self { least: 200_000, least_each: 150, ..self }
    }

    /// How many operations make one sample.
    pub fn operations(&self, tasks: usize) -> u64 {
        self.least.max(self.least_each * tasks as u64)
    }
}

const MUTEXES: &str = "tokio's mutexes in id order";
const TWO_PHASE: &str = "two-phase commit";

#[rustfmt::skip]
pub fn rows() -> Vec<Row> {
    vec![
        Row::new("crowd-hot", among::<2, Variables>,
            MUTEXES, among::<2, TokioLocks>).never_yields(),
        Row::new("crowd-transfer", among::<100, Variables>,
            MUTEXES, among::<100, TokioLocks>).never_yields(),
        Row::new("crowd-served-2", among::<2, Served>,
            TWO_PHASE, among::<2, TwoPhase>),
        Row::new("crowd-served-5", among::<5, Served>,
            TWO_PHASE, among::<5, TwoPhase>),
        Row::new("crowd-served-100", among::<100, Served>,
            TWO_PHASE, among::<100, TwoPhase>),
        Row::new("crowd-rewrite", rewrite::time::<rewrite::Ours>,
            "tokio's mutex", rewrite::time::<rewrite::Tokio>),
        Row::new("crowd-semaphore", semaphore::time::<semaphore::Ours>,
            "tokio's semaphore", semaphore::time::<semaphore::Tokio>),
        Row::new("crowd-queue", queue::time::<queue::Ours>,
            "a semaphore and a locked deque", queue::time::<queue::Deque>),
        // An audit is 10,000 asks, and a sample must have room for several.
        Row::new("crowd-audit", audit::with,
            "the same with no audit", audit::without).at_least(100_000),
        Row::new("crowd-producers", producers::time::<producers::Ours>,
            "tokio's bounded mpsc", producers::time::<producers::Tokio>),
        Row::new("crowd-map", among::<5, map::Keys>, MUTEXES, among::<5, TokioLocks<true>>),
        Row::new("crowd-mixed", mixed::time::<mixed::Ours>,
            "tokio's read-write lock", mixed::time::<mixed::OneLock>),
    ]
}
