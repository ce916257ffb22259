//! The capacity of a bounded mailbox, and the senders who wait for room in it.

use std::collections::hash_map::{Entry, HashMap};
use std::task::Waker;

use smallvec::SmallVec;

use crate::seq_map::SeqMap;
use crate::txn::{TxnId, Wakers};

struct Waiter {
    txn: Option<TxnId>,
    /// Absent once woken. The waiter keeps its place until it has sent or given up.
    waker: Option<Waker>,
    /// It may overfill the mailbox, because its wait was part of a cycle.
    excused: bool,
    /// It may have lost interest without saying so. At the front it is woken and taken off the line.
    is_sink: bool,
}

pub(super) struct Room {
    capacity: usize,
    waiters: SeqMap<Waiter>,
    /// The tickets of each block that waits.
    waiting_blocks: HashMap<TxnId, SmallVec<[u64; 2]>>,
    /// How many places each block's pending messages take.
    pending: HashMap<TxnId, usize>,
}

impl Room {
    pub(super) fn new(capacity: usize) -> Self {
        let (waiting_blocks, pending) = (HashMap::new(), HashMap::new());
        Self { capacity, waiters: SeqMap::default(), waiting_blocks, pending }
    }

    pub(super) fn has_waiters(&self) -> bool {
        !self.waiters.is_empty()
    }

    pub(super) fn add_pending(&mut self, txn: TxnId) {
        *self.pending.entry(txn).or_default() += 1;
    }

    pub(super) fn remove_pending(&mut self, txn: TxnId) {
        match self.pending.get_mut(&txn) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.pending.remove(&txn)),
        }
    }

    /// Whether the mailbox has room but for this block's own messages, which the queue cannot have.
    fn fits_own(&self, txn: Option<TxnId>, length: usize) -> bool {
        let own = txn.and_then(|txn| self.pending.get(&txn));
        own.is_some_and(|own| length - own < self.capacity)
    }

    /// Whether a sender may send now. One without a ticket comes after all who wait.
    pub(super) fn admits(&self, ticket: Option<u64>, txn: Option<TxnId>, length: usize) -> bool {
        let free = self.capacity.saturating_sub(length);
        let Some(ticket) = ticket else {
            return self.waiters.len() < free || self.fits_own(txn, length);
        };
        self.waiters.iter().take(free).any(|(first, _)| first == ticket)
            || self.fits_own(txn, length)
            || self.waiters.get(ticket).is_some_and(|waiter| waiter.excused)
    }

    pub(super) fn wait(&mut self, ticket: u64, txn: Option<TxnId>, waker: &Waker) {
        let waker = Some(waker.clone());
        if let Some(waiter) = self.waiters.get_mut(ticket) {
            waiter.waker = waker;
            return;
        }
        if let Some(txn) = txn {
            self.waiting_blocks.entry(txn).or_default().push(ticket);
        }
        self.waiters.insert(ticket, Waiter { txn, waker, excused: false, is_sink: false });
    }

    pub(super) fn wait_as_sink(&mut self, ticket: u64, txn: Option<TxnId>, waker: &Waker) {
        self.wait(ticket, txn, waker);
        self.waiters.get_mut(ticket).into_iter().for_each(|waiter| waiter.is_sink = true);
    }

    pub(super) fn is_waiting(&self, ticket: u64) -> bool {
        self.waiters.get(ticket).is_some()
    }

    /// Calls the sinks that stand at the `free` places, and at those that this opens up.
    fn call_sinks(&mut self, free: usize, wakers: &mut Wakers) {
        let mut places = free;
        let front = self.waiters.iter().take_while(|(_, waiter)| {
            let has_place = places > 0;
            places -= usize::from(has_place && !waiter.is_sink);
            has_place
        });
        let sinks: Vec<u64> = front.filter(|(_, w)| w.is_sink).map(|(ticket, _)| ticket).collect();
        for ticket in sinks {
            wakers.extend(self.waiters.get_mut(ticket).and_then(|waiter| waiter.waker.take()));
            self.leave(ticket);
        }
    }

    pub(super) fn leave(&mut self, ticket: u64) {
        if let Some(txn) = self.waiters.remove(ticket).and_then(|waiter| waiter.txn)
            && let Entry::Occupied(mut tickets) = self.waiting_blocks.entry(txn)
        {
            tickets.get_mut().retain(|other| *other != ticket);
            if tickets.get().is_empty() {
                tickets.remove();
            }
        }
    }

    /// Wakes those who may send to a mailbox of this length.
    pub(super) fn offer(&mut self, length: usize, wakers: &mut Wakers) {
        let free = self.capacity.saturating_sub(length);
        self.call_sinks(free, wakers);
        let first = self.waiters.iter().take(free).map(|(ticket, _)| ticket);
        let mut tickets: SmallVec<[u64; 4]> = first.collect();
        if !self.waiting_blocks.is_empty() {
            // Only a block with pending messages can pass the line, which may be very long.
            let owners = self.pending.keys().filter(|&&txn| self.fits_own(Some(txn), length));
            tickets
                .extend(owners.filter_map(|txn| self.waiting_blocks.get(txn)).flatten().copied());
        }
        for ticket in tickets {
            wakers.extend(self.waiters.get_mut(ticket).and_then(|waiter| waiter.waker.take()));
        }
    }

    pub(super) fn wake_all(&mut self, wakers: &mut Wakers) {
        wakers.extend(self.waiters.values_mut().filter_map(|waiter| waiter.waker.take()));
    }

    /// Whether the block has leave to overfill the mailbox, and so waits for nobody.
    pub(super) fn is_excused(&self, txn: TxnId) -> bool {
        let mut tickets = self.waiting_blocks.get(&txn).into_iter().flatten();
        tickets.all(|&ticket| self.waiters.get(ticket).is_none_or(|waiter| waiter.excused))
    }

    pub(super) fn excuse(&mut self, txn: TxnId, wakers: &mut Wakers) {
        for waiter in self.waiters.values_mut().filter(|waiter| waiter.txn == Some(txn)) {
            waiter.excused = true;
            wakers.extend(waiter.waker.take());
        }
    }
}
