//! The capacity of a bounded mailbox, and the senders who wait for room in it.

use std::collections::{BTreeSet, HashMap};
use std::task::Waker;

use smallvec::SmallVec;

use crate::txn::TxnId;
use crate::util::wait_queue::WaitQueue;
use crate::util::wakers::Wakers;

/// The per-block tables give up any capacity beyond this as they empty.
const KEPT_BLOCKS: usize = 64;

/// A sender in the queue for room. It stays queued until it has sent or given up.
struct Waiter {
    /// The sender's block, if it is in one.
    txn: Option<TxnId>,
    /// The sender may exceed the capacity, because its wait was part of a deadlock.
    may_overfill: bool,
    /// A sink may stop polling without notice, so at the front it is woken and also dequeued.
    is_sink: bool,
}

/// The capacity of a bounded mailbox, and the queue of senders that wait for room.
pub(in crate::mailbox) struct Room {
    capacity: usize,
    waiters: WaitQueue<Waiter>,
    /// The tickets of each block that waits.
    waiting_blocks: HashMap<TxnId, BTreeSet<u64>>,
    /// How many pending messages each block has in the mailbox.
    pending: HashMap<TxnId, usize>,
}

impl Room {
    pub(in crate::mailbox) fn new(capacity: usize) -> Self {
        let (waiting_blocks, pending) = (HashMap::new(), HashMap::new());
        Self { capacity, waiters: WaitQueue::default(), waiting_blocks, pending }
    }

    pub(in crate::mailbox) fn has_waiters(&self) -> bool {
        !self.waiters.is_empty()
    }

    pub(in crate::mailbox) fn add_pending(&mut self, txn: TxnId) {
        *self.pending.entry(txn).or_default() += 1;
    }

    pub(in crate::mailbox) fn remove_pending(&mut self, txn: TxnId) {
        match self.pending.get_mut(&txn) {
            Some(count) if *count > 1 => *count -= 1,
            _ => remove(&mut self.pending, txn),
        }
    }

    /// Whether there is room if the block's own pending messages are not counted. A block never
    /// waits for those, since they may stay until it commits.
    fn fits_without_own(&self, txn: Option<TxnId>, length: usize) -> bool {
        let own = txn.and_then(|txn| self.pending.get(&txn));
        own.is_some_and(|own| length - own < self.capacity)
    }

    /// Whether a sender may send now. A sender without a ticket comes after all that wait.
    pub(in crate::mailbox) fn admits(
        &self,
        ticket: Option<u64>,
        txn: Option<TxnId>,
        length: usize,
    ) -> bool {
        let free = self.capacity.saturating_sub(length);
        let Some(ticket) = ticket else {
            return self.waiters.len() < free || self.fits_without_own(txn, length);
        };
        self.waiters.iter().take(free).any(|(first, _)| first == ticket)
            || self.fits_without_own(txn, length)
            || self.waiters.get(ticket).is_some_and(|waiter| waiter.may_overfill)
    }

    /// Queues a sender under `ticket`, or replaces its waker.
    pub(in crate::mailbox) fn wait(&mut self, ticket: u64, txn: Option<TxnId>, waker: &Waker) {
        if self.waiters.renew(ticket, waker) {
            return;
        }
        if let Some(txn) = txn {
            self.waiting_blocks.entry(txn).or_default().insert(ticket);
        }
        self.waiters.wait(ticket, Waiter { txn, may_overfill: false, is_sink: false }, waker);
    }

    pub(in crate::mailbox) fn wait_as_sink(
        &mut self,
        ticket: u64,
        txn: Option<TxnId>,
        waker: &Waker,
    ) {
        self.wait(ticket, txn, waker);
        self.waiters.get_mut(ticket).into_iter().for_each(|waiter| waiter.is_sink = true);
    }

    pub(in crate::mailbox) fn is_waiting(&self, ticket: u64) -> bool {
        self.waiters.get(ticket).is_some()
    }

    /// Wakes and dequeues the sinks that are within `free` senders of the front, not counting
    /// sinks.
    fn grant_sinks(&mut self, free: usize, wakers: &mut Wakers) {
        let mut slots = free;
        let front = self.waiters.iter().take_while(|(_, waiter)| {
            let has_slot = slots > 0;
            slots -= usize::from(has_slot && !waiter.is_sink);
            has_slot
        });
        let sinks: Vec<u64> = front.filter(|(_, w)| w.is_sink).map(|(ticket, _)| ticket).collect();
        for ticket in sinks {
            self.waiters.wake(ticket, wakers);
            self.leave(ticket);
        }
    }

    pub(in crate::mailbox) fn leave(&mut self, ticket: u64) {
        if let Some(txn) = self.waiters.leave(ticket).and_then(|waiter| waiter.txn)
            && let Some(tickets) = self.waiting_blocks.get_mut(&txn)
        {
            tickets.remove(&ticket);
            if tickets.is_empty() {
                remove(&mut self.waiting_blocks, txn);
            }
        }
    }

    /// Wakes the senders that may send, now that the mailbox holds `length` messages.
    pub(in crate::mailbox) fn wake_waiters(&mut self, length: usize, wakers: &mut Wakers) {
        let free = self.capacity.saturating_sub(length);
        self.grant_sinks(free, wakers);
        let first = self.waiters.iter().take(free).map(|(ticket, _)| ticket);
        let mut tickets: SmallVec<[u64; 4]> = first.collect();
        if !self.waiting_blocks.is_empty() {
            // Only a block with pending messages can jump the queue, so the queue, which may be
            // very long, is not scanned.
            let owners =
                self.pending.keys().filter(|&&txn| self.fits_without_own(Some(txn), length));
            tickets
                .extend(owners.filter_map(|txn| self.waiting_blocks.get(txn)).flatten().copied());
        }
        for ticket in tickets {
            self.waiters.wake(ticket, wakers);
        }
    }

    pub(in crate::mailbox) fn wake_all(&mut self, wakers: &mut Wakers) {
        self.waiters.wake_if(wakers, |_| true);
    }

    /// Whether the block waits for room, and has not been allowed to exceed the capacity.
    pub(super) fn is_blocking(&self, txn: TxnId) -> bool {
        let mut tickets = self.waiting_blocks.get(&txn).into_iter().flatten();
        tickets.any(|&ticket| self.waiters.get(ticket).is_some_and(|waiter| !waiter.may_overfill))
    }

    /// Wakes the block's senders. Returns false if none has polled since it was last woken.
    pub(super) fn wake_block(&mut self, txn: TxnId, wakers: &mut Wakers) -> bool {
        let tickets = self.waiting_blocks.get(&txn).into_iter().flatten();
        tickets.filter(|&&ticket| self.waiters.wake(ticket, wakers).is_some()).count() > 0
    }

    /// Lets the block's waiting senders exceed the capacity, to break a deadlock.
    pub(super) fn allow_overfill(&mut self, txn: TxnId, wakers: &mut Wakers) {
        for &ticket in self.waiting_blocks.get(&txn).into_iter().flatten() {
            self.waiters.get_mut(ticket).into_iter().for_each(|waiter| waiter.may_overfill = true);
            self.waiters.wake(ticket, wakers);
        }
    }
}

/// Removes a block from a table, and shrinks the table if it is mostly empty.
fn remove<T>(blocks: &mut HashMap<TxnId, T>, txn: TxnId) {
    blocks.remove(&txn);
    if blocks.capacity() > KEPT_BLOCKS.max(8 * blocks.len()) {
        blocks.shrink_to(2 * blocks.len());
    }
}
