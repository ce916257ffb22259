//! How long one block waits for a parked one before it has that one run again.

use std::task::Context;
use std::time::Duration;

use super::{Career, Posture, Txn};
use crate::sync::Arc;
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
    holder: Option<Arc<Txn>>,
    timer: Option<Timer>,
    on_holder: Duration,
    in_all: Duration,
}

impl Patience {
    /// A waiter without a career has no stall limit. No lock may be held.
    pub(crate) fn poll(
        &mut self,
        holder: &Arc<Txn>,
        career: Option<&Career>,
        cx: &mut Context<'_>,
    ) -> Verdict {
        let limit = career.map_or(Duration::MAX, Career::stall_limit);
        let step = limit.clamp(Duration::from_millis(1), PATIENCE);
        let mut ticked = self.timer.as_mut().is_some_and(|t| t.poll(cx).is_ready());
        if ticked {
            self.timer = None;
            self.on_holder += step;
            self.in_all += step;
        }
        if self.holder.as_ref().is_none_or(|known| known.id() != holder.id()) {
            self.holder = Some(holder.clone());
            self.on_holder = Duration::ZERO;
            self.timer = None;
        }
        if self.timer.is_none() && self.timer.insert(Timer::after(step)).poll(cx).is_ready() {
            ticked = false;
            cx.waker().wake_by_ref();
        }
        if !ticked {
            Verdict::Wait
        } else if self.on_holder >= holder.patience() && holder.contest() > Posture::Active {
            Verdict::Evict
        } else if self.in_all >= limit || career.is_some_and(Career::has_stalled) {
            Verdict::Stalled
        } else {
            Verdict::Wait
        }
    }
}
