//! The timeouts of nested blocks that wait in `retry`.
//!
//! A retry drops the whole attempt, and the nested block's timer with it. So the deadline goes into
//! the career, where it wakes the outermost block and is found again by the next attempt.

use std::time::Duration;

use tokio::time::Instant;

use super::Log;

/// The deadline of one nested block.
#[derive(Clone, Copy)]
pub(crate) struct Alarm {
    /// What tells the block again in a later attempt: how many with a timeout came before it, and
    /// its own timeout.
    key: (u32, Duration),
    deadline: Instant,
}

#[derive(Clone, Default)]
pub(super) struct Alarms {
    set: Vec<Alarm>,
    /// The earliest deadline that this attempt has retried under.
    next: Option<Instant>,
}

impl Log {
    /// For a nested block that is beginning. `None` if the timeout is as good as for ever.
    pub(crate) fn alarm(&mut self, timeout: Duration) -> Option<Alarm> {
        let key = (self.flags.timed_blocks, timeout);
        self.flags.timed_blocks = self.flags.timed_blocks.wrapping_add(1);
        let mut earlier = self.career.alarms.iter().flat_map(|alarms| &alarms.set);
        let fresh = || Some(Alarm { key, deadline: Instant::now().checked_add(timeout)? });
        earlier.find(|alarm| alarm.key == key).copied().or_else(fresh)
    }

    /// For a nested block that has called `retry`. Returns false if its time is up instead.
    pub(crate) fn try_set_alarm(&mut self, alarm: Alarm) -> bool {
        if alarm.deadline <= Instant::now() {
            return false;
        }
        let alarms = self.career_mut().alarms.get_or_insert_default();
        alarms.set.retain(|other| other.key != alarm.key);
        alarms.set.push(alarm);
        alarms.next = Some(alarms.next.map_or(alarm.deadline, |next| next.min(alarm.deadline)));
        true
    }

    /// How long the attempt may wait in `retry`.
    pub(super) fn take_time_to_alarm(&mut self) -> Option<Duration> {
        let next = self.career.alarms.as_mut()?.next.take()?;
        Some(next.saturating_duration_since(Instant::now()))
    }
}
