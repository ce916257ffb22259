//! The tasks that wait for a mailbox's messages.

use std::task::Waker;

use crate::in_place::overwrite;
use crate::seq_map::SeqMap;
use crate::txn::Wakers;

/// Which cells a receiver can take.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Interest {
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

/// A `receive_if`, which must look at every cell itself.
pub(super) struct Filter {
    /// It has turned down every cell numbered lower.
    pub(super) cursor: u64,
    pub(super) waker: Option<Waker>,
}

#[derive(Default)]
struct Crowd {
    by_interest: [SeqMap<Waker>; 3],
    filters: SeqMap<Filter>,
}

impl Crowd {
    fn only_filters(&self) -> bool {
        self.by_interest.iter().all(SeqMap::is_empty)
    }

    fn leave(&mut self, ticket: u64) -> bool {
        self.by_interest.iter_mut().any(|list| list.remove(ticket).is_some())
    }

    fn wake_one(&mut self, least: Interest, wakers: &mut Wakers) {
        let lists = self.by_interest[least as usize..].iter_mut();
        let longest = lists.filter_map(|list| Some((list.first()?.0, list))).min_by_key(|l| l.0);
        wakers.extend(longest.and_then(|(ticket, list)| list.remove(ticket)));
    }

    fn show_filters(&mut self, seq: u64, wakers: &mut Wakers) {
        for filter in self.filters.values_mut() {
            filter.cursor = filter.cursor.min(seq);
            wakers.extend(filter.waker.take());
        }
    }
}

/// One message wakes one waiter, the longest waiting. A waiter that is woken leaves the list.
#[derive(Default)]
pub(super) struct Receivers {
    first: First,
    crowd: Option<Box<Crowd>>,
}

impl Receivers {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.first.waker.is_none() && self.crowd.is_none()
    }

    /// Renews the waker of `ticket`. Returns false if it has been woken, and so needs a new one.
    #[inline(never)]
    pub(super) fn renew(&mut self, ticket: u64, waker: &Waker) -> bool {
        let first = self.first.waker.as_mut().filter(|_| self.first.ticket == ticket);
        let mut lists = self.crowd.iter_mut().flat_map(|crowd| &mut crowd.by_interest);
        let known = first.or_else(|| lists.find_map(|list| list.get_mut(ticket)));
        known.map(|known| known.clone_from(waker)).is_some()
    }

    #[inline(always)]
    pub(super) fn join(&mut self, ticket: u64, interest: Interest, waker: &Waker) {
        if self.first.waker.is_none() && self.crowd.as_deref().is_none_or(Crowd::only_filters) {
            overwrite(&mut self.first, First { waker: Some(waker.clone()), ticket, interest });
        } else {
            self.join_crowd(ticket, interest, waker);
        }
    }

    #[inline(never)]
    fn join_crowd(&mut self, ticket: u64, interest: Interest, waker: &Waker) {
        let list = &mut self.crowd.get_or_insert_default().by_interest[interest as usize];
        list.push(ticket, waker.clone());
    }

    /// Returns false if `ticket` had been woken.
    #[inline]
    pub(super) fn leave(&mut self, ticket: u64) -> bool {
        self.first.waker.take_if(|_| self.first.ticket == ticket).is_some()
            || self.crowd.as_mut().is_some_and(|crowd| crowd.leave(ticket))
    }

    /// The same for a filter.
    #[inline(never)]
    pub(super) fn leave_filter(&mut self, ticket: u64) -> bool {
        self.filters().remove(ticket).is_none_or(|filter| filter.waker.is_some())
    }

    /// Wakes the only waiter. Returns false, and does nothing, if there may be others.
    #[inline(always)]
    pub(super) fn wake_sole(&mut self, wakers: &mut Wakers) -> bool {
        wakers.extend(self.first.waker.take_if(|_| self.crowd.is_none()));
        self.crowd.is_none()
    }

    /// Wakes the first waiter whose interest is `least` or wider.
    #[inline]
    pub(super) fn wake_one(&mut self, least: Interest, wakers: &mut Wakers) {
        if let Some(waker) = self.first.waker.take_if(|_| self.first.interest as u8 >= least as u8)
        {
            wakers.push(waker);
        } else if let Some(crowd) = &mut self.crowd {
            crowd.wake_one(least, wakers);
        }
    }

    pub(super) fn wake_all(&mut self, wakers: &mut Wakers) {
        wakers.extend(self.first.waker.take());
        for list in self.crowd.iter_mut().flat_map(|crowd| &mut crowd.by_interest) {
            list.drain(|waker| wakers.push(waker));
        }
        self.show_filters(u64::MAX, wakers);
    }

    /// Has every filter look at the cell numbered `seq`.
    #[inline]
    pub(super) fn show_filters(&mut self, seq: u64, wakers: &mut Wakers) {
        if let Some(crowd) = &mut self.crowd {
            crowd.show_filters(seq, wakers);
        }
    }

    pub(super) fn filters(&mut self) -> &mut SeqMap<Filter> {
        &mut self.crowd.get_or_insert_default().filters
    }
}
