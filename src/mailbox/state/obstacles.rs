//! What blocks a transaction that waits at a mailbox, for deadlock detection and stall reports.

use super::lanes::BlockLanes;
use super::queue::{Queue, ReadMode};
use super::shared::Shared;
use crate::mailbox::cell::Message;
use crate::txn::coverage::Way;
use crate::txn::{
    AbortCause, AbortEffect, Awaited, Blocker, Deferred, Graph, Obstacle, Phase, Subject, Txn,
    TxnLog, Until, WaitReason,
};
use crate::util::sync::{Acquire, Arc};
use crate::util::wakers::Wakers;

impl<M: Message> Awaited for Shared<M> {
    fn subject(&self) -> Subject {
        Self::subject(self)
    }

    fn may_be_blocked(&self, reason: WaitReason) -> bool {
        match reason {
            WaitReason::Message => self.closing.load(Acquire),
            WaitReason::Handling(_) | WaitReason::Reply(_) => self.handler_parked.load(Acquire),
            WaitReason::Room => true,
            _ => false,
        }
    }

    fn blockers(&self, reason: WaitReason, waiter: &Txn, _: &Graph, found: &mut Vec<Blocker>) {
        let queue = self.queue.lock();
        let Some(lanes) = &queue.lanes else {
            return;
        };
        let finished = |txn| Blocker::new(txn, Until::Finished);
        let others = |blocker: &Blocker| blocker.txn.id() != waiter.id();
        match reason {
            // Only a put-back can bring another message, and only a commit can rule one out.
            WaitReason::Message if queue.len() == 0 => {
                found.extend(lanes.takers().map(finished).filter(others));
            }
            WaitReason::Handling(seq) | WaitReason::Reply(seq) if lanes.asks.get(seq).is_some() => {
                found.extend(queue.blocker(Some(seq)).filter(others));
            }
            WaitReason::Room
                if queue.room.as_ref().is_some_and(|room| room.is_blocking(waiter.id())) =>
            {
                found.extend(queue.blocker(None));
                if queue.stable.is_empty() {
                    let pending = lanes.one_ways.values().chain(lanes.asks.values());
                    found.extend(pending.map(|p| finished(&p.origin.txn)).filter(others));
                }
                if queue.read_mode == ReadMode::InBlocks {
                    // A reader takes no more cells until its block is over. Aborting the reader
                    // would free no room.
                    let readers = lanes.takers().map(finished);
                    let abort_effect = AbortEffect::LeavesWaiting;
                    found.extend(readers.map(|reader| Blocker { abort_effect, ..reader }));
                }
            }
            _ => {}
        }
    }

    fn obstacle(
        &self,
        reason: WaitReason,
        waiter: &TxnLog,
        deferred: &mut Deferred,
    ) -> Option<Obstacle> {
        let mailbox = Self::subject(self);
        match reason {
            WaitReason::Reply(seq) => {
                let (key, why) = self.queue.lock().why_unreceivable(seq)?;
                let way_out = "Read it with `Mailbox::serve`, or ask outside the block";
                Some(Obstacle::Lasting {
                    key,
                    advice: format!("in an `ask` of {mailbox}, {why}. {way_out}"),
                })
            }
            WaitReason::Room => {
                let mut queue = self.queue.lock();
                // A sink that is no longer polled leaves its wait behind, and that is no stall.
                let is_wanted =
                    queue.room.as_mut()?.wake_block(waiter.txn.id(), &mut deferred.wakers);
                is_wanted.then(|| queue.why_full(&mailbox, &waiter.txn))?
            }
            WaitReason::Message => {
                let server = waiter.withheld_mail()?;
                let advice = format!(
                    "in `receive` after a one-way `send` to {server}, which is served and will not \
                     handle it before the block commits. Use `ask`"
                );
                Some(Obstacle::Doubtful { key: 0, advice })
            }
            _ => None,
        }
    }

    fn admit_anyway(&self, reason: WaitReason, waiter: &Txn, wakers: &mut Wakers) -> bool {
        // Aborting either side would leave the mailbox just as full, so the capacity gives way.
        if let Some(room) = self.queue.lock().room.as_mut().filter(|_| reason == WaitReason::Room) {
            Way::RoomExceeded.note();
            room.allow_overfill(waiter.id(), wakers);
        }
        reason == WaitReason::Room
    }

    fn make_way(
        &self,
        reason: WaitReason,
        _: &Txn,
        blocker: &Arc<Txn>,
        cause: &AbortCause,
        deferred: &mut Deferred,
    ) -> bool {
        if let WaitReason::Handling(seq) | WaitReason::Reply(seq) = reason {
            Way::HandlerDisplaced.note();
            self.queue.lock().lanes().server.prioritize_over_parked(seq);
        }
        deferred.abort(blocker, cause)
    }
}

impl<M> BlockLanes<M> {
    /// The blocks that have received a cell and may yet put it back.
    fn takers(&self) -> impl Iterator<Item = &Arc<Txn>> {
        self.taken.values().filter_map(|taken| taken.taker.as_ref())
    }
}

/// Stalls that are no wait-for cycle, because they lack a receiver or partner that may yet come.
impl<M> Queue<M> {
    /// Why the pending request `seq` cannot be received, with the number of the cell in the way.
    fn why_unreceivable(&self, seq: u64) -> Option<(u64, &'static str)> {
        self.pending(seq)?;
        let mut taken = self.lanes.as_ref()?.taken.iter();
        match self.read_mode {
            ReadMode::Outside => {
                Some((seq, "which is read outside blocks and so never sees the request"))
            }
            ReadMode::InBlocks => {
                let has_ended = |taker: &Arc<Txn>| taker.phase() == Phase::Ended;
                let (cell, _) =
                    taken.find(|(_, taken)| taken.taker.as_ref().is_some_and(has_ended))?;
                Some((cell, "whose receiver cannot go on until an earlier block commits"))
            }
            ReadMode::NotYet | ReadMode::Served => None,
        }
    }

    /// Why `waiter` finds no room, if the cause looks permanent.
    fn why_full(&self, mailbox: &Subject, waiter: &Txn) -> Option<Obstacle> {
        if let Some((key, _)) = self.stable.first() {
            let advice = format!(
                "in a `send` to {mailbox}, which is full and is not being read. If its reader waits \
                 for this block, give it more room, or send in `on_commit`"
            );
            return Some(Obstacle::Doubtful { key, advice });
        }
        let (key, _) = self.lanes.as_ref()?.one_ways.iter().find(|(_, pending)| {
            let sender = &pending.origin.txn;
            sender.id() != waiter.id()
                && (sender.phase() == Phase::Ended || sender.contest_and_get_state().listens())
        })?;
        let advice = format!(
            "in a `send` to {mailbox}, which is full of messages from blocks that wait for a \
             partner. Give it room for all blocks that commit together, or send in `on_commit`"
        );
        Some(Obstacle::Lasting { key, advice })
    }
}
