//! Everyone who waits for a variable, watches it or claims it. Most variables have no crowd.

use std::task::Waker;

use slab::Slab;

use super::conflict_graph::ManualReader;
use crate::seq_map::SeqMap;
use crate::sync::Arc;
use crate::txn::notifiable::Rank;
use crate::txn::{Txn, Wakers};

/// How many quick writers may pass the first in line. Strict turns would put every block on a hot
/// variable to sleep; none at all would starve the sleepers.
const MOST_PASSES: u32 = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Line {
    /// Behind a writer, first come first served.
    Writer,
    /// Behind an older block's claim.
    Claim,
}

#[derive(Clone, Copy)]
pub(super) struct Ticket {
    line: Line,
    number: u64,
}

struct Waiter {
    txn: Arc<Txn>,
    /// Absent once woken. The waiter keeps its place until it leaves.
    waker: Option<Waker>,
    is_overdue: bool,
}

pub(super) struct Watcher {
    pub(super) txn: Arc<Txn>,
    pub(super) seen: Rank,
}

#[derive(Default)]
pub(super) struct Crowd {
    lines: [SeqMap<Waiter>; 2],
    next_ticket: u64,
    passes: u32,
    /// Those who wait the moment it takes another thread to run a closure.
    onlookers: Vec<Waker>,
    pub(super) watchers: Slab<Watcher>,
    pub(super) manual_readers: Slab<Arc<ManualReader>>,
    pub(super) claims: Vec<Arc<Txn>>,
}

impl Crowd {
    pub(super) fn is_empty(&self) -> bool {
        !self.has_waiters()
            && self.onlookers.is_empty()
            && self.watchers.is_empty()
            && self.manual_readers.is_empty()
            && self.claims.is_empty()
    }

    pub(super) fn has_waiters(&self) -> bool {
        self.lines.iter().any(|line| !line.is_empty())
    }

    fn first_in_line(&self) -> Option<(u64, &Waiter)> {
        let mut line = self.lines[Line::Writer as usize].pushed();
        line.find(|(_, waiter)| !waiter.txn.is_aborted())
    }

    /// The waiter that `txn` may not pass any more, if there is one.
    pub(super) fn reserved_against(&self, txn: &Txn) -> Option<&Arc<Txn>> {
        let (_, first) = self.first_in_line().filter(|_| self.passes >= MOST_PASSES)?;
        (first.txn.id() != txn.id()).then_some(&first.txn)
    }

    /// Whether the first in line has waited so long that nobody may pass it for any reason.
    pub(super) fn is_overdue(&self) -> bool {
        self.first_in_line().is_some_and(|(_, first)| first.is_overdue)
    }

    /// Notes that `txn` has taken the variable for writing.
    pub(super) fn taken_by(&mut self, txn: &Txn, waited: bool) {
        let queued = !self.lines[Line::Writer as usize].is_empty();
        self.passes = if queued && !waited { self.passes.saturating_add(1) } else { 0 };
        if self.has_waiters() {
            txn.contest();
        }
    }

    /// Joins `line`, or keeps the place that `ticket` has in it.
    pub(super) fn join(
        &mut self,
        ticket: &mut Option<Ticket>,
        line: Line,
        txn: &Arc<Txn>,
        is_overdue: bool,
        waker: &Waker,
    ) {
        let waiters = &mut self.lines[line as usize];
        let (txn, waker) = (txn.clone(), Some(waker.clone()));
        match ticket.and_then(|ticket| waiters.get_mut(ticket.number)) {
            Some(waiter) => *waiter = Waiter { txn, waker, is_overdue },
            None => {
                let number = self.next_ticket;
                self.next_ticket += 1;
                waiters.push(number, Waiter { txn, waker, is_overdue });
                *ticket = Some(Ticket { line, number });
            }
        }
    }

    /// Gives up `ticket` unless it is for `keep`. If the variable is `free`, the next one is woken.
    pub(super) fn leave(
        &mut self,
        ticket: &mut Option<Ticket>,
        keep: Option<Line>,
        free: bool,
        wakers: &mut Wakers,
    ) {
        if let Some(ticket) = ticket.take_if(|ticket| Some(ticket.line) != keep) {
            self.lines[ticket.line as usize].remove(ticket.number);
            if free {
                self.wake_first(wakers);
            }
        }
    }

    fn wake_first(&mut self, wakers: &mut Wakers) {
        let first = self.first_in_line().map(|(number, _)| number);
        let first = first.and_then(|number| self.lines[Line::Writer as usize].get_mut(number));
        wakers.extend(first.and_then(|waiter| waiter.waker.take()));
    }

    pub(super) fn released(&mut self, slow: bool, free: bool, wakers: &mut Wakers) {
        if slow && !self.lines[Line::Writer as usize].is_empty() {
            self.passes = MOST_PASSES;
        }
        if free {
            self.wake_first(wakers);
        }
        self.wake_onlookers(wakers);
    }

    pub(super) fn wake_line(&mut self, line: Line, whom: fn(&Txn) -> bool, wakers: &mut Wakers) {
        let waiters = self.lines[line as usize].values_mut().filter(|waiter| whom(&waiter.txn));
        wakers.extend(waiters.filter_map(|waiter| waiter.waker.take()));
    }

    pub(super) fn look_on(&mut self, waker: &Waker) {
        if !self.onlookers.iter().rev().take(8).any(|known| known.will_wake(waker)) {
            self.onlookers.push(waker.clone());
        }
    }

    pub(super) fn wake_onlookers(&mut self, wakers: &mut Wakers) {
        wakers.append(&mut self.onlookers);
    }
}
