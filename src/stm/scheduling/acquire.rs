//! Waiting for a variable until an access is allowed: spinning, queueing, and waking the next.

use std::task::{Context, Poll, ready};

use super::queue::Waiter;
use super::spin::Spin;
use crate::stm::contention::Contention;
use crate::stm::request::{Answer, Base, Conflict, Request};
use crate::stm::state::State;
use crate::stm::value::Data;
use crate::stm::var::{Editing, Var};
use crate::txn::{
    AbortCause, AccessMode, Contended, Deferred, HolderEvent, Phase, RerunCause, Ticket, TxnLog,
};
use crate::util::sync::Arc;
use crate::util::wakers::Wakers;

impl<T: Data> Var<T> {
    /// Ready with the variable locked, once the transaction of `log` may use it. `deferred` must be
    /// fresh.
    #[inline]
    pub(in crate::stm) fn poll_acquire<'a>(
        self: &'a Arc<Self>,
        request: Request,
        ticket: &mut Ticket,
        log: &mut TxnLog,
        deferred: &mut Deferred,
        cx: &mut Context<'_>,
    ) -> Poll<(Editing<'a, T>, Base)> {
        let mut spin = Spin::default();
        while !log.is_aborted() {
            let mut state = self.edit_for_access();
            if !deferred.holds_graph() {
                let writer = state.versions.last().map(|version| &version.owner);
                let writer = writer.filter(|writer| writer.id() != log.txn.id());
                if let Some(writer) = writer.filter(|txn| spin.is_worthwhile(log, txn)).cloned() {
                    drop(state);
                    spin.wait(log, &writer, self);
                    continue;
                }
                if !self.is_chained() && writer.is_some_and(|txn| Spin::is_deadlocked(log, txn)) {
                    let cause = AbortCause::new(RerunCause::Conflict, state.subject());
                    drop(state);
                    deferred.abort(&log.txn, &cause);
                    break;
                }
                if self.needs_graph(&state, &log.txn) {
                    let ended = writer.filter(|txn| txn.phase() == Phase::Ended).cloned();
                    drop(state);
                    if ended.is_some_and(|ended| self.abort_later_dependent(&ended, log, deferred))
                    {
                        *deferred = Deferred::new();
                    }
                    deferred.graph();
                    continue;
                }
            }
            match self.decide(&mut state, log, request, deferred) {
                Answer::Go(base) => {
                    self.enter(&mut state, request, base, ticket, log, &mut deferred.wakers);
                    return Poll::Ready((state, base));
                }
                Answer::Conflict(Conflict::Wait(holder, reason)) => {
                    let waiter = Waiter {
                        txn: log.txn.clone(),
                        mode: request.mode(),
                        is_passed: log
                            .txn
                            .known_age()
                            .is_some_and(|own| holder.known_age() > Some(own)),
                        follows: self.follows_strangers(log),
                        may_link: log.may_link(),
                        is_overdue: self.is_chained() && ticket.waiting.is_overdue(log),
                        awaits_prepared_readers: holder.is_prepared() && state.versions.is_empty(),
                    };
                    state.enqueue(waiter, ticket, log, &mut deferred.wakers, cx);
                    drop(state);
                    // From now on the holder reports its changes, and searches when it parks.
                    holder.contest_and_get_state();
                    ticket.waiting.note(log, reason, || self.clone());
                    ticket.waiting.note_holder(log, &holder, holder.patience());
                    break;
                }
                Answer::Conflict(Conflict::Abort(holder, why)) => {
                    let mut cause = AbortCause::new(why, state.subject());
                    cause.demotes = self.demotes(&holder, why, log);
                    drop(state);
                    deferred.abort(&holder, &cause);
                    *deferred = Deferred::new();
                }
                Answer::Replay(version_id) => {
                    drop(state);
                    *deferred = Deferred::new();
                    ready!(self.poll_refresh(version_id, cx));
                }
                Answer::AwaitValue => {
                    state.contention().await_value(cx.waker());
                    break;
                }
            }
        }
        Poll::Pending
    }

    /// Leaves the queue, and takes any reservation that goes with the access.
    fn enter(
        self: &Arc<Self>,
        state: &mut State<T>,
        request: Request,
        base: Base,
        ticket: &mut Ticket,
        log: &mut TxnLog,
        wakers: &mut Wakers,
    ) {
        let becomes_writer = match base {
            _ if request == Request::Read => false,
            Base::Own(_) => false,
            Base::Committed => !state.is_unmet(request),
            Base::Follow => true,
        };
        let reserves = self.reserves(log, request) && !matches!(base, Base::Own(_));
        let number = ticket.number.take();
        ticket.waiting.end(log);
        if !reserves && state.contention.is_none() {
            return;
        }
        let Contention { queue, reservations, .. } = state.contention();
        if let Some(number) = number {
            queue.leave(number);
            queue.wake_block(&log.txn, wakers);
        }
        if reserves && reservations.insert(&log.txn) {
            log.note_reservation(self.clone());
        }
        if becomes_writer {
            queue.note_taken(log.txn.known_age().unwrap_or(u64::MAX));
        }
        if !queue.is_empty() {
            if becomes_writer || reserves {
                log.txn.mark_contested();
            }
            if number.is_some() && (!becomes_writer || self.is_chained()) {
                state.wake_next(wakers);
            }
        }
    }

    /// For an access that is dropped while queued. Passes on whatever it was woken for.
    pub(in crate::stm) fn leave_queue(&self, number: u64) {
        let mut deferred = Deferred::new();
        let mut state = self.edit();
        let left = state.contention().queue.leave(number);
        state.wake_next(&mut deferred.wakers);
        // The waiter may have been woken to use the value of a partner that has ended.
        let writer = state.holder(true).filter(|_| left.is_some_and(|left| left.may_link)).cloned();
        drop(state);
        if let Some(writer) = writer.filter(|writer| writer.phase() == Phase::Ended) {
            self.notify_waiters(HolderEvent::WriterEnded, &writer, &mut deferred);
        }
    }
}

impl<T: Data> State<T> {
    #[cold]
    fn enqueue(
        &mut self,
        waiter: Waiter,
        ticket: &mut Ticket,
        log: &TxnLog,
        wakers: &mut Wakers,
        cx: &mut Context<'_>,
    ) {
        let Contention { queue, reservations, .. } = self.contention();
        queue.wait(ticket, waiter, log, cx.waker());
        // If a closed queue is what stops the access, its first waiter must be on the way.
        let waits_for_reserver = |first: &Waiter| {
            first.mode == AccessMode::Write
                && reservations.older_than(first.txn.age()).next().is_some()
        };
        if queue.ahead_of(log.txn.age()).is_some_and(|first| !waits_for_reserver(first)) {
            self.wake_next(wakers);
        }
    }

    /// Wakes the first waiter, unless a writer is in its way. If a reservation turns out to bind the
    /// waiter, it parks again, and searches for cycles through those behind it.
    #[inline]
    pub(in crate::stm) fn wake_next(&mut self, wakers: &mut Wakers) {
        if self.contention.as_ref().is_some_and(|contention| !contention.queue.is_empty()) {
            self.wake_first(wakers);
        }
    }

    fn wake_first(&mut self, wakers: &mut Wakers) {
        let is_free = self.is_free();
        let Contention { queue, reservations, .. } = self.contention();
        queue.set_aborted_aside(wakers);
        if let Some((number, first)) = queue.first().filter(|(_, first)| first.follows || is_free) {
            if !reservations.is_empty() {
                first.txn.mark_contested();
            }
            queue.wake(number, wakers);
        }
    }
}
