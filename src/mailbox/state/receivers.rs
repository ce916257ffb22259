//! The tasks that wait for a mailbox's messages.

use std::task::Waker;

use crate::util::in_place::overwrite;
use crate::util::wait_queue::WaitQueue;
use crate::util::wakers::Wakers;

/// Which cells a receiver can take.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::mailbox) enum Interest {
    /// Stable ones.
    #[default]
    Outside,
    /// Stable ones, and asks.
    Server,
    /// All.
    Block,
}

/// The usual only waiter, which costs no allocation.
#[derive(Default)]
struct First {
    /// Absent if there is none.
    waker: Option<Waker>,
    ticket: u64,
    interest: Interest,
}

/// For a `receive_if`, which must look at every cell itself: it has turned down all numbered lower.
type Cursor = u64;

#[derive(Default)]
struct Others {
    by_interest: [WaitQueue<()>; 3],
    filters: WaitQueue<Cursor>,
}

impl Others {
    fn only_filters(&self) -> bool {
        self.by_interest.iter().all(WaitQueue::is_empty)
    }

    fn leave(&mut self, ticket: u64) -> bool {
        self.by_interest.iter_mut().any(|line| line.leave(ticket).is_some())
    }

    fn wake_one(&mut self, least: Interest, wakers: &mut Wakers) {
        let lines = self.by_interest[least as usize..].iter_mut();
        let longest = lines.filter_map(|line| Some((line.first()?.0, line))).min_by_key(|l| l.0);
        longest.and_then(|(ticket, line)| line.wake_and_remove(ticket, wakers));
    }

    fn show_filters(&mut self, seq: u64, wakers: &mut Wakers) {
        self.filters.wake_if(wakers, |cursor| {
            *cursor = seq.min(*cursor);
            true
        });
    }
}

/// One message wakes one waiter, the longest waiting. A waiter that is woken leaves the line.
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

    /// Renews the waker of `ticket`. Returns false if it has been woken, and so needs a new one.
    #[inline(never)]
    pub(in crate::mailbox) fn renew(&mut self, ticket: u64, waker: &Waker) -> bool {
        let first = self.first.waker.as_mut().filter(|_| self.first.ticket == ticket);
        let mut lines = self.others.iter_mut().flat_map(|others| &mut others.by_interest);
        first.map(|first| first.clone_from(waker)).is_some()
            || lines.any(|line| line.renew(ticket, waker))
    }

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

    /// Returns false if `ticket` had been woken.
    #[inline]
    pub(in crate::mailbox) fn leave(&mut self, ticket: u64) -> bool {
        self.first.waker.take_if(|_| self.first.ticket == ticket).is_some()
            || self.others.as_mut().is_some_and(|others| others.leave(ticket))
    }

    /// The same for a filter.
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
        for line in self.others.iter_mut().flat_map(|others| &mut others.by_interest) {
            line.wake_and_remove_all(wakers);
        }
        self.show_filters(u64::MAX, wakers);
    }

    /// Has every filter look at the cell numbered `seq`.
    #[inline]
    pub(in crate::mailbox) fn show_filters(&mut self, seq: u64, wakers: &mut Wakers) {
        if let Some(others) = &mut self.others {
            others.show_filters(seq, wakers);
        }
    }

    pub(in crate::mailbox) fn filters(&mut self) -> &mut WaitQueue<Cursor> {
        &mut self.others.get_or_insert_default().filters
    }
}
