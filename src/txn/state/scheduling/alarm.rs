//! The timeouts of nested blocks that wait in `retry`.
//!
//! A retry drops the whole attempt, and the nested block's timer with it. So the deadline goes into
//! the `RerunState`, where it wakes the outermost block and is found again by the next attempt.

use std::time::Duration;

use tokio::time::Instant;

use crate::txn::state::TxnLog;
use crate::util::timer;

/// The deadline of one nested block.
#[derive(Clone, Copy)]
pub(crate) struct Alarm {
    /// Identifies the nested block in a later attempt: how many blocks with a timeout came before it,
    /// and its own timeout.
    key: (u32, Duration),
    deadline: Instant,
}

/// The deadlines of a block's nested blocks.
#[derive(Default)]
pub(in crate::txn) struct Alarms {
    /// The alarms of the last attempt that waited in `retry`.
    earlier: Vec<Alarm>,
    /// The alarms that this attempt has come across.
    current: Vec<Alarm>,
    /// The earliest deadline that this attempt has retried under.
    next: Option<Instant>,
}

impl Alarm {
    pub(crate) fn time_left(self) -> Duration {
        self.deadline.saturating_duration_since(timer::now())
    }
}

impl Alarms {
    fn keep(&mut self, alarm: Alarm) {
        self.current.retain(|other| other.key != alarm.key);
        self.current.push(alarm);
    }
}

impl TxnLog {
    /// The deadline of a nested block that begins, kept from an earlier attempt if that had one.
    /// `None` if the timeout is too long to represent.
    pub(crate) fn alarm(&mut self, timeout: Duration) -> Option<Alarm> {
        let key = (self.scheduling.hints.timed_blocks, timeout);
        self.scheduling.hints.timed_blocks = self.scheduling.hints.timed_blocks.wrapping_add(1);
        if let Some(alarms) = &mut self.scheduling.rerun.alarms
            && let Some(&alarm) = alarms.earlier.iter().find(|alarm| alarm.key == key)
        {
            alarms.keep(alarm);
            return Some(alarm);
        }
        Some(Alarm { key, deadline: timer::now().checked_add(timeout)? })
    }

    /// Keeps the deadline of a nested block that has called `retry`. Returns false if it has passed.
    pub(crate) fn try_set_alarm(&mut self, alarm: Alarm) -> bool {
        if alarm.time_left().is_zero() {
            return false;
        }
        let alarms = self.rerun_mut().alarms.get_or_insert_default();
        alarms.keep(alarm);
        alarms.next = Some(alarms.next.map_or(alarm.deadline, |next| next.min(alarm.deadline)));
        true
    }

    /// Until when the attempt may wait in `retry`. Forgets the nested blocks that it has not reached.
    pub(in crate::txn) fn take_next_alarm(&mut self) -> Option<Instant> {
        let alarms = self.scheduling.rerun.alarms.as_mut()?;
        alarms.earlier = std::mem::take(&mut alarms.current);
        alarms.next.take()
    }
}
