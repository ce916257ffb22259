//! The line for a variable, oldest block first, and when a newcomer may pass it.

use std::collections::BTreeMap;
use std::task::Waker;

use crate::txn::coverage::Way;
use crate::txn::tuning::tuning;
use crate::txn::{Ticket, Txn, TxnLog, Use, WaitState};
use crate::util::sync::Arc;
use crate::util::wait_queue::WaitQueue;
use crate::util::wakers::Wakers;

pub(super) struct Waiter {
    pub(super) txn: Arc<Txn>,
    pub(super) intent: Use,
    /// It could join the chain, if the line let it.
    pub(super) follows: bool,
    /// It has partners, or may come to, so it could use the value of a writer that has ended.
    pub(super) may_link: bool,
    /// It has waited so long that nobody may pass it for any reason.
    pub(super) is_overdue: bool,
    /// It waits for a store to commit the variable's readers, so no more may join them.
    pub(super) awaits_readers: bool,
}

#[derive(Default)]
pub(super) struct Queue {
    line: WaitQueue<Waiter>,
    /// Places that are out of the line, but stay taken until their aborted owners come to leave.
    aborted: BTreeMap<u64, Waiter>,
    passes: u32,
    /// No more of the waiters than this `may_link`.
    linkable: usize,
    /// Some block may have more than one place.
    has_siblings: bool,
}

impl Queue {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.line.is_empty() && self.aborted.is_empty()
    }

    #[inline]
    pub(super) fn first(&self) -> Option<(u64, &Waiter)> {
        let mut first = self.line.first()?;
        while first.1.txn.is_aborted() {
            first = self.line.first_from(first.0 + 1)?;
        }
        Some(first)
    }

    /// Spares `first` the walk past them. One commit can abort a whole line.
    #[inline]
    pub(super) fn set_aborted_aside(&mut self, wakers: &mut Wakers) {
        while let Some((number, _)) = self.line.first().filter(|(_, first)| first.txn.is_aborted())
            && let Some(waiter) = self.line.wake_and_remove(number, wakers)
        {
            self.linkable -= usize::from(waiter.may_link);
            self.aborted.insert(number, waiter);
        }
    }

    /// The first in line, if it is older than `age`.
    #[inline]
    pub(super) fn ahead_of(&self, age: u64) -> Option<&Waiter> {
        self.first().filter(|(number, _)| Ticket::age_of(*number) < age).map(|(_, first)| first)
    }

    /// Whether the variable goes to the first in line, whoever else comes.
    #[inline]
    pub(super) fn is_closed(&self) -> bool {
        self.passes >= tuning().line_passes
    }

    /// Whether a newcomer may take the variable while it is free.
    #[inline]
    pub(super) fn is_open(&self) -> bool {
        !self.is_closed() && !self.awaits_readers()
    }

    #[inline]
    pub(super) fn awaits_readers(&self) -> bool {
        !self.is_empty() && self.first().is_some_and(|(_, first)| first.awaits_readers)
    }

    pub(super) fn close(&mut self) {
        if !self.is_empty() {
            self.passes = tuning().line_passes;
        }
    }

    /// Notes that a block of this age has taken the variable for itself.
    #[inline]
    pub(super) fn note_taken(&mut self, age: u64) {
        if self.passes > 0 && self.ahead_of(age).is_none() {
            self.passes = 0;
        }
    }

    /// Joins the line, or goes back to sleep in it.
    pub(super) fn wait(&mut self, place: &mut Ticket, waiter: Waiter, log: &TxnLog, waker: &Waker) {
        if let Some(number) = place.number.filter(|number| !self.line.is_asleep(*number)) {
            self.passes += u32::from(
                self.first().is_some_and(|(first, _)| first == number) && !self.is_closed(),
            );
        }
        let is_taken = |at| self.line.get(at).is_some() || self.aborted.contains_key(&at);
        let number = *place.number.get_or_insert_with(|| Ticket::vacant(log, is_taken));
        self.has_siblings |= Ticket::is_sibling(number);
        self.linkable -= usize::from(self.line.get(number).is_some_and(|known| known.may_link));
        self.linkable += usize::from(waiter.may_link);
        self.line.wait(number, waiter, waker);
    }

    pub(super) fn leave(&mut self, number: u64) -> Option<Waiter> {
        let waiter = self.line.leave(number);
        self.linkable -= usize::from(waiter.as_ref().is_some_and(|waiter| waiter.may_link));
        // One that was aborted as it went back to sleep is in both.
        let waiter = waiter.or(self.aborted.remove(&number))?;
        if self.is_empty() {
            (self.passes, self.has_siblings) = (0, false);
        }
        Some(waiter)
    }

    /// Returns whether it was asleep.
    pub(super) fn wake(&mut self, number: u64, wakers: &mut Wakers) -> bool {
        let woken = self.line.wake(number, wakers);
        woken.inspect(|waiter| waiter.txn.note_woken(WaitState::Behind)).is_some()
    }

    /// Wakes the readers that stand together from `number` on, and lets no writer pass them.
    pub(super) fn wake_readers_from(&mut self, mut number: u64, wakers: &mut Wakers) {
        while let Some((next, Waiter { intent: Use::Read, .. })) = self.line.first_from(number)
            && self.wake(next, wakers)
        {
            self.passes = tuning().line_passes;
            number = next + 1;
        }
    }

    pub(super) fn wake_if(&mut self, wakers: &mut Wakers, mut chosen: impl FnMut(&Waiter) -> bool) {
        self.line.wake_if(wakers, |waiter| chosen(waiter));
    }

    /// Wakes the partners of a writer that has ended, up to the first that will write.
    pub(super) fn wake_linked(&mut self, wakers: &mut Wakers, is_linked: impl Fn(&Txn) -> bool) {
        let (mut from, mut left) = (0, self.linkable);
        while let Some((number, waiter)) = self.line.first_from(from).filter(|_| left > 0) {
            (from, left) = (number + 1, left - usize::from(waiter.may_link));
            if waiter.may_link && is_linked(&waiter.txn) {
                let writes = waiter.intent == Use::Write;
                self.wake(number, wakers);
                if writes {
                    return;
                }
            }
        }
    }

    fn places_of(&self, txn: &Txn) -> impl Iterator<Item = u64> {
        let places = Ticket::of_block(txn);
        let next = move |from| Some(self.line.first_from(from)?.0).filter(|at| *at < places.end);
        let first = self.line.get(places.start).map(|_| places.start);
        let siblings = self.has_siblings.then(|| next(places.start + 1)).flatten();
        first.into_iter().chain(std::iter::successors(siblings, move |number| next(number + 1)))
    }

    pub(super) fn is_asleep(&self, txn: &Txn) -> bool {
        self.places_of(txn).any(|number| self.line.is_asleep(number))
    }

    /// Wakes all the operations of `txn`.
    pub(super) fn wake_block(&mut self, txn: &Txn, wakers: &mut Wakers) {
        if self.is_empty() {
            return;
        }
        if !self.has_siblings {
            self.wake(Ticket::of_block(txn).start, wakers);
            return;
        }
        for number in self.places_of(txn).collect::<Vec<_>>() {
            self.wake(number, wakers);
        }
    }

    /// Lets others past `first`. If that has been woken and not come, it loses its place.
    pub(super) fn open_past(&mut self, first: &Txn) {
        Way::LinePassed.note();
        self.passes = 0;
        let absent = self.places_of(first).filter(|number| !self.line.is_asleep(*number));
        for number in absent.collect::<Vec<_>>() {
            self.leave(number);
        }
    }
}
