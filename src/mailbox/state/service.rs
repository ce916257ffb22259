//! A served mailbox: which cell comes next, and the handler that holds the server up.

use std::sync::Weak;

use tokio::task;

use super::queue::{Queue, Reading, Tentative};
use super::receivers::Interest;
use super::shared::Shared;
use crate::mailbox::cell::{Cell, Pending};
use crate::txn::{Blocker, Throttle, Throttled, Txn, Until};
use crate::util::seq_map::SeqMap;
use crate::util::sync::{Arc, Relaxed};

pub(in crate::mailbox) struct ParkedHandler {
    pub(in crate::mailbox) txn: Arc<Txn>,
    pub(in crate::mailbox) message_from: MessageFrom,
}

/// The task that sent the stable message which a handler has, or `None` if it has an ask.
type MessageFrom = Option<Option<task::Id>>;

/// The state of a server that those who wait for it need to see.
#[derive(Default)]
pub(in crate::mailbox) struct Service {
    pub(in crate::mailbox) parked: Option<ParkedHandler>,
    /// How many messages a server that has gone has left to a store, which may yet refuse them.
    pub(in crate::mailbox) bequests: usize,
    /// The ask for which a handler has given way, and the sender of that handler's message.
    favoured: Option<(u64, MessageFrom)>,
    /// What blocks pass before they ask, while their asks keep crossing.
    throttle: Weak<Throttle>,
}

impl<M> Tentative<M> {
    /// Whether handling the ask numbered `seq` would put something from `task` ahead of that task's
    /// earlier messages. An ask takes its block's one-way messages along, whoever has sent those.
    fn speaks_for(&self, seq: u64, task: Option<task::Id>) -> bool {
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
        let lanes = self.tentative.as_ref()?;
        let ParkedHandler { txn, message_from } = lanes.service.parked.as_ref()?;
        let until = if message_from.is_some() { Until::Finished } else { Until::Ended };
        // An ask may not overtake its own sender's message, which may have given way already.
        let put_back =
            self.stable.first().filter(|(seq, cell)| cell.history.is_some() && ask > Some(*seq));
        let mut senders = message_from.iter().copied().chain(put_back.map(|(_, cell)| cell.task));
        let can_yield = ask.is_none_or(|ask| !senders.any(|task| lanes.speaks_for(ask, task)));
        Some(Blocker { can_yield, ..Blocker::new(txn, until) })
    }
}

impl Service {
    /// Puts an ask first, behind only its own sender's messages.
    pub(super) fn hasten(&mut self, ask: u64) {
        self.favoured.get_or_insert((ask, None));
    }

    /// The same for one to which the parked handler gives way.
    pub(super) fn favour(&mut self, ask: u64) {
        if let Some(parked) = &self.parked {
            self.favoured = Some((ask, parked.message_from));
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
            queue.tentative.as_ref().and_then(|lanes| Throttle::upgrade(&lanes.service.throttle));
        if throttle.is_none() {
            self.is_throttled.store(false, Relaxed);
        }
        throttle
    }

    fn is_in_demand(&self) -> bool {
        let queue = self.queue.lock();
        let is_busy =
            |lanes: &Tentative<M>| lanes.service.parked.is_some() || !lanes.asks.is_empty();
        queue.has_server && queue.tentative.as_deref().is_some_and(is_busy)
    }

    fn set_throttle(&self, throttle: &Arc<Throttle>) {
        let mut queue = self.queue.lock();
        queue.tentative().service.throttle = Arc::downgrade(throttle);
        self.is_throttled.store(true, Relaxed);
    }
}

impl<M> Queue<M> {
    #[inline]
    pub(in crate::mailbox) fn note_reading(&mut self, reading: Reading) {
        if !self.has_server {
            self.reading = reading;
        }
    }

    /// For a server that has found no job.
    #[cold]
    pub(in crate::mailbox) fn free_buffers(&mut self) {
        if self.len() == 0 {
            self.stable = SeqMap::default();
            self.tentative.take_if(|lanes| {
                lanes.taken.is_empty() && lanes.unsent.is_empty() && lanes.poison.is_none()
            });
        }
    }

    /// The cell to serve next: the oldest, unless an ask has been put ahead of it.
    #[inline(always)]
    pub(in crate::mailbox) fn next_job(&mut self) -> Option<u64> {
        let first_stable = self.stable.first().map(|(seq, _)| seq);
        let Some(lanes) = &self.tentative else {
            return first_stable;
        };
        match (first_stable, lanes.asks.first(), lanes.service.favoured) {
            _ if self.is_peeked => None,
            (_, _, Some(_)) => {
                self.favoured_job().or_else(|| Some(self.next_for(Interest::Server, 0)?.0))
            }
            (Some(stable), Some((ask, _)), None) => Some(stable.min(ask)),
            (stable, ask, None) => stable.or(ask.map(|(seq, _)| seq)),
        }
    }

    #[cold]
    fn favoured_job(&mut self) -> Option<u64> {
        let lanes = self.tentative.as_mut()?;
        let (favoured, displaced) = lanes.service.favoured?;
        let Some(ask) = lanes.asks.get(favoured) else {
            lanes.service.favoured = None;
            return None;
        };
        // Its sender's earlier cells come with it, unless one of them is what gave way:
        // then the cycle could not be broken in any other way.
        let task = ask.cell.task;
        let goes_first =
            |cell: &Cell<M>| Some(cell.task) != displaced && lanes.speaks_for(favoured, cell.task);
        let mut messages = self.stable.iter().take_while(|(seq, _)| *seq < favoured);
        let mut asks = lanes.asks.iter().map(|(seq, ask)| (seq, &ask.cell));
        let message = messages.find(|(_, cell)| goes_first(cell));
        let firsts = message.into_iter().chain(asks.find(|(_, cell)| cell.task == task));
        firsts.map(|(seq, _)| seq).min()
    }
}
