//! What a block carries from one attempt to the next.

use std::time::Duration;

use smallvec::SmallVec;
use tokio::time::Instant;
use tracing::Span;

use super::alarm::Alarms;
use super::contended::Contended;
use super::throttle::Throttle;
use super::waits::WaitReason;
use crate::Error;
use crate::txn::state::{Deferred, Subject, Suspension};
use crate::txn::tuning::tuning;
use crate::util::sync::Arc;
use crate::util::timer;

/// A block's options, its age, and what its losses have taught it.
#[derive(Default)]
pub(crate) struct RerunState {
    pub(crate) name: Option<&'static str>,
    pub(crate) stall_limit: Option<Duration>,
    pub(crate) span: Option<Span>,
    /// The block's id. Zero, like `age`, until the block first parks or meets a conflict.
    pub(in crate::txn) id: u64,
    pub(in crate::txn) age: u64,
    pub(in crate::txn) patience_doublings: u8,
    /// When the block first failed to make progress, plus any time since that does not count.
    pub(in crate::txn) stalled_since: Option<Instant>,
    /// Set while the block is in a wait that does not count towards the stall limit.
    idle_since: Option<Instant>,
    /// The conflicts that the block has lost since it last called `retry`.
    pub(in crate::txn) defeats: u32,
    /// How often the block has been woken from `retry`.
    pub(in crate::txn) retries: u32,
    /// The attempts that have lost or called `restart`.
    pub(in crate::txn) failed_attempts: u32,
    pub(in crate::txn) granted: Granted,
    /// Keeps the throttle that the block has set up alive, until other blocks use it.
    pub(in crate::txn) throttle: Option<Arc<Throttle>>,
    /// The block uses variables only while it holds its group's lock.
    pub(in crate::txn) locks_group: bool,
    /// The block follows only linked writers on a chain, since another has drawn it into a cycle.
    pub(crate) avoids_chains: bool,
    /// A closure given to `apply` has panicked, so from now on the block reads what it changes.
    pub(crate) avoids_replay: bool,
    /// The block waits for more than mail while in `receive`, so it does not give way at once.
    pub(in crate::txn) wakes_without_mail: bool,
    /// What the next attempt awaits before it runs the block.
    pub(crate) suspension: Option<Suspension>,
    pub(in crate::txn) alarms: Option<Box<Alarms>>,
}

/// The variables that are kept for a block which they have woken from `retry`, until it runs again.
/// Dropping this releases them, so no lock may be held then.
#[derive(Default)]
pub(in crate::txn) struct Granted {
    pub(in crate::txn) age: u64,
    pub(in crate::txn) variables: SmallVec<[Arc<dyn Contended>; 1]>,
}

impl Drop for Granted {
    fn drop(&mut self) {
        for var in &self.variables {
            var.release(self.age, None, &mut Deferred::new());
        }
    }
}

impl RerunState {
    #[inline]
    pub(crate) fn has_lost(&self) -> bool {
        self.defeats > 0
    }

    /// Whether the block has lost so often that it reserves what it reads.
    #[inline]
    pub(in crate::txn) fn has_priority(&self) -> bool {
        self.defeats >= tuning().defeats_for_priority
    }

    /// Whether the block has lost often enough to stall by losing.
    pub(in crate::txn) fn is_on_losing_streak(&self) -> bool {
        self.defeats >= tuning().losing_streak
    }

    pub(in crate::txn) fn is_rerun(&self) -> bool {
        self.id != 0
    }

    pub(in crate::txn) fn stall_limit(&self) -> Duration {
        self.stall_limit.unwrap_or(tuning().stall_limit)
    }

    /// The time between the timer's checks of a wait.
    pub(in crate::txn) fn check_interval(&self, reason: WaitReason) -> Duration {
        let limit = self.stall_limit();
        let interval =
            if reason.is_behind_block() { limit.min(tuning().patience) } else { limit / 2 };
        interval.max(Duration::from_millis(1))
    }

    pub(in crate::txn) fn has_stalled(&self, now: Instant) -> bool {
        let now = self.idle_since.unwrap_or(now);
        self.stalled_since.is_some_and(|since| now - since >= self.stall_limit())
    }

    /// Pauses or resumes the count towards the stall limit. Time spent idle in `receive`, or queued
    /// for a server or at a throttle, does not count.
    #[inline]
    pub(in crate::txn) fn set_idle(&mut self, is_idle: bool) {
        if let Some(stalled_since) = &mut self.stalled_since
            && (is_idle || self.idle_since.is_some())
        {
            let now = timer::now();
            *stalled_since += now - self.idle_since.unwrap_or(now);
            self.idle_since = is_idle.then_some(now);
        }
    }

    /// The end of the `Stalled` message for a block that cannot get past `obstacle`.
    pub(in crate::txn) fn advice_on(obstacle: &Subject) -> String {
        let way_out = match obstacle {
            Subject::Variable(_) => {
                "Blocks that wait for each other must not hold it across the wait: touch it after \
                 the barrier or reply, or make it `TVar::chained`. If they are only slow, shorten \
                 them or raise `Block::stall_limit`"
            }
            Subject::Transactor(_) => {
                "A block holds it from a `&mut self` call until it commits, so make that call \
                 after any barrier or reply. If the blocks are only slow, shorten them or raise \
                 `Block::stall_limit`"
            }
            Subject::StaleRow(_) => {
                "Another process keeps changing it, and waits for this block only for a quarter of \
                 the store's timeout. Join the block's calls so that they load together, move slow \
                 work out of it, or raise `StoreBuilder::timeout`"
            }
            Subject::Partner => {
                "An inner block that is undone after a send or a barrier makes its partners run \
                 again, and they may do the same to it. Decide first, and then communicate"
            }
            _ => "Ask transactors in one order, shorten the block, or raise `Block::stall_limit`",
        };
        format!("over {obstacle}. {way_out}")
    }

    /// Makes the `Stalled` error. That logs a warning, so no lock may be held.
    pub(in crate::txn) fn stalled(&self, advice: &str) -> Error {
        let block = self.name.map_or("a block".into(), |name| format!("block `{name}`"));
        let limit = self.stall_limit();
        Error::stalled(format_args!("{block} made no progress for {limit:?} {advice}"))
    }
}
