//! A stopwatch for timers that may move to another runtime.

use std::time::Duration;

use tokio::time::Instant;

use crate::util::timer;

/// Adds up time across runtimes, whose instants cannot be compared once one has been paused.
#[derive(Default)]
pub(crate) struct Stopwatch {
    /// The time counted up to the last `stop`.
    earlier: Duration,
    /// When the stopwatch was started, if it is running.
    since: Option<Instant>,
}

impl Stopwatch {
    pub(crate) fn start(&mut self) {
        self.since.get_or_insert_with(timer::now);
    }

    pub(crate) fn stop(&mut self) {
        (self.earlier, self.since) = (self.elapsed(), None);
    }

    pub(crate) fn elapsed(&self) -> Duration {
        self.earlier + self.since.map_or(Duration::ZERO, |since| timer::now() - since)
    }

    /// The first multiple of `period` that is later than the elapsed time.
    pub(crate) fn next_multiple_of(&self, period: Duration) -> Duration {
        let elapsed = self.elapsed();
        let past = Duration::from_nanos_u128(elapsed.as_nanos() % period.as_nanos());
        (elapsed - past).saturating_add(period)
    }
}
