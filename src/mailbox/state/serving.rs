//! A served mailbox: which cell the server handles next, and whom a parked handler blocks.

use tokio::task;

use super::lanes::{BlockLanes, ParkedHandler, ServerState};
use super::queue::{Queue, ReadMode};
use super::receivers::Interest;
use super::shared::Shared;
use crate::mailbox::cell::{Cell, Pending};
use crate::txn::{AbortEffect, Blocker, Throttle, Throttled, Until};
use crate::util::seq_map::SeqMap;
use crate::util::sync::{Arc, Relaxed};

impl<M> BlockLanes<M> {
    /// Whether handling the ask `seq` also handles a message from `task`: the request itself, or an
    /// earlier one-way message of the same block, which the ask takes along.
    fn carries_message_from(&self, seq: u64, task: Option<task::Id>) -> bool {
        self.asks.get(seq).is_some_and(|ask| {
            let mut earlier = self.one_ways.iter().take_while(|(earlier, _)| *earlier < seq);
            let is_carried = |other: &Pending<M>| other.origin.txn.id() == ask.origin.txn.id();
            ask.cell.task == task
                || earlier.any(|(_, other)| other.cell.task == task && is_carried(other))
        })
    }
}

impl<M> Queue<M> {
    /// The handler that keeps the server from the ask numbered `ask`, or from making room.
    pub(super) fn blocker(&self, ask: Option<u64>) -> Option<Blocker> {
        let lanes = self.lanes.as_ref()?;
        let ParkedHandler { txn, message_from } = lanes.server.parked.as_ref()?;
        let until = if message_from.is_some() { Until::Finished } else { Until::Ended };
        // An ask may not overtake its own sender's message, even one whose handler has been aborted
        // and which is back in the queue.
        let furthest = lanes.server.furthest_job;
        let mut put_back = (self.stable.iter())
            .take_while(|(seq, cell)| cell.rerun_state.is_some() || *seq <= furthest)
            .filter(|(seq, cell)| cell.rerun_state.is_some() && ask > Some(*seq));
        let is_askers = |task| ask.is_some_and(|ask| lanes.carries_message_from(ask, task));
        let abort_effect = if message_from.is_some_and(is_askers) {
            AbortEffect::Reorders
        } else if put_back.any(|(_, cell)| is_askers(cell.task)) {
            AbortEffect::LeavesWaiting
        } else {
            AbortEffect::Unblocks
        };
        Some(Blocker { abort_effect, ..Blocker::new(txn, until) })
    }
}

impl ServerState {
    /// Puts an ask first, ahead of the message of the parked handler, which is about to be aborted.
    pub(super) fn prioritize_over_parked(&mut self, ask: u64) {
        if let Some(parked) = &self.parked {
            self.priority_ask = Some((ask, parked.message_from));
        }
    }
}

impl<M> Throttled for Shared<M> {
    #[inline]
    fn throttle(&self) -> Option<Arc<Throttle>> {
        if !self.is_throttled.load(Relaxed) {
            return None;
        }
        let queue = self.queue.lock();
        let throttle =
            queue.lanes.as_ref().and_then(|lanes| Throttle::upgrade(&lanes.server.throttle));
        if throttle.is_none() {
            self.is_throttled.store(false, Relaxed);
        }
        throttle
    }

    fn is_in_demand(&self) -> bool {
        let queue = self.queue.lock();
        let is_busy =
            |lanes: &BlockLanes<M>| lanes.server.parked.is_some() || !lanes.asks.is_empty();
        queue.has_server && queue.lanes.as_deref().is_some_and(is_busy)
    }

    fn set_throttle(&self, throttle: &Arc<Throttle>) {
        let mut queue = self.queue.lock();
        queue.lanes().server.throttle = Arc::downgrade(throttle);
        self.is_throttled.store(true, Relaxed);
    }
}

impl<M> Queue<M> {
    /// Records how the mailbox is being read. `Served` stays for as long as there is a server.
    #[inline]
    pub(in crate::mailbox) fn note_read_mode(&mut self, read_mode: ReadMode) {
        if !self.has_server {
            self.read_mode = read_mode;
        }
    }

    /// Frees the lanes of an empty mailbox, so that an idle transactor stays small.
    #[cold]
    pub(in crate::mailbox) fn free_buffers(&mut self) {
        if self.len() == 0 {
            self.stable = SeqMap::default();
            self.lanes.take_if(|lanes| {
                lanes.taken.is_empty() && lanes.unsent.is_empty() && lanes.poison.is_none()
            });
        }
    }

    /// The cell to serve next: the oldest, unless an ask has priority.
    #[inline(always)]
    pub(in crate::mailbox) fn next_job(&mut self) -> Option<u64> {
        let first_stable = self.stable.first().map(|(seq, _)| seq);
        let Some(lanes) = &self.lanes else {
            return first_stable;
        };
        match (first_stable, lanes.asks.first(), lanes.server.priority_ask) {
            _ if self.is_peeked => None,
            (_, _, Some(_)) => {
                self.priority_job().or_else(|| Some(self.next_for(Interest::Server, 0)?.0))
            }
            (Some(stable), Some((ask, _)), None) => Some(stable.min(ask)),
            (stable, ask, None) => stable.or(ask.map(|(seq, _)| seq)),
        }
    }

    /// The ask that has priority, or an earlier cell that it may not overtake.
    #[cold]
    fn priority_job(&mut self) -> Option<u64> {
        let lanes = self.lanes.as_mut()?;
        let (priority_ask, displaced) = lanes.server.priority_ask?;
        let Some(ask) = lanes.asks.get(priority_ask) else {
            lanes.server.priority_ask = None;
            return None;
        };
        // The sender's earlier cells go first, unless the aborted handler had one of them. Then
        // only overtaking can break the deadlock.
        let task = ask.cell.task;
        let goes_first = |cell: &Cell<M>| {
            Some(cell.task) != displaced && lanes.carries_message_from(priority_ask, cell.task)
        };
        let mut messages = self.stable.iter().take_while(|(seq, _)| *seq < priority_ask);
        let mut asks = lanes.asks.iter().map(|(seq, ask)| (seq, &ask.cell));
        let message = messages.find(|(_, cell)| goes_first(cell));
        let firsts = message.into_iter().chain(asks.find(|(_, cell)| cell.task == task));
        let job = firsts.map(|(seq, _)| seq).min()?;
        lanes.server.furthest_job = lanes.server.furthest_job.max(job);
        Some(job)
    }
}
