//! Finding the cluster that is to blame for a rejected batch.
//!
//! A cluster fails only when it has been rejected alone, after all that are ahead of it have committed.
//! So its error rests on nothing that could still be lost, and no other cluster fails for it.

use std::collections::VecDeque;

/// Limits the sizes of the next batches.
#[derive(Default)]
pub(super) struct Suspects {
    /// The sizes that get a suspect alone.
    steps: VecDeque<usize>,
    /// The size after those, which doubles with each batch. If many clusters are bad, each would
    /// otherwise spoil a full batch.
    window: Option<usize>,
}

impl Suspects {
    /// How many of `count` clusters the next batch may take.
    pub(super) fn limit(&mut self, count: usize) -> usize {
        if let Some(step) = self.steps.pop_front() {
            return count.min(step);
        }
        let limit = self.window.unwrap_or(usize::MAX);
        self.window = limit.checked_mul(2).filter(|_| limit < count);
        count.min(limit)
    }

    /// The cluster at this position of the last batch is probably to blame.
    pub(super) fn suspect(&mut self, at: usize) {
        self.steps = [at, 1].into_iter().filter(|size| *size > 0).collect();
        self.slow_down(at);
    }

    /// Any of the `count` clusters of the last batch may be to blame. Half are written at a time.
    pub(super) fn suspect_all(&mut self, mut count: usize) {
        self.steps.clear();
        while count > 0 {
            self.steps.push_back(count.div_ceil(2));
            count /= 2;
        }
    }

    /// A batch has failed at this position.
    pub(super) fn slow_down(&mut self, at: usize) {
        self.window = Some(4 * (at + 1));
    }

    pub(super) fn note_found(&mut self) {
        self.steps.clear();
    }
}
