//! The state under a mailbox's lock: its cells, in one lane for each state, and the tasks that
//! wait.
//!
//! A cell keeps its sequence number as it moves between lanes. So a put-back restores its position,
//! and a receiver finds the oldest cell that it may take without scanning past any that it may not.

use std::task::Waker;

use super::lanes::BlockLanes;
use super::lifecycle::Lifecycle;
use super::receivers::{Interest, Receivers};
use super::room::Room;
use crate::mailbox::cell::{Cell, Origin, Pending, Taken};
use crate::txn::{Txn, TxnId};
use crate::util::seq_map::SeqMap;
use crate::util::wakers::Wakers;

/// Whether a mailbox accepts and delivers messages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::mailbox) enum OpenState {
    Open,
    /// Sends are refused, but queued messages can still be received.
    Closing,
    /// Nobody will receive again: the `Mailbox` was dropped, or its transactor killed or ended.
    Abandoned,
}

/// How the mailbox was last read, which tells whether an ask from a block can ever be received.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::mailbox) enum ReadMode {
    NotYet,
    /// By `receive` outside a block.
    Outside,
    /// By `receive` inside a block.
    InBlocks,
    /// By `serve`.
    Served,
}

/// Everything that a mailbox's lock guards.
pub(in crate::mailbox) struct Queue<M> {
    /// Cells that were sent outside a block, or whose senders have committed.
    pub(in crate::mailbox) stable: SeqMap<Cell<M>>,
    pub(in crate::mailbox) lanes: Option<Box<BlockLanes<M>>>,
    /// The last sequence number or ticket that was given out. Zero is never used.
    last_seq: u64,
    pub(in crate::mailbox) receivers: Receivers,
    /// Present if the mailbox is bounded.
    pub(in crate::mailbox) room: Option<Box<Room>>,
    pub(in crate::mailbox) open_state: OpenState,
    pub(in crate::mailbox) read_mode: ReadMode,
    /// A `serve` is running on the mailbox.
    pub(in crate::mailbox) has_server: bool,
    /// The server holds stable cells that it may yet put back.
    pub(in crate::mailbox) has_in_flight: bool,
    /// A filter has taken a cell out to clone its message. No other cell may be taken meanwhile,
    /// since it might overtake that one.
    pub(in crate::mailbox) is_peeked: bool,
    /// A receiver has been told that no more messages will come.
    pub(in crate::mailbox) was_exhausted: bool,
    pub(in crate::mailbox) lifecycle: Lifecycle,
}

impl<M> Queue<M> {
    pub(in crate::mailbox) fn new(capacity: Option<usize>) -> Self {
        Self {
            stable: SeqMap::default(),
            lanes: None,
            last_seq: 0,
            receivers: Receivers::default(),
            room: capacity.map(|capacity| Box::new(Room::new(capacity))),
            open_state: OpenState::Open,
            read_mode: ReadMode::NotYet,
            has_server: false,
            has_in_flight: false,
            is_peeked: false,
            was_exhausted: false,
            lifecycle: Lifecycle::default(),
        }
    }

    #[inline]
    pub(in crate::mailbox) fn next_seq(&mut self) -> u64 {
        self.last_seq += 1;
        self.last_seq
    }

    /// The lanes for blocks, allocated on first use.
    #[inline]
    pub(in crate::mailbox) fn lanes(&mut self) -> &mut BlockLanes<M> {
        self.lanes.get_or_insert_with(BlockLanes::boxed)
    }

    /// How many cells wait to be received, stable or pending.
    pub(in crate::mailbox) fn len(&self) -> usize {
        let pending = self.lanes.as_ref().map_or(0, |t| t.one_ways.len() + t.asks.len());
        self.stable.len() + pending + usize::from(self.is_peeked)
    }

    /// Adds a cell that is new, has turned stable or is being put back. The caller must `announce`
    /// it.
    #[inline(always)]
    pub(in crate::mailbox) fn insert(&mut self, seq: u64, cell: Cell<M>, origin: Option<Origin>) {
        match origin {
            None => self.stable.insert(seq, cell),
            Some(origin) => {
                let lane = self.lane_for(origin.txn.id(), origin.call.is_some());
                lane.insert(seq, Pending { cell, origin });
            }
        }
    }

    /// The lane for a pending cell that `sender` is about to add. Counts the room that the cell
    /// takes.
    #[inline(always)]
    pub(in crate::mailbox) fn lane_for(
        &mut self,
        sender: TxnId,
        is_ask: bool,
    ) -> &mut SeqMap<Pending<M>> {
        if let Some(room) = &mut self.room {
            room.add_pending(sender);
        }
        let lanes = self.lanes();
        if is_ask { &mut lanes.asks } else { &mut lanes.one_ways }
    }

    /// Wakes the receivers that may want the cell just added under `seq`.
    #[inline(always)]
    pub(in crate::mailbox) fn announce(&mut self, seq: u64, wakers: &mut Wakers) {
        self.receivers.rewind_filters(seq, wakers);
        self.wake_waiters(wakers);
    }

    #[inline]
    pub(in crate::mailbox) fn pending(&self, seq: u64) -> Option<&Pending<M>> {
        let lanes = self.lanes.as_ref()?;
        lanes.one_ways.get(seq).or_else(|| lanes.asks.get(seq))
    }

