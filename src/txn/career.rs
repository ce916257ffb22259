//! What a block carries from one attempt to the next, and how each loss changes it.

use std::time::Duration;

use tokio::time::Instant;
use tracing::Span;

use super::alarm::Alarms;
use super::{Loss, RerunCause, Subject, counters, spin};
use crate::{Error, Result};

const DEFAULT_STALL_LIMIT: Duration = Duration::from_secs(30);

/// After this many defeats a block protects what it reads.
const SENIORITY: u32 = 2;
/// After this many it also leaves unread what an older block protects, since it would only lose.
const DEFERENCE: u32 = 4;
/// Fewer than this many never end a block, however long it has waited between them.
const LOSING_STREAK: u32 = 4;
/// After this many it is not about to win, and stops burning the processor.
const BACK_OFF: u32 = 10;
/// A block that keeps calling `restart` rests once in this many attempts.
const RESTARTS_BETWEEN_RESTS: u32 = 1024;

#[derive(Clone, Default)]
pub(crate) struct Career {
    pub(crate) name: Option<&'static str>,
    pub(crate) stall_limit: Option<Duration>,
    pub(crate) span: Option<Span>,
    /// Zero until the block first parks or meets a conflict.
    pub(super) age: u64,
    pub(super) patience_doublings: u8,
    /// When it first failed to make progress, moved on by the time that it has since been idle.
    stalled_since: Option<Instant>,
    idle_since: Option<Instant>,
    pub(super) defeats: u32,
    restarts: u32,
    /// It touches variables only while no linked block that takes turns does.
    pub(crate) takes_turns: bool,
    /// It joins no chain of strangers, having been a bystander in their cluster.
    pub(crate) solitary: bool,
    /// A closure given to `apply` has panicked, so from now on the block reads what it changes.
    pub(crate) shuns_replay: bool,
    /// It waits in `receive` for more than mail, so it does not give way at once.
    pub(super) restless: bool,
    pub(super) alarms: Option<Box<Alarms>>,
}

impl Career {
    #[inline]
    pub(crate) fn is_senior(&self) -> bool {
        self.defeats >= SENIORITY
    }

    /// Whether even its reads wait for the claims of older blocks.
    #[inline]
    pub(crate) fn defers(&self) -> bool {
        self.defeats >= DEFERENCE
    }

    /// Whether an earlier attempt was aborted, which is when a career gets its age.
    pub(super) fn has_lost(&self) -> bool {
        self.age != 0
    }

    pub(crate) fn stall_limit(&self) -> Duration {
        self.stall_limit.unwrap_or(DEFAULT_STALL_LIMIT)
    }

    pub(super) fn has_stalled(&self) -> bool {
        let now = || self.idle_since.unwrap_or_else(Instant::now);
        self.stalled_since.is_some_and(|since| now() - since >= self.stall_limit())
    }

    /// Time spent idle in `receive` does not count towards the stall limit.
    #[inline]
    pub(super) fn set_idle(&mut self, is_idle: bool) {
        if let Some(stalled_since) = &mut self.stalled_since {
            let now = Instant::now();
            *stalled_since += now - self.idle_since.unwrap_or(now);
            self.idle_since = is_idle.then_some(now);
        }
    }

    /// The error for a block that could not get past `obstacle`.
    pub(crate) fn stalled_on(&self, obstacle: &Subject) -> Error {
        let way_out = match obstacle {
            Subject::Variable(_) => {
                "Blocks that wait for each other must not hold it across the wait: touch it after \
                 the barrier or reply, or make it `TVar::chained`. If they are only slow, shorten \
                 them or raise `Block::stall_limit`"
            }
            Subject::Partner => {
                "An inner block that is undone after a send or a barrier makes its partners run \
                 again, and they may do the same to it. Decide first, and then communicate"
            }
            _ => "Ask transactors in one order, shorten the block, or raise `Block::stall_limit`",
        };
        self.stalled(format_args!("over {obstacle}. {way_out}"))
    }

    pub(crate) fn stalled(&self, why: std::fmt::Arguments<'_>) -> Error {
        let block = self.name.map_or("a block".into(), |name| format!("block `{name}`"));
        let limit = self.stall_limit();
        Error::stalled(format_args!("{block} made no progress for {limit:?} {why}"))
    }
}

impl Loss {
    /// Decides how the block goes on: with what career, and after what pause.
    ///
    /// `had_mail` says whether a message is what woke it.
    pub(crate) fn next(self, had_mail: bool) -> Result<(Career, Option<Duration>)> {
        let Self { cause, mut career, idle, retrying, was_in_graph, has_put_back } = self;
        if let Some(error) = cause.fatal {
            return Err(error);
        }
        let rerun = if retrying { RerunCause::Retry } else { cause.rerun };
        counters::count_rerun(rerun);
        let (parent, subject) = (career.span.as_ref().and_then(Span::id), &cause.subject);
        tracing::debug!(parent: parent, cause = %rerun, %subject, block = career.name, "rerun");

        career.restless = rerun == RerunCause::Idle && (has_put_back || !had_mail);
        career.takes_turns |= cause.among_linked;
        career.solitary |= rerun == RerunCause::Bystander;
        career.shuns_replay |= cause.replay_panicked;
        career.set_idle(false);
        if cause.crossed {
            spin::retreat();
        }
        let mut pause = None;
        match rerun {
            RerunCause::Retry => {
                career.stalled_since = None;
                career.defeats = 0;
                return Ok((career, None));
            }
            RerunCause::Patience => {
                career.patience_doublings = career.patience_doublings.saturating_add(1);
                // Those whom it held up go first.
                pause = Some(Duration::from_millis(1));
            }
            RerunCause::Restart => {
                career.restarts = career.restarts.wrapping_add(1);
                career.stalled_since.get_or_insert_with(Instant::now);
                if career.has_stalled() {
                    let why = "as it kept calling `restart`. To wait for a change, call `retry`";
                    return Err(career.stalled(format_args!("{why}")));
                }
                let rests = career.restarts.is_multiple_of(RESTARTS_BETWEEN_RESTS);
                pause = rests.then_some(Duration::from_millis(10));
            }
            _ => {}
        }
        if cause.defeat {
            career.defeats = career.defeats.saturating_add(1);
            // Not every loss shows who won, so one that may have had partners assumes the worst.
            career.takes_turns |= was_in_graph && career.defeats > SENIORITY;
        }
        if cause.defeat && !idle {
            if career.defeats >= LOSING_STREAK && career.has_stalled() {
                return Err(career.stalled_on(subject));
            }
            career.stalled_since.get_or_insert_with(Instant::now);
            if let Some(excess) = career.defeats.checked_sub(BACK_OFF) {
                pause = Some(Duration::from_millis(1 << (excess / 4).min(6)));
            }
        }
        Ok((career, pause))
    }
}
