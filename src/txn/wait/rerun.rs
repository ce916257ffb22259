//! What follows an abort: another attempt, at once or after a backoff, or the end of the block.

use std::time::Duration;

use tracing::Span;

use crate::Result;
use crate::txn::coverage::Way;
use crate::txn::state::{
    AbortCause, LastAttempt, Loss, RerunCause, RerunState, Role, Subject, TxnLog, counters,
};
use crate::txn::tuning::tuning;
use crate::util::timer;
use crate::util::wakers::Wakers;

/// The backoff of a block that has outlasted its patience: the timer's resolution, which is enough
/// for the blocks that it held up to go first.
const AFTER_OVERSTAY: Duration = Duration::from_millis(1);

impl TxnLog {
    /// Continues a block in this attempt. Leaves the default in `rerun_state`.
    pub(in crate::txn) fn set_rerun_state(&mut self, rerun_state: &mut RerunState) {
        self.txn.inherit(rerun_state);
        std::mem::swap(self.rerun_mut(), rerun_state);
        self.adopt_grants();
    }

    /// Tells the block's task that its rollback is complete, and hands it the `RerunState`.
    pub(in crate::txn) fn report_loss(&mut self, wakers: &mut Wakers) {
        let last = LastAttempt {
            was_idle: self.scheduling.hints.idle,
            was_retrying: self.flags.retrying,
            may_have_had_partners: self.txn.may_have_partners(),
            had_received: self.mail.iter().any(|mail| matches!(mail.role, Role::Received(_))),
            overstayed: self.txn.has_overstayed(),
            owed_to_writers: self.owed_to_writers(),
        };
        if !self.flags.retrying {
            self.throttle_what_it_lost_over();
        }
        let (age, id) = (self.txn.age(), self.txn.block_id());
        let rerun_state = self.rerun_mut();
        (rerun_state.age, rerun_state.id) = (age, id);
        let mut parking = self.txn.parking.lock();
        // There is no loss if the block has been dropped.
        if let Some(loss) = &mut parking.loss {
            std::mem::swap(&mut loss.rerun_state, &mut self.scheduling.rerun);
            loss.last = last;
        }
        parking.settle(wakers);
    }
}

impl Loss {
    /// Updates the `RerunState` and sets the backoff, or gives the error that ends the block.
    ///
    /// `had_mail` says whether a message is what woke the block.
    pub(crate) fn plan_rerun(mut self: Box<Self>, had_mail: bool) -> Result<Box<Self>> {
        let Self { cause, rerun_state, last, .. } = &mut *self;
        if let Some(ending) = cause.ending.take() {
            return Err(ending.into_error(rerun_state));
        }
        let kind = if last.was_retrying { RerunCause::Retry } else { cause.kind };
        rerun_state.note_rerun(kind, &cause.subject);
        rerun_state.wakes_without_mail =
            kind == RerunCause::Idle && (last.had_received || !had_mail);
        rerun_state.avoids_replay |= cause.replay_panicked;
        if kind == RerunCause::Retry {
            rerun_state.stalled_since = None;
            (rerun_state.defeats, rerun_state.failed_attempts) = (0, 0);
            rerun_state.retries = rerun_state.retries.wrapping_add(1);
            return Ok(self);
        }
        rerun_state.escalate(cause, last);

        let mut backoff = last.owed_to_writers;
        if last.overstayed {
            backoff = backoff.max(AFTER_OVERSTAY);
        }
        if kind == RerunCause::Restart || cause.defeat && !last.was_idle {
            backoff = backoff.max(rerun_state.note_failed_attempt(cause)?);
        }
        self.backoff = Some(backoff).filter(|backoff| !backoff.is_zero());
        Ok(self)
    }
}

impl RerunState {
    fn note_rerun(&mut self, kind: RerunCause, subject: &Subject) {
        counters::count_rerun(kind);
        kind.way().into_iter().for_each(Way::note);
        let parent = self.span.as_ref().and_then(Span::id);
        tracing::debug!(parent: parent, cause = %kind, %subject, block = self.name, "rerun");
        self.set_idle(false);
    }

    /// Changes how the next attempt competes, so that it does not lose in the same way.
    fn escalate(&mut self, cause: &AbortCause, last: &LastAttempt) {
        self.avoids_chains |= cause.kind == RerunCause::Bystander;
        self.locks_group |= cause.among_linked;
        if cause.defeat {
            // Reservations do not bind partners, so a block that loses despite its priority has
            // most likely lost to one.
            self.locks_group |= last.may_have_had_partners && self.has_priority();
            self.defeats = self.defeats.saturating_add(1);
        }
        self.patience_doublings = self.patience_doublings.saturating_add(last.overstayed.into());
        Way::LoserDemoted.note_if(cause.demotes);
        if last.overstayed || cause.demotes {
            self.age = 0;
        }
    }

    /// Counts an attempt that has lost or restarted towards the stall limit. Gives its backoff.
    fn note_failed_attempt(&mut self, cause: &AbortCause) -> Result<Duration> {
        let now = timer::now();
        self.stalled_since.get_or_insert(now);
        if self.has_stalled(now) {
            if cause.kind == RerunCause::Restart {
                let why = "as it kept calling `restart`. To wait for a change, call `retry`";
                return Err(self.stalled(why));
            }
            if self.is_on_losing_streak() {
                Way::StalledLosing.note();
                return Err(self.stalled(&Self::advice_on(&cause.subject)));
            }
        }
        self.failed_attempts = self.failed_attempts.saturating_add(1);
        let period = tuning().attempts_between_backoffs;
        if !self.failed_attempts.is_multiple_of(period) {
            return Ok(Duration::ZERO);
        }
        Way::LoserBacksOff.note();
        // A tenth of the patience more each time, up to the whole.
        Ok(tuning().patience / 10 * (self.failed_attempts / period).min(10))
    }
}
