//! A transaction's only timer, which enforces the patience and the stall limit.
//!
//! The timer is set only while the block waits. At each check the waiter asks what is in its way.
//! A parked block that has been there for its whole patience gives way. If the waiter has made no
//! progress for the stall limit, it ends with `Stalled`.

use std::task::{Context, Waker};
use std::time::Duration;

use tokio::time::Instant;

use crate::txn::coverage::Way;
use crate::txn::state::{
    AbortCause, Deferred, Obstacle, ObstacleId, Phase, RerunCause, RerunState, TxnKind, TxnLog,
    Wait, WaitCheck, WaitReason, WaitState,
};
use crate::util::timer::{self, Timer};

/// What a check means for the waiter. The texts are advice for the user.
#[must_use]
enum Verdict {
    /// Wait on behind others in a queue that moves, where another try would only cost a poll.
    Sleep,
    /// Try again, and wait on if that fails.
    Wait,
    Warn(String),
    Stall(String),
}

impl TxnLog {
    /// Checks the waits that are due, and has `waker` woken for the next. No lock may be held,
    /// except the graph's in `deferred`, for a log that has ended.
    #[inline]
    pub(in crate::txn) fn run_timer(&mut self, waker: &Waker, deferred: &mut Deferred) {
        if self.scheduling.waits.due.is_some() {
            self.poll_timer(waker, deferred);
        } else if self.scheduling.waits.timer.is_some() {
            self.scheduling.waits.timer = None;
        }
    }

    #[inline(never)]
    fn poll_timer(&mut self, waker: &Waker, deferred: &mut Deferred) {
        while let Some(due) = self.scheduling.waits.due.filter(|_| !self.is_aborted()) {
            let waits = &mut self.scheduling.waits;
            waits.timer.take_if(|(set_for, _)| *set_for > due);
            let just_now = waits.just_now.take();
            let (set_for, timer) = waits.timer.get_or_insert_with(|| {
                let now = just_now.unwrap_or_else(timer::now);
                (due, Timer::new(now, due - now))
            });
            if timer.poll(&mut Context::from_waker(waker)).is_pending() {
                return;
            }
            // The clock of a paused runtime that has shut down stands still.
            let now = timer::now().max(*set_for);
            (waits.due, waits.timer) = (None, None);
            if self.flags.retrying {
                // A block in `retry` has a timer only for the timeout of a nested block.
                deferred.abort(&self.txn, &AbortCause::withdrawn());
            }
            self.check_due_waits(now, deferred);
        }
    }

    fn check_due_waits(&mut self, now: Instant, deferred: &mut Deferred) {
        let mut checks = std::mem::take(&mut self.scheduling.waits.checks);
        let mut from = 0;
        while let Some((key, _)) = checks.first_from(from).filter(|_| !self.is_aborted()) {
            from = key + 1;
            let wait = self.scheduling.waits.entries.get(key);
            let Some((check, wait)) = checks.get_mut(key).zip(wait) else {
                continue;
            };
            if check.due.is_some_and(|due| due <= now) {
                let wait = wait.clone();
                let verdict = self.check_wait(check, &wait, now, deferred);
                if !matches!(verdict, Verdict::Sleep) {
                    // The wake comes after this park's search for cycles, which skips waiters that
                    // are awake. One that is always polled late would be skipped by every search.
                    let txn = self.txn.clone();
                    deferred.later(move || wait.on.wake(&txn));
                }
                self.carry_out(verdict, deferred);
            }
            self.scheduling.waits.check_by(check.due);
        }
        self.scheduling.waits.checks = checks;
    }

