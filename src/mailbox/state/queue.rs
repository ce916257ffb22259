//! What a mailbox's lock guards: its cells, in lanes by state, and who waits on them.
//!
//! A cell keeps its number as it moves between lanes, so a put-back restores its place and a
//! receiver finds the oldest cell that it may take without passing over any that it may not.

use std::collections::BTreeMap;
use std::task::Waker;

use super::life::Life;
use super::poison::Poison;
use super::receivers::{Interest, Receivers};
use super::room::Room;
use super::service::Service;
use crate::mailbox::cell::{Cell, Origin, Pending, Taken};
use crate::txn::{Txn, TxnId};
use crate::util::seq_map::SeqMap;
use crate::util::wakers::Wakers;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::mailbox) enum Door {
    Open,
    /// No more can be sent, but what is there can still be received.
    Closing,
    /// The `Mailbox` has been dropped.
    Gone,
}

/// How the mailbox was last read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::mailbox) enum Reading {
    NotYet,
    Outside,
    InBlocks,
    Served,
}

/// The lanes that only blocks use. An idle or plain mailbox does not pay for them.
pub(in crate::mailbox) struct Tentative<M> {
    pub(in crate::mailbox) one_ways: SeqMap<Pending<M>>,
    pub(in crate::mailbox) asks: SeqMap<Pending<M>>,
    pub(in crate::mailbox) taken: SeqMap<Taken<M>>,
    /// Requests whose asks still wait to send them, by attempt and number. No receiver sees them.
    pub(in crate::mailbox) unsent: BTreeMap<(u64, u64), Pending<M>>,
    pub(in crate::mailbox) service: Service,
    /// Another filter has found the queue peeked at.
    pub(super) is_peek_awaited: bool,
    /// The attempt that spawned the mailbox's transactor, which starts only if that commits.
    pub(in crate::mailbox) parent_attempt: Option<u64>,
    pub(in crate::mailbox) poison: Option<Box<Poison<M>>>,
}

impl<M> Tentative<M> {
    #[cold]
    fn boxed() -> Box<Self> {
        Box::new(Self {
            one_ways: SeqMap::default(),
            asks: SeqMap::default(),
            taken: SeqMap::default(),
            unsent: BTreeMap::new(),
            service: Service::default(),
            is_peek_awaited: false,
            parent_attempt: None,
            poison: None,
        })
    }
}

pub(in crate::mailbox) struct Queue<M> {
    pub(in crate::mailbox) stable: SeqMap<Cell<M>>,
    pub(in crate::mailbox) tentative: Option<Box<Tentative<M>>>,
    /// Numbers cells and waiters alike. Zero is never used.
    last_seq: u64,
    pub(in crate::mailbox) receivers: Receivers,
    pub(in crate::mailbox) room: Option<Box<Room>>,
    pub(in crate::mailbox) door: Door,
    pub(in crate::mailbox) reading: Reading,
    pub(in crate::mailbox) has_server: bool,
    /// The server holds stable cells that it may yet put back.
    pub(in crate::mailbox) has_lent: bool,
    /// A filter has a cell out to clone its message. Nobody takes another, which might overtake it.
    pub(in crate::mailbox) is_peeked: bool,
    /// A receiver has been told that nothing more will come.
    pub(in crate::mailbox) has_run_dry: bool,
    pub(in crate::mailbox) life: Life,
}

impl<M> Queue<M> {
    pub(in crate::mailbox) fn new(capacity: Option<usize>) -> Self {
        Self {
            stable: SeqMap::default(),
            tentative: None,
            last_seq: 0,
            receivers: Receivers::default(),
            room: capacity.map(|capacity| Box::new(Room::new(capacity))),
            door: Door::Open,
            reading: Reading::NotYet,
            has_server: false,
            has_lent: false,
            is_peeked: false,
            has_run_dry: false,
            life: Life::default(),
        }
    }

    #[inline]
    pub(in crate::mailbox) fn next_seq(&mut self) -> u64 {
        self.last_seq += 1;
        self.last_seq
    }

    #[inline]
    pub(in crate::mailbox) fn tentative(&mut self) -> &mut Tentative<M> {
        self.tentative.get_or_insert_with(Tentative::boxed)
    }

    /// The cells that wait to be received, stable or pending.
    pub(in crate::mailbox) fn len(&self) -> usize {
        let pending = self.tentative.as_ref().map_or(0, |t| t.one_ways.len() + t.asks.len());
        self.stable.len() + pending + usize::from(self.is_peeked)
    }

    /// Adds a cell that is new, has turned stable or is being put back. The caller must `show` it.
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

    /// The lane for a pending cell that `sender` is about to add.
    #[inline(always)]
    pub(in crate::mailbox) fn lane_for(
        &mut self,
        sender: TxnId,
        is_ask: bool,
    ) -> &mut SeqMap<Pending<M>> {
        if let Some(room) = &mut self.room {
            room.add_pending(sender);
        }
        let lanes = self.tentative();
        if is_ask { &mut lanes.asks } else { &mut lanes.one_ways }
    }

