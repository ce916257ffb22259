//! What a mailbox's lock guards: its cells, in lanes by state, and who waits on them.
//!
//! A cell keeps its number as it moves between lanes, so a put-back restores its place and a
//! receiver finds the oldest cell that it may take without passing over any that it may not.

use std::task::Waker;

use super::cell::{Cell, Origin, Pending, Taken};
use super::life::Life;
use super::poison::Poison;
use super::receivers::{Interest, Receivers};
use super::room::Room;
use super::server::Service;
use crate::seq_map::SeqMap;
use crate::txn::{TxnId, Wakers};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Door {
    Open,
    /// No more can be sent, but what is there can still be received.
    Closing,
    /// The `Mailbox` has been dropped.
    Gone,
}

/// How the mailbox was last read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reading {
    NotYet,
    Outside,
    InBlocks,
    Served,
}

/// The lanes that only blocks use. An idle or plain mailbox does not pay for them.
pub(super) struct Tentative<M> {
    pub(super) one_ways: SeqMap<Pending<M>>,
    pub(super) asks: SeqMap<Pending<M>>,
    pub(super) taken: SeqMap<Taken<M>>,
    pub(super) service: Service,
    /// The attempt that spawned the mailbox's transactor, which starts only if that commits.
    pub(super) parent_attempt: Option<u64>,
    pub(super) poison: Option<Box<Poison<M>>>,
}

impl<M> Tentative<M> {
    #[cold]
    fn boxed() -> Box<Self> {
        Box::new(Self {
            one_ways: SeqMap::default(),
            asks: SeqMap::default(),
            taken: SeqMap::default(),
            service: Service::default(),
            parent_attempt: None,
            poison: None,
        })
    }
}

pub(super) struct Queue<M> {
    pub(super) stable: SeqMap<Cell<M>>,
    pub(super) tentative: Option<Box<Tentative<M>>>,
    /// Numbers cells and waiters alike. Zero is never used.
    last_seq: u64,
    pub(super) receivers: Receivers,
    pub(super) room: Option<Box<Room>>,
    pub(super) door: Door,
    pub(super) reading: Reading,
    pub(super) has_server: bool,
    /// The server holds stable cells that it may yet put back.
    pub(super) has_lent: bool,
    /// A receiver has been told that nothing more will come.
    pub(super) has_run_dry: bool,
    pub(super) life: Life,
}

impl<M> Queue<M> {
    pub(super) fn new(capacity: Option<usize>) -> Self {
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
            has_run_dry: false,
            life: Life::default(),
        }
    }

    #[inline]
    pub(super) fn next_seq(&mut self) -> u64 {
        self.last_seq += 1;
        self.last_seq
    }

    #[inline]
    pub(super) fn tentative(&mut self) -> &mut Tentative<M> {
        self.tentative.get_or_insert_with(Tentative::boxed)
    }

    #[inline(always)]
    pub(super) fn stable_and_taken(&mut self) -> (&mut SeqMap<Cell<M>>, &mut SeqMap<Taken<M>>) {
        (&mut self.stable, &mut self.tentative.get_or_insert_with(Tentative::boxed).taken)
    }

    /// The cells that wait to be received, stable or pending.
    pub(super) fn len(&self) -> usize {
        let pending = self.tentative.as_ref().map_or(0, |t| t.one_ways.len() + t.asks.len());
        self.stable.len() + pending
    }

    /// Adds a cell that is new, has turned stable or is being put back. The caller must `show` it.
    #[inline(always)]
    pub(super) fn insert(&mut self, seq: u64, cell: Cell<M>, origin: Option<Origin>) {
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
    pub(super) fn lane_for(&mut self, sender: TxnId, is_ask: bool) -> &mut SeqMap<Pending<M>> {
        if let Some(room) = &mut self.room {
            room.add_pending(sender);
        }
        let lanes = self.tentative();
        if is_ask { &mut lanes.asks } else { &mut lanes.one_ways }
    }

    /// Wakes those who may want the cell that has been added under `seq`.
    #[inline(always)]
    pub(super) fn show(&mut self, seq: u64, wakers: &mut Wakers) {
        self.receivers.show_filters(seq, wakers);
        self.offer(wakers);
    }

    #[inline]
    pub(super) fn pending(&self, seq: u64) -> Option<&Pending<M>> {
        let lanes = self.tentative.as_ref()?;
        lanes.one_ways.get(seq).or_else(|| lanes.asks.get(seq))
    }

    /// The caller must `offer` afterwards.
    #[inline(always)]
    pub(super) fn remove_pending(&mut self, seq: u64) -> Option<Pending<M>> {
        let Tentative { one_ways, asks, .. } = &mut **self.tentative.as_mut()?;
        let lane = if one_ways.get(seq).is_some() { one_ways } else { asks };
        if let Some(room) = &mut self.room {
            room.remove_pending(lane.get(seq)?.origin.txn.id());
        }
        lane.remove(seq)
    }

    #[inline(always)]
    pub(super) fn remove_taken(&mut self, seq: u64) -> Option<Taken<M>> {
        self.tentative.as_mut()?.taken.remove(seq)
    }

    /// The oldest cell numbered `from` or later that a receiver with `interest` may take.
    #[inline]
    pub(super) fn next_for(&self, interest: Interest, from: u64) -> Option<(u64, &Cell<M>)> {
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
        oldest
    }

    /// Whether a receiver that has found nothing to take never will. `own` is its transaction.
    #[inline]
    pub(super) fn is_exhausted(&mut self, own: Option<TxnId>) -> bool {
        self.door != Door::Open && self.is_drained(own)
    }

    #[cold]
    fn is_drained(&mut self, own: Option<TxnId>) -> bool {
        let is_settled = |lanes: &Tentative<M>| {
            // A block has already seen, and turned down, any pending cells.
            (own.is_some() || lanes.one_ways.is_empty() && lanes.asks.is_empty())
                && lanes.taken.values().all(|taken| Some(taken.taker.id()) == own)
        };
        let is_exhausted = !self.has_lent && self.tentative.as_deref().is_none_or(is_settled);
        self.has_run_dry |= is_exhausted;
        is_exhausted
    }

    /// Registers a receiver, under `ticket` if that has not been woken.
    #[inline(always)]
    pub(super) fn wait(&mut self, ticket: &mut u64, interest: Interest, waker: &Waker) {
        if self.receivers.is_empty() || !self.receivers.renew(*ticket, waker) {
            *ticket = self.next_seq();
            self.receivers.join(*ticket, interest, waker);
        }
    }

    /// Wakes whoever can get on after a change. A waiter that takes a cell or gives up calls this
    /// too, and so hands on any wake-up that was meant for another cell.
    #[inline(always)]
    pub(super) fn offer(&mut self, wakers: &mut Wakers) {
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
    pub(super) fn wake_all(&mut self, wakers: &mut Wakers) {
        self.receivers.wake_all(wakers);
        self.room.iter_mut().for_each(|room| room.wake_all(wakers));
    }
}
