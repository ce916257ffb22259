//! The tasks that wait for a mailbox's messages.

use std::task::Waker;

use crate::seq_map::SeqMap;
use crate::txn::Wakers;

/// Which cells a receiver can take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Interest {
    /// Stable ones.
    Outside,
    /// Stable ones, and asks.
    Server,
    /// All.
    Block,
}

struct Waiter {
    ticket: u64,
    interest: Interest,
    waker: Waker,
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
    /// The usual only waiter, which costs no allocation.
    first: Option<Waiter>,
    crowd: Option<Box<Crowd>>,
}

impl Receivers {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.first.is_none() && self.crowd.is_none()
    }

    /// Renews the waker of `ticket`. Returns false if it has been woken, and so needs a new one.
    #[inline]
    pub(super) fn renew(&mut self, ticket: u64, waker: &Waker) -> bool {
        let first = self.first.as_mut().filter(|first| first.ticket == ticket);
        let mut lists = self.crowd.iter_mut().flat_map(|crowd| &mut crowd.by_interest);
        let known = first.map(|first| &mut first.waker);
        let known = known.or_else(|| lists.find_map(|list| list.get_mut(ticket)));
        known.map(|known| known.clone_from(waker)).is_some()
    }

    #[inline]
    pub(super) fn join(&mut self, ticket: u64, interest: Interest, waker: &Waker) {
        let waker = waker.clone();
        let is_alone = |crowd: &Crowd| crowd.by_interest.iter().all(SeqMap::is_empty);
        if self.first.is_none() && self.crowd.as_deref().is_none_or(is_alone) {
            self.first = Some(Waiter { ticket, interest, waker });
        } else {
            self.crowd.get_or_insert_default().by_interest[interest as usize].insert(ticket, waker);
        }
    }

    /// Returns false if `ticket` had been woken.
    #[inline]
    pub(super) fn leave(&mut self, ticket: u64) -> bool {
        self.first.take_if(|first| first.ticket == ticket).is_some()
            || self.crowd.as_mut().is_some_and(|crowd| crowd.leave(ticket))
    }

    /// Wakes the first waiter whose interest is `least` or wider.
    #[inline]
    pub(super) fn wake_one(&mut self, least: Interest, wakers: &mut Wakers) {
        if let Some(first) = self.first.take_if(|first| first.interest as u8 >= least as u8) {
            wakers.push(first.waker);
        } else if let Some(crowd) = &mut self.crowd {
            crowd.wake_one(least, wakers);
        }
    }

    pub(super) fn wake_all(&mut self, wakers: &mut Wakers) {
        wakers.extend(self.first.take().map(|first| first.waker));
        for list in self.crowd.iter_mut().flat_map(|crowd| &mut crowd.by_interest) {
            wakers.extend(list.drain());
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