    /// Wakes those who may want the cell that has been added under `seq`.
    #[inline(always)]
    pub(in crate::mailbox) fn show(&mut self, seq: u64, wakers: &mut Wakers) {
        self.receivers.show_filters(seq, wakers);
        self.offer(wakers);
    }

    #[inline]
    pub(in crate::mailbox) fn pending(&self, seq: u64) -> Option<&Pending<M>> {
        let lanes = self.tentative.as_ref()?;
        lanes.one_ways.get(seq).or_else(|| lanes.asks.get(seq))
    }

    /// The caller must `offer` afterwards.
    #[inline(always)]
    pub(in crate::mailbox) fn remove_pending(&mut self, seq: u64) -> Option<Pending<M>> {
        let Tentative { one_ways, asks, .. } = &mut **self.tentative.as_mut()?;
        let lane = if one_ways.get(seq).is_some() { one_ways } else { asks };
        if let Some(room) = &mut self.room {
            room.remove_pending(lane.get(seq)?.origin.txn.id());
        }
        lane.remove(seq)
    }

    #[inline(always)]
    pub(in crate::mailbox) fn remove_taken(&mut self, seq: u64) -> Option<Taken<M>> {
        self.tentative.as_mut()?.taken.remove(seq)
    }

    /// The oldest cell numbered `from` or later that a receiver with `interest` may take.
    #[inline]
    pub(in crate::mailbox) fn next_for(
        &self,
        interest: Interest,
        from: u64,
    ) -> Option<(u64, &Cell<M>)> {
        let mut oldest = self.stable.first_from(from);
        if let Some(lanes) = &self.tentative {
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

    /// Whether a receiver that has found nothing to take never will. `own` is its transaction.
    #[inline]
    pub(in crate::mailbox) fn is_exhausted(&mut self, own: Option<TxnId>) -> bool {
        self.door != Door::Open && self.is_drained(own)
    }

    #[cold]
    fn is_drained(&mut self, own: Option<TxnId>) -> bool {
        let is_settled = |lanes: &Tentative<M>| {
            // A block has already seen, and turned down, any pending cells.
            (own.is_some() || lanes.one_ways.is_empty() && lanes.asks.is_empty())
                && lanes
                    .taken
                    .values()
                    .all(|taken| own.is_some() && taken.taker.as_deref().map(Txn::id) == own)
        };
        let is_exhausted =
            !self.has_lent && !self.is_peeked && self.tentative.as_deref().is_none_or(is_settled);
        self.has_run_dry |= is_exhausted;
        is_exhausted
    }

    /// Registers a receiver, under `ticket` if that has not been woken.
    #[inline(always)]
    pub(in crate::mailbox) fn wait(&mut self, ticket: &mut u64, interest: Interest, waker: &Waker) {
        if self.receivers.is_empty() || !self.receivers.renew(*ticket, waker) {
            *ticket = self.next_seq();
            self.receivers.join(*ticket, interest, waker);
        }
    }

    /// Wakes whoever can get on after a change. A waiter that takes a cell or gives up calls this
    /// too, and so hands on any wake-up that was meant for another cell.
    #[inline(always)]
    pub(in crate::mailbox) fn offer(&mut self, wakers: &mut Wakers) {
        if !self.receivers.is_empty() {
            self.offer_cells(wakers);
        }
        if self.room.is_some() {
            self.offer_room(wakers);
        }
    }

    #[inline(never)]
    fn offer_room(&mut self, wakers: &mut Wakers) {
        let length = self.len();
        if let Some(room) = self.room.as_mut().filter(|room| room.has_waiters()) {
            room.offer(length, wakers);
        }
    }

    #[inline(always)]
    fn offer_cells(&mut self, wakers: &mut Wakers) {
        if self.door == Door::Open && !self.stable.is_empty() && self.receivers.wake_sole(wakers) {
            return;
        }
        self.offer_by_interest(wakers);
    }

    #[inline(never)]
    fn offer_by_interest(&mut self, wakers: &mut Wakers) {
        if self.door != Door::Open {
            return self.receivers.wake_all(wakers);
        }
        if !self.stable.is_empty() {
            self.receivers.wake_one(Interest::Outside, wakers);
        }
        if let Some(lanes) = &self.tentative {
            if !lanes.asks.is_empty() {
                self.receivers.wake_one(Interest::Server, wakers);
            }
            if !lanes.one_ways.is_empty() {
                self.receivers.wake_one(Interest::Block, wakers);
            }
        }
    }

    /// Wakes every receiver and every waiting sender, to look again.
    pub(in crate::mailbox) fn wake_all(&mut self, wakers: &mut Wakers) {
        self.receivers.wake_all(wakers);
        self.room.iter_mut().for_each(|room| room.wake_all(wakers));
    }
}
