//! Waiting in line for a variable until the rules admit an access.

use std::task::{Context, Poll, ready};

use super::admission::{Admission, Base, Request};
use super::contention::Contention;
use super::queue::Waiter;
use super::reservations::Mode;
use super::state::State;
use super::value::Data;
use super::var::{Editing, Var};
use crate::txn::{
    AbortCause, Deferred, HolderEvent, Phase, RerunCause, Spin, Ticket, Txn, TxnLog, Use,
};
use crate::util::sync::Arc;
use crate::util::wakers::Wakers;

impl<T: Data> Var<T> {
    /// Ready with the variable locked, once the transaction of `log` may use it. `deferred` must be fresh.
    #[inline]
    pub(super) fn poll_admit<'a>(
        self: &'a Arc<Self>,
        request: Request,
        place: &mut Ticket,
        log: &mut TxnLog,
        deferred: &mut Deferred,
        cx: &mut Context<'_>,
    ) -> Poll<(Editing<'a, T>, Base)> {
        let mut spin = Spin::default();
        while !log.is_aborted() {
            let mut state = self.edit_for_access();
            let writer = state.versions.last().map(|version| &version.owner);
            let writer = writer.filter(|writer| writer.id() != log.txn.id());
            if !deferred.holds_graph() {
                let reserver = || state.contention.as_ref()?.reservations.exclusive_holder();
                let holder = writer.or_else(reserver).filter(|holder| holder.id() != log.txn.id());
                if let Some(holder) =
                    holder.filter(|holder| spin.is_worthwhile(log, holder)).cloned()
                {
                    drop(state);
                    spin.wait(log, &holder, &**self);
                    continue;
                }
                if !self.is_chained() && holder.is_some_and(|holder| log.steps_aside_for(holder)) {
                    let cause = AbortCause::new(RerunCause::Conflict, state.subject());
                    drop(state);
                    deferred.abort(&log.txn, &cause);
                    break;
                }
                if self.needs_graph(&state, &log.txn) {
                    drop(state);
                    deferred.graph();
                    continue;
                }
            }
            let is_wanted =
                writer.is_some() || state.contention.as_ref().is_some_and(|c| c.concerns_writers());
            state.readers_queue |= is_wanted && self.rewrites(request, log);
            if request.intent() == Use::Read
                && place.waiting.has_outwaited(log)
                && let Some(contention) = &mut state.contention
            {
                // Or blocks that wait for partners could take turns at keeping it out.
                contention.reservations.share_if(|holder| holder.contest().listens());
            }
            match self.admit(&mut state, log, request, deferred) {
                Admission::Go(base) => {
                    self.enter(&mut state, request, base, place, log, &mut deferred.wakers);
                    return Poll::Ready((state, base));
                }
                Admission::Wait(holder, need) => {
                    let waiter = Waiter {
                        txn: log.txn.clone(),
                        intent: request.intent(),
                        follows: self.lets_follow(log),
                        may_link: log.may_link(),
                        is_overdue: self.is_chained() && place.waiting.is_overdue(log),
                        awaits_readers: holder.is_prepared() && state.versions.is_empty(),
                    };
                    self.queue_up(&mut state, waiter, place, log, &mut deferred.wakers, cx);
                    drop(state);
                    log.flags.is_behind_slow = holder.contest().is_slow();
                    place.waiting.note(log, need, || self.clone());
                    place.waiting.blame(log, &holder, holder.patience());
                    break;
                }
                Admission::Evict(holder, why) => {
                    let cause = AbortCause::new(why, state.subject());
                    drop(state);
                    deferred.abort(&holder, &cause);
                    *deferred = Deferred::new();
                }
                Admission::Replay(rank) => {
                    drop(state);
                    *deferred = Deferred::new();
                    ready!(self.poll_refresh(rank, cx));
                }
                Admission::LookOn => {
                    state.contention().look_on(cx.waker());
                    break;
                }
            }
        }
        Poll::Pending
    }

    /// Whether a block is writing what it has just read, which no other reader would survive.
    fn rewrites(&self, request: Request, log: &TxnLog) -> bool {
        matches!(request, Request::Set | Request::Update)
            && !self.is_chained()
            && log.has_recently_read(self.id())
    }

    /// Leaves the line, and takes any reservation that goes with the access.
    fn enter(
        self: &Arc<Self>,
        state: &mut State<T>,
        request: Request,
        base: Base,
        place: &mut Ticket,
        log: &mut TxnLog,
        wakers: &mut Wakers,
    ) {
        let takes = match base {
            Base::Own(_) => false,
            Base::Committed => !state.is_unmet(request),
            Base::Follow => true,
        };
        let mode = self.reservation(state, log, request).filter(|_| !matches!(base, Base::Own(_)));
        let (rank, number) = (self.rank(), place.number.take());
        place.waiting.end(log);
        if mode.is_none() && state.contention.is_none() {
            return;
        }
        let contention = state.contention();
        if let Some(number) = number {
            contention.queue.leave(number);
            contention.queue.wake_block(&log.txn, wakers);
        }
        let age = log.txn.known_age().unwrap_or(u64::MAX);
        if !contention.reservations.is_empty() && !matches!(request, Request::Reserve(_)) {
            log.flags.uses_reservations |= contention.reservations.mode_of(age).is_some();
        }
        if mode.is_some_and(|mode| contention.reservations.insert(&log.txn, mode, rank)) {
            log.note_reservation(self.clone());
        }
        let excludes = takes && request.intent() == Use::Write || mode == Some(Mode::Exclusive);
        if excludes {
            contention.queue.note_taken(age);
        }
        if !contention.queue.is_empty() {
            if excludes || mode.is_some() {
                log.txn.mark_contested();
            }
            if number.is_some() && (!excludes || self.is_chained()) {
                self.wake_next(state, wakers);
            }
        }
    }

    #[cold]
    fn queue_up(
        &self,
        state: &mut State<T>,
        waiter: Waiter,
        place: &mut Ticket,
        log: &TxnLog,
        wakers: &mut Wakers,
        cx: &mut Context<'_>,
    ) {
        let queue = &mut state.contention().queue;
        queue.wait(place, waiter, log, cx.waker());
        let Contention { queue, reservations, .. } = state.contention();
        let is_bound = |first: &Waiter| reservations.may_bind(first.txn.age(), first.intent);
        if queue.ahead_of(log.txn.age()).is_some_and(|first| !is_bound(first)) {
            self.wake_next(state, wakers);
        }
    }

    /// Wakes the first in line unless another has the variable to itself, and readers with it.
    ///
    /// If a shared reservation still binds it, it searches for cycles through those behind it.
    #[inline]
    pub(super) fn wake_next(&self, state: &mut State<T>, wakers: &mut Wakers) {
        if state.contention.as_ref().is_some_and(|contention| !contention.queue.is_empty()) {
            self.wake_first(state, wakers);
        }
    }

    fn wake_first(&self, state: &mut State<T>, wakers: &mut Wakers) {
        let Some(Contention { queue, reservations, .. }) = state.contention.as_deref_mut() else {
            return;
        };
        queue.set_aborted_aside(wakers);
        let is_free = state.versions.last().is_none_or(|last| last.owner.is_prepared());
        let Some((number, first)) = queue.first().filter(|(_, first)| first.follows || is_free)
        else {
            return;
        };
        let reads = first.intent == Use::Read && !state.readers_queue;
        // For a partner, or on a chain, a reservation may not bind, which the waiter has to find out.
        let may_pass = self.is_chained() || first.may_link;
        if !reservations.is_empty() {
            first.txn.mark_contested();
        }
        if let Some(holder) = reservations.exclusive_holder() {
            queue.wake_block(holder, wakers);
            if !may_pass {
                return;
            }
        }
        if reads {
            queue.wake_readers_from(number, wakers);
        } else {
            queue.wake(number, wakers);
        }
    }

    pub(super) fn give_up_place(&self, number: u64) {
        let mut deferred = Deferred::new();
        let mut state = self.edit();
        let left = state.contention().queue.leave(number);
        self.wake_next(&mut state, &mut deferred.wakers);
        // It may have been woken to use the value of a partner that has ended.
        let writer = state.holder(true).filter(|_| left.is_some_and(|left| left.may_link)).cloned();
        drop(state);
        if let Some(writer) = writer.filter(|writer| writer.phase() == Phase::Ended) {
            self.tell_line(HolderEvent::WriterEnded, &writer, &mut deferred);
        }
    }

    pub(super) fn tell_line(&self, change: HolderEvent, holder: &Txn, deferred: &mut Deferred) {
        if change == HolderEvent::WriterPrepared {
            let mut state = self.edit();
            self.wake_next(&mut state, &mut deferred.wakers);
            return self.call_sleeper(state, deferred);
        }
        let mut wakers = Wakers::default();
        let graph = (change == HolderEvent::WriterEnded).then(|| &*deferred.graph());
        let mut state = self.lock();
        let Some(contention) = &mut state.contention else {
            return;
        };
        let (queue, is_chained) = (&mut contention.queue, self.is_chained());
        if change == HolderEvent::ReserverMeets {
            contention.reservations.share_if(|reserver| reserver.id() == holder.id());
        }
        match (change, graph) {
            (HolderEvent::WriterYields, _) if is_chained => queue.wake_if(&mut wakers, |_| true),
            (HolderEvent::WriterYields, _) => {
                _ = queue.first().map(|(n, _)| n).map(|n| queue.wake(n, &mut wakers))
            }
            (HolderEvent::WriterEnded | HolderEvent::WriterListens, _) if is_chained => {
                queue.wake_if(&mut wakers, |waiter| waiter.follows || waiter.may_link);
            }
            (HolderEvent::WriterEnded, Some(graph)) => match graph.few_partners(holder) {
                Some(partners) => {
                    partners.for_each(|partner| queue.wake_block(partner, &mut wakers))
                }
                None => queue.wake_linked(&mut wakers, |txn| graph.are_linked(txn, holder)),
            },
            (
                HolderEvent::WriterEnded | HolderEvent::WriterListens | HolderEvent::WriterPrepared,
                _,
            ) => {}
            (HolderEvent::ReserverPauses | HolderEvent::ReserverMeets, _)
                if contention.reservations.mode_of(holder.age()) == Some(Mode::Shared) =>
            {
                queue.wake_if(&mut wakers, |waiter| {
                    is_chained || waiter.may_link || waiter.intent == Use::Read
                });
            }
            (HolderEvent::ReserverPauses | HolderEvent::ReserverMeets, _) => {
                queue.wake_linked(&mut wakers, |txn| txn.is_entangled() && holder.is_entangled());
            }
        }
        drop(state);
        deferred.wakers.absorb(wakers);
    }
}