    fn check_wait(
        &mut self,
        check: &mut WaitCheck,
        wait: &Wait,
        now: Instant,
        deferred: &mut Deferred,
    ) -> Verdict {
        let interval = self.scheduling.rerun.check_interval(wait.reason);
        check.due = now.checked_add(interval);
        let obstacle = wait.on.obstacle(wait.reason, self, deferred);
        let obstacle_id = obstacle.as_ref().map(|obstacle| match *obstacle {
            Obstacle::Block { ref txn, patience, .. } => {
                ObstacleId { key: txn.block_id(), patience }
            }
            Obstacle::Lasting { key, .. } | Obstacle::Doubtful { key, .. } => {
                ObstacleId { key, patience: Duration::ZERO }
            }
        });
        let earlier = std::mem::replace(&mut check.obstacle_id, obstacle_id);
        let (holder, patience, commits, over, is_behind_others) = match obstacle {
            Some(Obstacle::Block { txn, patience, commits, over, is_behind_others }) => {
                (txn, patience, commits, over, is_behind_others)
            }
            Some(Obstacle::Lasting { advice, .. }) if earlier == obstacle_id => {
                Way::StalledAtMailbox.note();
                return Verdict::Stall(advice);
            }
            Some(Obstacle::Doubtful { advice, .. }) if earlier == obstacle_id => {
                check.due = None;
                return Verdict::Warn(advice);
            }
            Some(Obstacle::Lasting { .. } | Obstacle::Doubtful { .. }) => return Verdict::Wait,
            None if wait.reason.is_behind_block() => {
                self.note_queue_moved(check, now);
                return Verdict::Wait;
            }
            None => {
                // A wait that is only slow may last for ever, so its checks grow rare.
                check.due = now.checked_add(interval.max((now - check.began).saturating_mul(8)));
                return Verdict::Wait;
            }
        };

        let holder_state = holder.contest_and_get_state();
        let awaits_partner = holder_state.listens() || holder.phase() == Phase::Ended;
        let stuck_at = std::mem::replace(&mut check.stuck_at, awaits_partner.then_some(commits));
        let mut may_sleep = false;
        if earlier.map(|earlier| earlier.key) != Some(holder.block_id()) {
            if stuck_at == Some(commits) {
                // Holders that take turns at waiting for their partners are no progress.
                check.block_since = now;
            } else {
                may_sleep = is_behind_others;
                self.note_queue_moved(check, now);
            }
        }
        if earlier != obstacle_id {
            check.attempt_since = now;
        }
        if now - check.attempt_since >= patience && holder_state != WaitState::Active {
            // A holder aborted as `Idle` sleeps until it is woken, or it would be back at once.
            let is_idle = holder_state == WaitState::Idle;
            let kind = if is_idle { RerunCause::Idle } else { RerunCause::Patience };
            let cause = AbortCause::new(kind, over);
            wait.on.make_way(wait.reason, &self.txn, &holder, &cause, deferred);
            return Verdict::Wait;
        }
        let rerun_state = &self.scheduling.rerun;
        let has_limit = self.kind == TxnKind::Block;
        let has_stalled = now - check.block_since >= rerun_state.stall_limit()
            || earlier == obstacle_id && rerun_state.has_stalled(now);
        if !(has_limit && has_stalled) {
            return if may_sleep { Verdict::Sleep } else { Verdict::Wait };
        }
        Way::StalledBehindBlock.note();
        Verdict::Stall(match wait.reason {
            WaitReason::Chain => format!(
                "behind a writer of {over} that has not finished. That block should write it after \
                 any barrier or reply. If it is only slow, shorten it or raise `Block::stall_limit`"
            ),
            _ => RerunState::advice_on(&over),
        })
    }

    /// Time in a queue that moves does not count towards the stall limit.
    fn note_queue_moved(&mut self, check: &mut WaitCheck, now: Instant) {
        // Checks grow rare in a long wait, or everyone in a long queue would wake at each patience.
        let delay = (now - check.began) / 8;
        check.due = check.due.and_then(|due| due.checked_add(delay));
        let waited = now + delay - std::mem::replace(&mut check.block_since, now + delay);
        self.scheduling.rerun.stalled_since.iter_mut().for_each(|since| *since += waited);
    }

    fn carry_out(&self, verdict: Verdict, deferred: &mut Deferred) {
        let (block, limit) = (self.scheduling.rerun.name, self.scheduling.rerun.stall_limit());
        match verdict {
            Verdict::Sleep | Verdict::Wait => {}
            Verdict::Warn(advice) => {
                let warn = move || tracing::warn!(block, "a block has waited {limit:?} {advice}");
                deferred.later(warn);
            }
            Verdict::Stall(advice) => _ = deferred.abort(&self.txn, &AbortCause::stalled(advice)),
        }
    }
}
