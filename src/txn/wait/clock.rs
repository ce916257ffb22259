//! The one owner of patience and stall limits: a transaction's timer, and the rests between attempts.

use std::task::{Context, Waker};
use std::time::Duration;

use tokio::time::Instant;
use tracing::Span;

use crate::Result;
use crate::txn::coverage::Way;
use crate::txn::state::{
    AbortCause, Deferred, Loss, Obstacle, Phase, RerunCause, RerunState, Review, Subject, Suspect,
    TxnKind, TxnLog, Wait, WaitState, counters,
};
use crate::txn::tuning::tuning;
use crate::util::timer::{self, Timer};

const MILLISECOND: Duration = Duration::from_millis(1);

#[must_use]
enum Verdict {
    Wait,
    Warn(String),
    Stall(String),
}

impl TxnLog {
    /// Reviews the waits that are due, and has `waker` woken for the next. No lock may be held,
    /// unless `deferred` holds the graph's for a log that has ended.
    #[inline]
    pub(in crate::txn) fn watch_clock(&mut self, waker: &Waker, deferred: &mut Deferred) {
        if self.waits.due.is_some() {
            self.poll_timer(waker, deferred);
        } else if self.waits.timer.is_some() {
            self.waits.timer = None;
        }
    }

    #[inline(never)]
    fn poll_timer(&mut self, waker: &Waker, deferred: &mut Deferred) {
        while let Some(due) = self.waits.due.filter(|_| !self.is_aborted()) {
            self.waits.timer.take_if(|(set_for, _)| *set_for > due);
            let fresh = self.waits.just_now.take();
            let (set_for, timer) = self.waits.timer.get_or_insert_with(|| {
                let now = fresh.unwrap_or_else(timer::now);
                (due, Timer::new(now, due - now))
            });
            if timer.poll(&mut Context::from_waker(waker)).is_pending() {
                return;
            }
            // The clock of a paused runtime that has shut down stands still.
            let now = timer::now().max(*set_for);
            (self.waits.due, self.waits.timer) = (None, None);
            if self.flags.retrying {
                // The timeout of a nested block is all that a retry is timed for.
                deferred.abort(&self.txn, &AbortCause::withdrawn());
            }
            self.review_all(now, deferred);
        }
    }

    fn review_all(&mut self, now: Instant, deferred: &mut Deferred) {
        let mut reviews = std::mem::take(&mut self.waits.reviews);
        let mut from = 0;
        while let Some((key, _)) = reviews.first_from(from).filter(|_| !self.is_aborted()) {
            from = key + 1;
            let (Some(review), Some(wait)) = (reviews.get_mut(key), self.waits.entries.get(key))
            else {
                continue;
            };
            if review.due.is_some_and(|due| due <= now) {
                let wait = wait.clone();
                let verdict = self.review(review, &wait, now, deferred);
                // Only after this park's search for cycles, which leaves out a waiter that is awake.
                // One that is always polled late would be left out of every search.
                let txn = self.txn.clone();
                deferred.later(move || wait.on.remind(&txn));
                self.carry_out(verdict, deferred);
            }
            self.waits.look_by(review.due);
        }
        self.waits.reviews = reviews;
    }

    fn review(
        &mut self,
        review: &mut Review,
        wait: &Wait,
        now: Instant,
        deferred: &mut Deferred,
    ) -> Verdict {
        let interval = self.history.review_interval(wait.need);
        review.due = now.checked_add(interval);
        let obstacle = wait.on.obstacle(wait.need, self, deferred);
        let suspect = obstacle.as_ref().map(|obstacle| match *obstacle {
            Obstacle::Block { ref txn, patience, .. } => Suspect { key: txn.block_id(), patience },
            Obstacle::Lasting { key, .. } | Obstacle::Doubtful { key, .. } => {
                Suspect { key, patience: Duration::ZERO }
            }
        });
        let earlier = std::mem::replace(&mut review.suspect, suspect);
        match obstacle {
            Some(Obstacle::Lasting { advice, .. }) if earlier == suspect => {
                Way::StalledAtMailbox.note();
                Verdict::Stall(advice)
            }
            Some(Obstacle::Doubtful { advice, .. }) if earlier == suspect => {
                review.due = None;
                Verdict::Warn(advice)
            }
            None if !wait.need.is_behind_block() => {
                // What is only slow may last for ever, and must cost next to nothing.
                review.due = now.checked_add(interval.max((now - review.began).saturating_mul(8)));
                Verdict::Wait
            }
            None => {
                self.note_movement(review, now, true);
                Verdict::Wait
            }
            Some(Obstacle::Block { txn, patience, commits, over }) => {
                let posture = txn.contest();
                let has_ended = txn.phase() == Phase::Ended;
                let stuck_at = (posture.listens() || has_ended).then_some(commits);
                let was_stuck_at = std::mem::replace(&mut review.stuck_at, stuck_at);
                if earlier.map(|earlier| earlier.key) != Some(txn.block_id()) {
                    // Blocks that take turns at waiting for their partners get nowhere.
                    self.note_movement(review, now, was_stuck_at != Some(commits));
                }
                if earlier != suspect {
                    review.attempt_since = now;
                }
                if now - review.attempt_since >= patience && posture != WaitState::Active {
                    review.has_outwaited = true;
                    // One that idles sleeps until it is woken, or it would be in the way again.
                    let idles = posture == WaitState::Idle;
                    let why = if idles { RerunCause::Idle } else { RerunCause::Patience };
                    wait.on.make_way(
                        wait.need,
                        &self.txn,
                        &txn,
                        &AbortCause::new(why, over),
                        deferred,
                    );
                    return Verdict::Wait;
                }
                let has_limit = self.kind == TxnKind::Block && !self.flags.has_ended;
                let has_stalled = now - review.block_since >= self.history.stall_limit()
                    || earlier == suspect && self.history.has_stalled(now);
                if !(has_limit && has_stalled) {
                    return Verdict::Wait;
                }
                Way::StalledBehindBlock.note();
                Verdict::Stall(RerunState::advice_on(&over))
            }
            Some(Obstacle::Lasting { .. } | Obstacle::Doubtful { .. }) => Verdict::Wait,
        }
    }

