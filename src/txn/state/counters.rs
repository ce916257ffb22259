//! Process-wide counts of commits, reruns and clusters.
//!
//! Each thread counts in memory of its own, and a reader adds them up. They order nothing, so they
//! stay outside loom's model.

use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

use super::RerunCause;
use crate::util::metric;
use crate::util::sync::{Arc, Padded, Relaxed};

/// Clusters are counted by the power of two that their size rounds up to.
pub(crate) const CLUSTER_CLASSES: usize = 32;

/// One counter for each kind of event.
#[derive(Default)]
pub(crate) struct Counts<N> {
    pub(crate) commits: N,
    /// Blocks that ended in an error or a panic.
    pub(crate) failures: N,
    pub(crate) reruns: [N; RerunCause::ALL.len()],
    pub(crate) clusters: [N; CLUSTER_CLASSES],
}

/// One thread's counters.
type Tally = Arc<Padded<Counts<AtomicU64>>>;

/// Every thread's tally. A tally whose thread has exited is reused by the next new thread.
static TALLIES: Mutex<Vec<Tally>> = Mutex::new(Vec::new());

thread_local! {
    static OWN: Tally = {
        let mut tallies = TALLIES.lock();
        let free = tallies.iter_mut().position(|tally| Arc::get_mut(tally).is_some());
        let index = free.unwrap_or_else(|| {
            tallies.push(Arc::new(Padded(Counts::default())));
            tallies.len() - 1
        });
        tallies[index].clone()
    };
}

#[inline]
fn count(pick: impl FnOnce(&Counts<AtomicU64>) -> &AtomicU64) {
    // A thread that is already exiting goes uncounted.
    let _ = OWN.try_with(|tally| {
        let counter = pick(&tally.0);
        counter.store(counter.load(Relaxed) + 1, Relaxed);
    });
}

#[inline]
pub(in crate::txn) fn count_end(has_failed: bool) {
    count(|counts| if has_failed { &counts.failures } else { &counts.commits });
    metric::count_end(has_failed);
}

pub(in crate::txn) fn count_rerun(cause: RerunCause) {
    count(|counts| &counts.reruns[cause as usize]);
    metric::count_rerun(cause.name());
}

pub(in crate::txn) fn count_cluster(members: usize) {
    let class = members.next_power_of_two().ilog2() as usize;
    count(|counts| &counts.clusters[class.min(CLUSTER_CLASSES - 1)]);
}

/// The sums over all threads.
pub(crate) fn totals() -> Counts<u64> {
    let mut total = Counts::default();
    for tally in TALLIES.lock().iter() {
        total.commits += tally.0.commits.load(Relaxed);
        total.failures += tally.0.failures.load(Relaxed);
        let sums = total.reruns.iter_mut().chain(&mut total.clusters);
        for (sum, own) in sums.zip(tally.0.reruns.iter().chain(&tally.0.clusters)) {
            *sum += own.load(Relaxed);
        }
    }
    total
}
