//! The queue for a variable, oldest block first.
//!
//! The queue is *open* at first: a running block may take the free variable while the first waiter
//! is still being woken, which saves a task switch for each commit. It *closes* once that waiter has
//! been passed too often.

use std::collections::BTreeMap;
use std::task::Waker;

use crate::txn::coverage::Way;
use crate::txn::tuning::tuning;
use crate::txn::{AccessMode, Ticket, Txn, TxnLog, WaitState};
use crate::util::sync::Arc;
use crate::util::wait_queue::WaitQueue;
use crate::util::wakers::Wakers;

pub(super) struct Waiter {
    pub(super) txn: Arc<Txn>,
    pub(super) mode: AccessMode,
    /// The waiter has been woken, at some time, to find a younger block in its way.
    pub(super) is_passed: bool,
    /// The waiter could join the chain, if the queue let it.
    pub(super) follows: bool,
    /// The waiter has partners, or may come to, so it could use the value of a writer that has ended.
    pub(super) may_link: bool,
    /// The waiter has waited so long that not even a writer's partner may pass it.
    pub(super) is_overdue: bool,
    /// The waiter waits for a store to commit the variable's readers, so no more may join them.
    pub(super) awaits_prepared_readers: bool,
}

#[derive(Default)]
pub(in crate::stm) struct Queue {
    waiters: WaitQueue<Waiter>,
    /// The tickets of aborted or absent waiters. They stay taken until their owners come to leave.
    /// Otherwise a block's next attempt could get the same number, and the late owner would remove it.
    set_aside: BTreeMap<u64, Waiter>,
    /// How often the first waiter has been woken and found the variable taken.
    passes: u32,
    /// How many of the waiters `may_link`.
    linkable: usize,
    /// Some block may have more than one ticket.
    has_siblings: bool,
}

impl Queue {
    #[inline]
    pub(in crate::stm) fn is_empty(&self) -> bool {
        self.waiters.is_empty() && self.set_aside.is_empty()
    }

    /// The first waiter that has not been aborted.
    #[inline]
    pub(super) fn first(&self) -> Option<(u64, &Waiter)> {
        let mut first = self.waiters.first()?;
        while first.1.txn.is_aborted() {
            first = self.waiters.first_from(first.0 + 1)?;
        }
        Some(first)
    }

    /// Spares `first` the walk past aborted waiters, since one commit can abort a whole queue.
    #[inline]
    pub(super) fn set_aborted_aside(&mut self, wakers: &mut Wakers) {
        while let Some((number, _)) =
            self.waiters.first().filter(|(_, first)| first.txn.is_aborted())
        {
            self.waiters.wake(number, wakers);
            self.set_aside(number);
        }
    }

    fn set_aside(&mut self, number: u64) {
        if let Some(waiter) = self.waiters.leave(number) {
            self.linkable -= usize::from(waiter.may_link);
            self.set_aside.insert(number, waiter);
        }
    }

    /// The first waiter, if it is older than `age`.
    #[inline]
    pub(super) fn ahead_of(&self, age: u64) -> Option<&Waiter> {
        self.first().filter(|(number, _)| Ticket::age_of(*number) < age).map(|(_, first)| first)
    }

    #[inline]
    fn is_closed(&self) -> bool {
        self.passes >= tuning().queue_passes
    }

    /// Whether a newcomer may take the variable while it is free.
    #[inline]
    pub(in crate::stm) fn is_open(&self) -> bool {
        !self.is_closed() && !self.awaits_prepared_readers()
    }

    #[inline]
    pub(in crate::stm) fn awaits_prepared_readers(&self) -> bool {
        !self.is_empty() && self.first().is_some_and(|(_, first)| first.awaits_prepared_readers)
    }

    pub(super) fn close(&mut self) {
        if !self.is_empty() {
            self.passes = tuning().queue_passes;
        }
    }

    /// Notes that a block of this age writes the variable. If it has passed nobody, the queue opens,
    /// unless the next waiter has been passed already: an older block that keeps failing would
    /// otherwise open it for ever.
    #[inline]
    pub(super) fn note_taken(&mut self, age: u64) {
        if self.ahead_of(age).is_none() {
            let is_owed = self.first().is_some_and(|(_, next)| next.is_passed);
            self.passes = if is_owed { tuning().queue_passes } else { 0 };
        }
    }

