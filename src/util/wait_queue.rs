//! The wait queue under every primitive: variables, throttles, messages and room in a mailbox.

use std::task::Waker;

use crate::util::seq_map::SeqMap;
use crate::util::wakers::Wakers;

struct Waiter<T> {
    /// Absent while the waiter is awake.
    waker: Option<Waker>,
    /// Whatever the queue's owner needs to know about the waiter.
    note: T,
}

/// Waiters in the order of their tickets, each with a note on what it waits for.
///
/// A woken waiter stays queued until it leaves, unless `wake_and_remove` woke it. A waiter that
/// leaves without taking what it was woken for must have the next one woken.
pub(crate) struct WaitQueue<T>(SeqMap<Waiter<T>>);

impl<T> Default for WaitQueue<T> {
    fn default() -> Self {
        Self(SeqMap::default())
    }
}

impl<T> WaitQueue<T> {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Queues a waiter under `ticket`, or replaces the note and waker of one that is queued.
    #[inline]
    pub(crate) fn wait(&mut self, ticket: u64, note: T, waker: &Waker) {
        let waiter = Waiter { waker: Some(waker.clone()), note };
        match self.0.get_mut(ticket) {
            Some(known) => *known = waiter,
            None => self.0.insert(ticket, waiter),
        }
    }

    /// Queues a waiter that has no waker yet.
    pub(crate) fn insert_awake(&mut self, ticket: u64, note: T) {
        self.0.insert(ticket, Waiter { waker: None, note });
    }

    /// Sets the waker of `ticket`. Returns false if the ticket is no longer queued.
    pub(crate) fn renew(&mut self, ticket: u64, waker: &Waker) -> bool {
        self.0.get_mut(ticket).map(|waiter| waiter.waker = Some(waker.clone())).is_some()
    }

    /// Removes `ticket` without waking it, and returns its note.
    #[inline]
    pub(crate) fn leave(&mut self, ticket: u64) -> Option<T> {
        Some(self.0.remove(ticket)?.note)
    }

    #[inline]
    pub(crate) fn get(&self, ticket: u64) -> Option<&T> {
        Some(&self.0.get(ticket)?.note)
    }

    pub(crate) fn get_mut(&mut self, ticket: u64) -> Option<&mut T> {
        Some(&mut self.0.get_mut(ticket)?.note)
    }

    /// Whether `ticket` is queued and has not been woken.
    pub(crate) fn is_asleep(&self, ticket: u64) -> bool {
        self.0.get(ticket).is_some_and(|waiter| waiter.waker.is_some())
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<(u64, &T)> {
        self.first_from(0)
    }

    /// The first waiter whose ticket is `ticket` or later.
    #[inline]
    pub(crate) fn first_from(&self, ticket: u64) -> Option<(u64, &T)> {
        self.0.first_from(ticket).map(|(ticket, waiter)| (ticket, &waiter.note))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, &T)> {
        self.0.iter().map(|(ticket, waiter)| (ticket, &waiter.note))
    }

    /// Wakes `ticket` and leaves it queued. Returns its note, unless it was awake already.
    #[inline]
    pub(crate) fn wake(&mut self, ticket: u64, wakers: &mut Wakers) -> Option<&T> {
        let waiter = self.0.get_mut(ticket)?;
        wakers.push(waiter.waker.take()?);
        Some(&waiter.note)
    }

    /// Wakes the waiters whose notes `chosen` accepts. `chosen` may change the notes.
    pub(crate) fn wake_if(&mut self, wakers: &mut Wakers, mut chosen: impl FnMut(&mut T) -> bool) {
        for waiter in self.0.values_mut() {
            if chosen(&mut waiter.note) {
                wakers.extend(waiter.waker.take());
            }
        }
    }

    /// Wakes `ticket`, removes it, and returns its note.
    #[inline]
    pub(crate) fn wake_and_remove(&mut self, ticket: u64, wakers: &mut Wakers) -> Option<T> {
        let Waiter { waker, note } = self.0.remove(ticket)?;
        wakers.extend(waker);
        Some(note)
    }

    /// Wakes and removes every waiter.
    pub(crate) fn wake_and_remove_all(&mut self, wakers: &mut Wakers) {
        self.0.drain(|waiter| wakers.extend(waiter.waker));
    }
}
