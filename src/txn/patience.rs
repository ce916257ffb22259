//! How long one block waits for a parked one before it has that one run again.

use std::task::Context;
use std::time::Duration;

use tokio::time::Instant;

use super::{Career, Posture, Txn};
use crate::timer::Timer;

/// What a block is granted the first time. It doubles whenever the block is evicted.
pub(super) const PATIENCE: Duration = Duration::from_millis(100);

#[must_use]
pub(crate) enum Verdict {
    Wait,
    /// Abort the holder.
    Evict,
    /// The waiter has reached its stall limit.
    Stalled,
}

/// One wait. It looks up every `PATIENCE`, since the holder may change without waking it.
#[derive(Default)]
pub(crate) struct Patience {
    /// The holder's age and patience, which tell it from other blocks and from its evicted self.
    holder: Option<(u64, Duration)>,
    timer: Option<Timer>,
    on_holder: Duration,
    /// For how long the same block has been in the way, over all its attempts.
    on_block: Duration,
    /// When the wait first proved not to be brief.
    since: Option<Instant>,
}

impl Patience {
    /// Whether the wait has outlasted one patience, whoever has been in the way.
    pub(crate) fn is_overdue(&self) -> bool {
        self.since.is_some_and(|since| since.elapsed() >= PATIENCE)
    }

    /// A waiter without a career has no stall limit. No lock may be held.
    pub(crate) fn poll(
        &mut self,
        holder: &Txn,
        career: Option<&Career>,
        cx: &mut Context<'_>,
    ) -> Verdict {
        if self.holder.is_some() {
            self.since.get_or_insert_with(Instant::now);
        }
        let limit = career.map_or(Duration::MAX, Career::stall_limit);
        let step = limit.clamp(Duration::from_millis(1), PATIENCE);
        let mut ticked = self.timer.as_mut().is_some_and(|t| t.poll(cx).is_ready());
        if ticked {
            self.timer = None;
            self.on_holder += step;
            self.on_block += step;
        }
        let (age, patience) = (holder.age(), holder.patience());
        let known = self.holder.replace((age, patience));
        if known != self.holder {
            if known.is_none_or(|(known, _)| known != age) {
                self.on_block = Duration::ZERO;
            }
            self.on_holder = Duration::ZERO;
            self.timer = None;
        }
        if self.timer.is_none() && self.timer.insert(Timer::after(step)).poll(cx).is_ready() {
            ticked = false;
            cx.waker().wake_by_ref();
        }
        if !ticked {
            Verdict::Wait
        } else if self.on_holder >= patience && holder.contest() > Posture::Active {
            Verdict::Evict
        } else if self.on_block >= limit
            || self.on_block > step && career.is_some_and(Career::has_stalled)
        {
            Verdict::Stalled
        } else {
            Verdict::Wait
        }
    }
}