    /// Joins the queue, or goes back to sleep in it.
    pub(super) fn wait(
        &mut self,
        ticket: &mut Ticket,
        mut waiter: Waiter,
        log: &TxnLog,
        waker: &Waker,
    ) {
        let woken = ticket.number.filter(|number| !self.waiters.is_asleep(*number));
        let known = ticket.number.and_then(|number| self.waiters.get(number));
        waiter.is_passed =
            waiter.is_passed && woken.is_some() || known.is_some_and(|known| known.is_passed);
        if let Some(number) = woken {
            let is_first = self.first().is_some_and(|(first, _)| first == number);
            self.passes += u32::from(is_first && !self.is_closed());
        }
        let is_taken = |at| self.waiters.get(at).is_some() || self.set_aside.contains_key(&at);
        let number = *ticket.number.get_or_insert_with(|| Ticket::vacant(log, is_taken));
        self.has_siblings |= Ticket::is_sibling(number);
        self.linkable -= usize::from(self.waiters.get(number).is_some_and(|known| known.may_link));
        self.linkable += usize::from(waiter.may_link);
        self.waiters.wait(number, waiter, waker);
    }

    pub(super) fn leave(&mut self, number: u64) -> Option<Waiter> {
        let waiter = self.waiters.leave(number);
        self.linkable -= usize::from(waiter.as_ref().is_some_and(|waiter| waiter.may_link));
        // A waiter that was set aside and has gone back to sleep is in both maps.
        let waiter = waiter.or(self.set_aside.remove(&number))?;
        if self.is_empty() {
            (self.passes, self.has_siblings) = (0, false);
        }
        Some(waiter)
    }

    pub(super) fn wake(&mut self, number: u64, wakers: &mut Wakers) {
        let woken = self.waiters.wake(number, wakers);
        woken.inspect(|waiter| waiter.txn.note_woken(WaitState::Preemptible));
    }

    pub(super) fn wake_if(&mut self, wakers: &mut Wakers, mut chosen: impl FnMut(&Waiter) -> bool) {
        self.waiters.wake_if(wakers, |waiter| chosen(waiter));
    }

    /// Wakes the partners of a writer that has ended, up to the first that will write.
    pub(super) fn wake_linked(&mut self, wakers: &mut Wakers, is_linked: impl Fn(&Txn) -> bool) {
        let (mut from, mut left) = (0, self.linkable);
        while let Some((number, waiter)) = self.waiters.first_from(from).filter(|_| left > 0) {
            (from, left) = (number + 1, left - usize::from(waiter.may_link));
            if waiter.may_link && is_linked(&waiter.txn) {
                let writes = waiter.mode == AccessMode::Write;
                self.wake(number, wakers);
                if writes {
                    return;
                }
            }
        }
    }

    fn tickets_of(&self, txn: &Txn) -> impl Iterator<Item = u64> {
        let numbers = Ticket::of_block(txn);
        let next =
            move |from| Some(self.waiters.first_from(from)?.0).filter(|at| *at < numbers.end);
        let first = self.waiters.get(numbers.start).map(|_| numbers.start);
        let sibling = self.has_siblings.then(|| next(numbers.start + 1)).flatten();
        first.into_iter().chain(std::iter::successors(sibling, move |number| next(number + 1)))
    }

    pub(super) fn is_asleep(&self, txn: &Txn) -> bool {
        self.tickets_of(txn).any(|number| self.waiters.is_asleep(number))
    }

    /// Wakes all the operations of `txn`.
    pub(super) fn wake_block(&mut self, txn: &Txn, wakers: &mut Wakers) {
        if self.is_empty() {
            return;
        }
        if !self.has_siblings {
            return self.wake(Ticket::of_block(txn).start, wakers);
        }
        for number in self.tickets_of(txn).collect::<Vec<_>>() {
            self.wake(number, wakers);
        }
    }

    /// Lets others past `first`. If that has been woken and has not come, it is set aside.
    pub(super) fn open_past(&mut self, first: &Txn) {
        Way::QueuePassed.note();
        self.passes = 0;
        let absent = self.tickets_of(first).filter(|number| !self.waiters.is_asleep(*number));
        for number in absent.collect::<Vec<_>>() {
            self.set_aside(number);
        }
    }
}
