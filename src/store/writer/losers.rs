//! The blocks that have lost to other processes.
//!
//! After one loss a block just runs again. After a second, the writer takes the store's lock, and
//! keeps the other processes out until the block is back. That is why no process starves.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::txn::{Prepared, Txn, WaitState};

/// How long a block is first waited for, besides the time to load its rows. It doubles with each
/// further loss.
const FIRST_WAIT: Duration = Duration::from_millis(4);
/// The time to load its rows, in round trips to the database.
const ROUND_TRIPS: u32 = 4;
/// A block that has not lost again by then is taken to have gone.
const MEMORY: Duration = Duration::from_secs(60);

pub(super) struct Losers {
    longest_wait: Duration,
    /// By the id of the block.
    known: HashMap<u64, Loser>,
    /// The blocks that have lost since the writer last waited, and how long to wait for each.
    awaited: HashMap<u64, Duration>,
    /// Some block in `awaited` has lost before.
    has_repeat: bool,
    sweep_at: usize,
}

struct Loser {
    /// Zero before its first loss.
    wait: Duration,
    last: Instant,
}

impl Losers {
    pub(super) fn new(longest_wait: Duration) -> Self {
        let (known, awaited) = Default::default();
        Self { longest_wait, known, awaited, has_repeat: false, sweep_at: 0 }
    }

    pub(super) fn note(&mut self, txn: &Txn, round_trip: Duration) {
        // A block that waits in `retry`, or idles in `receive`, is not about to come back.
        let only_waits = txn.is_retrying() || txn.contest_and_get_state() == WaitState::Idle;
        if only_waits || self.awaited.contains_key(&txn.block_id()) {
            return;
        }
        let last = Instant::now();
        let loser =
            self.known.entry(txn.block_id()).or_insert(Loser { wait: Duration::ZERO, last });
        loser.last = last;
        // A block that has outlasted the longest wait would only hold everyone up. It is left to stall.
        if loser.wait < self.longest_wait {
            self.has_repeat |= !loser.wait.is_zero();
            let first = FIRST_WAIT + round_trip * ROUND_TRIPS;
            // The first wait is kept below the longest, so that the second loss is waited for too.
            let wait = loser.wait.saturating_mul(2).max(first.min(self.longest_wait / 2));
            loser.wait = wait.min(self.longest_wait);
            self.awaited.insert(txn.block_id(), loser.wait);
        }
        if self.known.len() > self.sweep_at {
            self.known.retain(|_, loser| last - loser.last < MEMORY);
            self.sweep_at = 2 * self.known.len();
            self.known.shrink_to(self.sweep_at);
        }
    }

    pub(super) fn need_lock(&self) -> bool {
        self.has_repeat
    }

    /// How long to wait for those who are not back yet. `None` if all are.
    pub(super) fn patience(&self) -> Option<Duration> {
        self.awaited.values().max().copied()
    }

    pub(super) fn note_back(&mut self, cluster: &Prepared) {
        for txn in cluster.members().filter(|txn| txn.is_prepared()) {
            self.awaited.remove(&txn.block_id());
        }
    }

    pub(super) fn stop_waiting(&mut self) {
        (self.awaited, self.has_repeat) = Default::default();
    }

    pub(super) fn note_commit(&mut self, cluster: &Prepared) {
        if !self.known.is_empty() {
            for txn in cluster.members() {
                self.known.remove(&txn.block_id());
            }
        }
    }
}