    /// Removes a pending cell and frees its room. The caller must call `wake_waiters` afterwards.
    #[inline(always)]
    pub(in crate::mailbox) fn remove_pending(&mut self, seq: u64) -> Option<Pending<M>> {
        let BlockLanes { one_ways, asks, .. } = &mut **self.lanes.as_mut()?;
        let lane = if one_ways.get(seq).is_some() { one_ways } else { asks };
        if let Some(room) = &mut self.room {
            room.remove_pending(lane.get(seq)?.origin.txn.id());
        }
        lane.remove(seq)
    }

    #[inline(always)]
    pub(in crate::mailbox) fn remove_taken(&mut self, seq: u64) -> Option<Taken<M>> {
        self.lanes.as_mut()?.taken.remove(seq)
    }

    /// The oldest cell numbered `from` or later that a receiver with `interest` may take.
    #[inline]
    pub(in crate::mailbox) fn next_for(
        &self,
        interest: Interest,
        from: u64,
    ) -> Option<(u64, &Cell<M>)> {
        let mut oldest = self.stable.first_from(from);
        if let Some(lanes) = &self.lanes {
            for (lane, least) in
                [(&lanes.asks, Interest::Server), (&lanes.one_ways, Interest::Block)]
            {
                if let Some((seq, pending)) = lane.first_from(from)
                    && interest as u8 >= least as u8
                    && oldest.is_none_or(|(oldest, _)| seq < oldest)
                {
                    oldest = Some((seq, &pending.cell));
                }
            }
        }
        oldest.filter(|_| !self.is_peeked)
    }

    /// Whether a receiver that has found no cell will never find one. `own` is the receiver's
    /// transaction, if it has one.
    #[inline]
    pub(in crate::mailbox) fn is_exhausted(&mut self, own: Option<TxnId>) -> bool {
        self.open_state != OpenState::Open && self.is_drained(own)
    }

    /// Whether no cell can still turn stable or be put back by anyone but `own`.
    #[cold]
    fn is_drained(&mut self, own: Option<TxnId>) -> bool {
        let is_settled = |lanes: &BlockLanes<M>| {
            // A block has already seen, and turned down, any pending cells.
            (own.is_some() || lanes.one_ways.is_empty() && lanes.asks.is_empty())
                && lanes
                    .taken
                    .values()
                    .all(|taken| own.is_some() && taken.taker.as_deref().map(Txn::id) == own)
        };
        let is_exhausted =
            !self.has_in_flight && !self.is_peeked && self.lanes.as_deref().is_none_or(is_settled);
        self.was_exhausted |= is_exhausted;
        is_exhausted
    }

    /// Queues a receiver. It keeps `ticket` if it is still queued, and otherwise gets a new one.
    #[inline(always)]
    pub(in crate::mailbox) fn wait(&mut self, ticket: &mut u64, interest: Interest, waker: &Waker) {
        if self.receivers.is_empty() || !self.receivers.renew(*ticket, waker) {
            *ticket = self.next_seq();
            self.receivers.join(*ticket, interest, waker);
        }
    }

    /// Wakes the receivers and senders that can proceed after a change.
    ///
    /// A waiter that takes a cell or gives up calls this too, which passes on any wake-up that it
    /// did not use.
    #[inline(always)]
    pub(in crate::mailbox) fn wake_waiters(&mut self, wakers: &mut Wakers) {
        if !self.receivers.is_empty() {
            self.wake_receivers(wakers);
        }
        if self.room.is_some() {
            self.wake_senders(wakers);
        }
    }

    #[inline(never)]
    fn wake_senders(&mut self, wakers: &mut Wakers) {
        let length = self.len();
        if let Some(room) = self.room.as_mut().filter(|room| room.has_waiters()) {
            room.wake_waiters(length, wakers);
        }
    }

    #[inline(always)]
    fn wake_receivers(&mut self, wakers: &mut Wakers) {
        if self.open_state == OpenState::Open
            && !self.stable.is_empty()
            && self.receivers.wake_sole(wakers)
        {
            return;
        }
        self.wake_by_interest(wakers);
    }

    /// Wakes one receiver for each lane that has a cell, or all of them once the mailbox has
    /// closed.
    #[inline(never)]
    fn wake_by_interest(&mut self, wakers: &mut Wakers) {
        if self.open_state != OpenState::Open {
            return self.receivers.wake_all(wakers);
        }
        if !self.stable.is_empty() {
            self.receivers.wake_one(Interest::Outside, wakers);
        }
        if let Some(lanes) = &self.lanes {
            if !lanes.asks.is_empty() {
                self.receivers.wake_one(Interest::Server, wakers);
            }
            if !lanes.one_ways.is_empty() {
                self.receivers.wake_one(Interest::Block, wakers);
            }
        }
    }

    /// Wakes every receiver and every waiting sender, so that each checks again.
    pub(in crate::mailbox) fn wake_all(&mut self, wakers: &mut Wakers) {
        self.receivers.wake_all(wakers);
        self.room.iter_mut().for_each(|room| room.wake_all(wakers));
    }
}
