//! Whether to restart a supervised transactor, and how soon.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::util::timer;

/// When a supervisor restarts a child. [`stop`](crate::Addr::stop) and
/// [`kill`](crate::Addr::kill) end it for good, whichever is chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Restart {
    /// After an error or a panic.
    #[default]
    OnFailure,
    /// Also when `act` returns `Ok`.
    Always,
    /// Not at all: its first run is its last, and its failure restarts no sibling.
    Never,
}

/// The part of `Options` that a supervisor reads. The methods of `Options` describe the fields.
#[derive(Clone, Copy, Debug)]
pub(super) struct Policy {
    pub(super) restart: Restart,
    pub(super) restart_limit: u32,
    pub(super) window: Duration,
    pub(super) first_pause: Duration,
    pub(super) longest_pause: Duration,
    pub(super) poison_limit: u32,
    pub(super) grace: Duration,
    /// The child is a nested supervisor, which limits its own children's time to stop.
    pub(super) is_supervisor: bool,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            restart: Restart::OnFailure,
            restart_limit: 10,
            window: Duration::from_secs(30),
            first_pause: Duration::from_millis(10),
            longest_pause: Duration::from_secs(1),
            poison_limit: 3,
            grace: Duration::from_secs(5),
            is_supervisor: false,
        }
    }
}

/// The times of a child's restarts within its window.
#[derive(Default)]
pub(super) struct RestartHistory(VecDeque<Instant>);

impl RestartHistory {
    /// Counts a restart and returns the pause before it, or `None` if it would pass the limit.
    pub(super) fn try_restart(&mut self, policy: &Policy) -> Option<Duration> {
        let now = timer::now();
        while self.0.pop_front_if(|then| now - *then >= policy.window).is_some() {}
        let earlier = u32::try_from(self.0.len()).ok().filter(|&n| n < policy.restart_limit)?;
        self.0.push_back(now);
        let pause = policy.first_pause.saturating_mul(2_u32.saturating_pow(earlier));
        Some(pause.min(policy.longest_pause))
    }
}
