//! The one wait queue: for a variable, a turn, a message or room in a mailbox.

use std::task::Waker;

use crate::util::seq_map::SeqMap;
use crate::util::wakers::Wakers;

struct Waiter<T> {
    /// Absent once woken.
    waker: Option<Waker>,
    note: T,
}

/// Waiters in the order of their places, each with a note on what it waits for.
///
/// One that is *woken* keeps its place until it leaves, and one that is *called* loses it. Whoever
/// leaves without what it was woken for has the next one woken.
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

    /// Takes `place`, or goes back to sleep in it.
    #[inline]
    pub(crate) fn wait(&mut self, place: u64, note: T, waker: &Waker) {
        let waiter = Waiter { waker: Some(waker.clone()), note };
        match self.0.get_mut(place) {
            Some(known) => *known = waiter,
            None => self.0.insert(place, waiter),
        }
    }

    /// Takes `place` without going to sleep.
    pub(crate) fn stand(&mut self, place: u64, note: T) {
        self.0.insert(place, Waiter { waker: None, note });
    }

    /// Goes back to sleep in `place`. Returns false if that has been lost.
    pub(crate) fn renew(&mut self, place: u64, waker: &Waker) -> bool {
        self.0.get_mut(place).map(|waiter| waiter.waker = Some(waker.clone())).is_some()
    }

    #[inline]
    pub(crate) fn leave(&mut self, place: u64) -> Option<T> {
        Some(self.0.remove(place)?.note)
    }

    #[inline]
    pub(crate) fn get(&self, place: u64) -> Option<&T> {
        Some(&self.0.get(place)?.note)
    }

    pub(crate) fn get_mut(&mut self, place: u64) -> Option<&mut T> {
        Some(&mut self.0.get_mut(place)?.note)
    }

    pub(crate) fn is_asleep(&self, place: u64) -> bool {
        self.0.get(place).is_some_and(|waiter| waiter.waker.is_some())
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<(u64, &T)> {
        self.first_from(0)
    }

    #[inline]
    pub(crate) fn first_from(&self, place: u64) -> Option<(u64, &T)> {
        self.0.first_from(place).map(|(place, waiter)| (place, &waiter.note))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u64, &T)> {
        self.0.iter().map(|(place, waiter)| (place, &waiter.note))
    }

    /// Returns the note of a waiter that was asleep.
    #[inline]
    pub(crate) fn wake(&mut self, place: u64, wakers: &mut Wakers) -> Option<&T> {
        let waiter = self.0.get_mut(place)?;
        wakers.push(waiter.waker.take()?);
        Some(&waiter.note)
    }

    /// Wakes those whose note `chosen` accepts, and lets it change that.
    pub(crate) fn wake_if(&mut self, wakers: &mut Wakers, mut chosen: impl FnMut(&mut T) -> bool) {
        for waiter in self.0.values_mut() {
            if chosen(&mut waiter.note) {
                wakers.extend(waiter.waker.take());
            }
        }
    }

    #[inline]
    pub(crate) fn call(&mut self, place: u64, wakers: &mut Wakers) -> Option<T> {
        let Waiter { waker, note } = self.0.remove(place)?;
        wakers.extend(waker);
        Some(note)
    }

    pub(crate) fn call_all(&mut self, wakers: &mut Wakers) {
        self.0.drain(|waiter| wakers.extend(waiter.waker));
    }
}
