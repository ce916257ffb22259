//! Telling a wait at a mailbox that can never end from one that is only slow.
//!
//! No cycle shows in either case, because what is missing is a receiver or a party that may yet come.

use std::task::Context;
use std::time::Duration;

use super::Message;
use super::queue::{Queue, Reading};
use super::shared::Shared;
use crate::timer::Timer;
use crate::txn::{Cause, Log, Phase, Posture};

const SHORTEST: Duration = Duration::from_millis(1);

/// Looks now and then. The same obstacle twice, half a stall limit apart, ends the block.
#[derive(Default)]
pub(super) struct Checkup {
    timer: Option<Timer>,
    /// How long the last pause was, if it found nothing.
    pause: Duration,
    /// The number of the cell that was in the way.
    suspect: Option<u64>,
}

impl Checkup {
    /// For a block whose request, numbered `seq`, lies in a mailbox that is not served.
    pub(super) fn watch_ask<M: Message>(
        &mut self,
        shared: &Shared<M>,
        seq: u64,
        log: &Log,
        cx: &mut Context<'_>,
    ) {
        if let Some(why) = self.poll(log, cx, || shared.queue.lock().why_unreceivable(seq)) {
            let mailbox = shared.subject();
            let way_out = "Read it with `Mailbox::serve`, or ask outside the block";
            let why = format_args!("in an `ask` of {mailbox}, {why}. {way_out}");
            log.abort(&Cause::fatal(log.career.stalled(why)));
        }
    }

    /// For a block that waits for room.
    pub(super) fn watch_room<M: Message>(
        &mut self,
        shared: &Shared<M>,
        log: &Log,
        cx: &mut Context<'_>,
    ) {
        if let Some(why) = self.poll(log, cx, || shared.queue.lock().why_full(log)) {
            let mailbox = shared.subject();
            let way_out =
                "Give it room for all blocks that commit together, or send in `on_commit`";
            let why = format_args!("in a `send` to {mailbox}, {why}. {way_out}");
            log.abort(&Cause::fatal(log.career.stalled(why)));
        }
    }

    fn poll(
        &mut self,
        log: &Log,
        cx: &mut Context<'_>,
        obstacle: impl Fn() -> Option<(u64, &'static str)>,
    ) -> Option<&'static str> {
        let half = SHORTEST.max(log.career.stall_limit() / 2);
        while self.timer.get_or_insert_with(|| Timer::after(half)).poll(cx).is_ready() {
            let found = obstacle();
            if let Some((_, why)) = found.filter(|(cell, _)| self.suspect == Some(*cell)) {
                return Some(why);
            }
            self.suspect = found.map(|(cell, _)| cell);
            // What is only slow may last for ever, and must cost next to nothing.
            self.pause =
                if found.is_some() { half } else { half.max(self.pause.saturating_mul(8)) };
            self.timer = Some(Timer::after(self.pause));
        }
        None
    }
}

impl<M> Queue<M> {
    fn why_unreceivable(&self, seq: u64) -> Option<(u64, &'static str)> {
        self.pending(seq)?;
        let mut taken = self.tentative.as_ref()?.taken.iter();
        match self.reading {
            Reading::Outside => {
                Some((seq, "which is read outside blocks and so never sees the request"))
            }
            Reading::InBlocks => {
                let (cell, _) = taken.find(|(_, taken)| taken.taker.phase() == Phase::Ended)?;
                Some((cell, "whose receiver cannot go on until an earlier block commits"))
            }
            Reading::NotYet | Reading::Served => None,
        }
    }

    fn why_full(&self, log: &Log) -> Option<(u64, &'static str)> {
        let lanes = self.tentative.as_ref().filter(|_| self.stable.is_empty())?;
        let mut pending = lanes.one_ways.iter().map(|(cell, pending)| (cell, &pending.origin.txn));
        let (cell, _) = pending.find(|(_, sender)| {
            let waits_for_partner =
                sender.phase() == Phase::Ended || sender.contest() >= Posture::Listening;
            sender.id() != log.txn.id() && waits_for_partner
        })?;
        Some((cell, "which is full of messages from blocks that wait for a partner"))
    }
}
