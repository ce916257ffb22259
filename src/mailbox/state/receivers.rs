//! The tasks that wait for a mailbox's messages.

use std::task::Waker;

use crate::util::in_place::overwrite;
use crate::util::wait_queue::WaitQueue;
use crate::util::wakers::Wakers;

/// Which cells a receiver can take.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::mailbox) enum Interest {
    /// Stable cells only.
    #[default]
    Outside,
    /// Stable cells and pending asks.
    Server,
    /// Every cell.
    Block,
}

/// The oldest waiter, stored inline so that a sole receiver costs no allocation.
#[derive(Default)]
struct First {
    /// Absent if the slot is empty.
    waker: Option<Waker>,
    ticket: u64,
    interest: Interest,
}

/// The progress of a *filter*, which is a `receive_if`: it has turned down every cell numbered
/// lower.
type Cursor = u64;

/// The waiters that do not fit in [`First`].
#[derive(Default)]
struct Others {
    /// One wait queue for each [`Interest`].
    by_interest: [WaitQueue<()>; 3],
    /// Waiters that are woken for every cell: filters, streams, and a `serve` that waits for
    /// another.
    filters: WaitQueue<Cursor>,
}

impl Others {
    fn only_filters(&self) -> bool {
        self.by_interest.iter().all(WaitQueue::is_empty)
    }

    fn leave(&mut self, ticket: u64) -> bool {
        self.by_interest.iter_mut().any(|queue| queue.leave(ticket).is_some())
    }

    /// Wakes and removes the oldest waiter whose interest is `least` or wider.
    fn wake_one(&mut self, least: Interest, wakers: &mut Wakers) {
        let queues = self.by_interest[least as usize..].iter_mut();
        let oldest = queues.filter_map(|queue| Some((queue.first()?.0, queue))).min_by_key(|l| l.0);
        oldest.and_then(|(ticket, queue)| queue.wake_and_remove(ticket, wakers));
    }

    fn rewind_filters(&mut self, seq: u64, wakers: &mut Wakers) {
        self.filters.wake_if(wakers, |cursor| {
            *cursor = seq.min(*cursor);
            true
        });
    }
}

/// The waiting receivers. One message wakes one of them, the oldest, and removes it from the queue.
#[derive(Default)]
pub(in crate::mailbox) struct Receivers {
    first: First,
    others: Option<Box<Others>>,
}

impl Receivers {
    #[inline]
    pub(in crate::mailbox) fn is_empty(&self) -> bool {
        self.first.waker.is_none() && self.others.is_none()
    }

    /// Replaces the waker of `ticket`. Returns false if it has been woken, and so needs a new
    /// ticket.
    #[inline(never)]
    pub(in crate::mailbox) fn renew(&mut self, ticket: u64, waker: &Waker) -> bool {
        let first = self.first.waker.as_mut().filter(|_| self.first.ticket == ticket);
        let mut queues = self.others.iter_mut().flat_map(|others| &mut others.by_interest);
        first.map(|first| first.clone_from(waker)).is_some()
            || queues.any(|queue| queue.renew(ticket, waker))
    }

    /// Queues a receiver behind all others.
    #[inline(always)]
    pub(in crate::mailbox) fn join(&mut self, ticket: u64, interest: Interest, waker: &Waker) {
        if self.first.waker.is_none() && self.others.as_deref().is_none_or(Others::only_filters) {
            overwrite(&mut self.first, First { waker: Some(waker.clone()), ticket, interest });
        } else {
            self.join_others(ticket, interest, waker);
        }
    }

    #[inline(never)]
    fn join_others(&mut self, ticket: u64, interest: Interest, waker: &Waker) {
        self.others.get_or_insert_default().by_interest[interest as usize].wait(ticket, (), waker);
    }

    /// Removes `ticket`. Returns false if it had been woken.
    #[inline]
    pub(in crate::mailbox) fn leave(&mut self, ticket: u64) -> bool {
        self.first.waker.take_if(|_| self.first.ticket == ticket).is_some()
            || self.others.as_mut().is_some_and(|others| others.leave(ticket))
    }

    /// Removes a filter. Returns false if it had been woken.
    #[inline(never)]
    pub(in crate::mailbox) fn leave_filter(&mut self, ticket: u64) -> bool {
        let was_asleep = self.filters().is_asleep(ticket);
        self.filters().leave(ticket).is_none() || was_asleep
    }

    /// Wakes the only waiter. Returns false, and does nothing, if there may be others.
    #[inline(always)]
    pub(in crate::mailbox) fn wake_sole(&mut self, wakers: &mut Wakers) -> bool {
        wakers.extend(self.first.waker.take_if(|_| self.others.is_none()));
        self.others.is_none()
    }

    /// Wakes the first waiter whose interest is `least` or wider.
    #[inline]
    pub(in crate::mailbox) fn wake_one(&mut self, least: Interest, wakers: &mut Wakers) {
        if let Some(waker) = self.first.waker.take_if(|_| self.first.interest as u8 >= least as u8)
        {
            wakers.push(waker);
        } else if let Some(others) = &mut self.others {
            others.wake_one(least, wakers);
        }
    }

    pub(in crate::mailbox) fn wake_all(&mut self, wakers: &mut Wakers) {
        wakers.extend(self.first.waker.take());
        for queue in self.others.iter_mut().flat_map(|others| &mut others.by_interest) {
            queue.wake_and_remove_all(wakers);
        }
        self.rewind_filters(u64::MAX, wakers);
    }

    /// Wakes every filter, and moves its cursor back to `seq` if it is past that. `u64::MAX` only
    /// wakes.
    #[inline]
    pub(in crate::mailbox) fn rewind_filters(&mut self, seq: u64, wakers: &mut Wakers) {
        if let Some(others) = &mut self.others {
            others.rewind_filters(seq, wakers);
        }
    }

    pub(in crate::mailbox) fn filters(&mut self) -> &mut WaitQueue<Cursor> {
        &mut self.others.get_or_insert_default().filters
    }
}