    /// Another block is in the way now. Time in a line that gets on is no step towards a stall.
    fn note_movement(&mut self, review: &mut Review, now: Instant, is_progress: bool) {
        if !is_progress {
            review.block_since = now;
            return;
        }
        // It looks away for a while, or each commit would cost a look by all who stand in the line.
        let away = ((now - review.began) / 8).saturating_sub(tuning().patience);
        review.due = review.due.and_then(|due| due.checked_add(away));
        let waited = now + away - std::mem::replace(&mut review.block_since, now + away);
        self.history.stalled_since.iter_mut().for_each(|since| *since += waited);
    }

    fn carry_out(&self, verdict: Verdict, deferred: &mut Deferred) {
        let (block, limit) = (self.history.name, self.history.stall_limit());
        match verdict {
            Verdict::Wait => {}
            Verdict::Warn(advice) => {
                deferred
                    .later(move || tracing::warn!(block, "a block has waited {limit:?} {advice}"));
            }
            Verdict::Stall(advice) => _ = deferred.abort(&self.txn, &AbortCause::stalled(advice)),
        }
    }
}

impl Loss {
    /// Decides how the block goes on: with what history, and after what rest.
    ///
    /// `had_mail` says whether a message is what woke it.
    pub(crate) fn judge(mut self: Box<Self>, had_mail: bool) -> Result<Box<Self>> {
        self.rest = self.learn(had_mail)?;
        Ok(self)
    }

    fn learn(&mut self, had_mail: bool) -> Result<Option<Duration>> {
        let Self { cause, history, last, .. } = self;
        if let Some(ending) = cause.ending.take() {
            return Err(ending.into_error(history));
        }
        let rerun = if last.was_retrying { RerunCause::Retry } else { cause.rerun };
        let subject = &cause.subject;
        history.note_rerun(rerun, subject);
        history.wakes_without_mail = rerun == RerunCause::Idle && (last.had_received || !had_mail);
        history.avoids_replay |= cause.replay_panicked;
        if rerun == RerunCause::Retry {
            return Ok(None);
        }
        history.escalate(cause, last);

        let mut rest = last.owed_to_writers;
        if last.overstayed {
            // Those whom it held up go first.
            rest = rest.max(MILLISECOND);
        }
        if rerun == RerunCause::Restart {
            history.restarts = history.restarts.wrapping_add(1);
            if history.fails_to_progress() {
                let why = "as it kept calling `restart`. To wait for a change, call `retry`";
                return Err(history.stalled(why));
            }
            if history.restarts.is_multiple_of(tuning().restarts_between_rests) {
                rest = 10 * MILLISECOND;
            }
        } else if cause.defeat && !last.was_idle {
            if history.fails_to_progress() && history.is_on_losing_streak() {
                Way::StalledLosing.note();
                return Err(history.stalled(&RerunState::advice_on(subject)));
            }
            if let Some(excess) = history.defeats.checked_sub(tuning().hopeless_defeats) {
                Way::LoserRests.note();
                rest = rest.max(MILLISECOND * (1 << (excess / 4).min(6)));
            }
        }
        Ok(Some(rest).filter(|rest| !rest.is_zero()))
    }
}

impl RerunState {
    pub(super) fn note_rerun(&mut self, rerun: RerunCause, subject: &Subject) {
        counters::count_rerun(rerun);
        rerun.way().into_iter().for_each(Way::note);
        let parent = self.span.as_ref().and_then(Span::id);
        tracing::debug!(parent: parent, cause = %rerun, %subject, block = self.name, "rerun");
        self.set_idle(false);
        if rerun == RerunCause::Retry {
            (self.stalled_since, self.defeats, self.wakes_without_mail) = (None, 0, false);
            self.retries = self.retries.wrapping_add(1);
        }
    }

    /// Starts the stall clock, unless it runs already. Returns whether it has reached the limit.
    fn fails_to_progress(&mut self) -> bool {
        let now = timer::now();
        self.stalled_since.get_or_insert(now);
        self.has_stalled(now)
    }
}
