//! One read or write of a variable by a transaction: waiting until it is admitted.

use std::task::{Context, Poll, ready};

use super::admission::{Admission, Request};
use super::chain::Change;
use super::crowd::{Line, Ticket};
use super::value::{Data, Value};
use super::var::Var;
use crate::sync::Arc;
use crate::txn::notifiable::{Rank, Variable};
use crate::txn::wait::{Need, Waiting};
use crate::txn::{
    Attempt, Cause, Effects, Kind, Log, Patience, RerunCause, Spin, Spun, TurnWait, Txn, Verdict,
    Wakers, context,
};

pub(super) enum Intent<T> {
    Read,
    Set(Value<T>),
    Update,
    /// Only on a chained variable.
    Apply(Change<T>),
}

pub(super) enum Grant<T> {
    Value(Value<T>),
    Written,
    /// The version at this rank lacks its value until the caller has changed it and stored it.
    Lease(Rank, Value<T>, Option<Change<T>>),
    /// A replayable version is in place, and has yet to be computed.
    Appended(Rank),
}

/// What only an access that has to wait needs.
#[derive(Default)]
pub(super) struct Stay {
    pub(super) ticket: Option<Ticket>,
    pub(super) waiting: Waiting,
    patience: Patience,
    turn: TurnWait,
    /// For a call outside any block: its own transaction.
    pub(super) lone: Attempt,
}

/// Dropping it gives up its place in line.
pub(super) struct Access<'a, T: Data> {
    pub(super) var: &'a Arc<Var<T>>,
    pub(super) intent: Intent<T>,
    pub(super) stay: Option<Box<Stay>>,
}

impl<'a, T: Data> Access<'a, T> {
    #[inline]
    pub(super) fn new(var: &'a Arc<Var<T>>, intent: Intent<T>) -> Self {
        let stay = None;
        Self { var, intent, stay }
    }

    /// Outside a block, also returns the transaction that the caller must end.
    #[inline(never)]
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<(Grant<T>, Option<Attempt>)> {
        match context::with(|log| log.map(|log| self.poll_in(log, cx))) {
            Some(polled) => polled.map(|grant| (grant, None)),
            None => self.poll_lone(cx),
        }
    }

    #[inline]
    pub(super) fn writes(&self) -> bool {
        !matches!(self.intent, Intent::Read)
    }

    pub(super) fn request(&self, evicted: bool) -> Request {
        Request {
            writes: self.writes(),
            replayable: matches!(self.intent, Intent::Apply(_)),
            evicted,
        }
    }

    pub(super) fn poll_in(&mut self, log: &mut Log, cx: &mut Context<'_>) -> Poll<Grant<T>> {
        ready!(log.poll_proceed(cx));
        let var = self.var;
        let mut spin = Spin::default();
        while self.stay.is_none() && !log.needs_turn() {
            let mut fx = Effects::new();
            let state = var.edit();
            if let Some(base) = state.uncontested(log, self.writes()) {
                return self.perform(state, base, log, &mut fx);
            }
            let holder = state.versions.last().map(|version| &version.owner);
            let is_brief = |holder: &&Arc<Txn>| holder.is_out() && holder.id() != log.txn.id();
            let Some(holder) = holder.filter(is_brief).cloned() else {
                break;
            };
            drop(state);
            match spin.wait(&log.txn, &holder, || !var.has_versions()) {
                Spun::Freed => {}
                Spun::Crossed if !var.is_chained() => {
                    log.abort(&Cause::crossed(Variable::subject(&**var)));
                    return Poll::Pending;
                }
                Spun::Crossed | Spun::TooLong => break,
            }
        }
        self.poll_contested(log, cx)
    }

    #[cold]
    fn poll_contested(&mut self, log: &mut Log, cx: &mut Context<'_>) -> Poll<Grant<T>> {
        let var = self.var;
        if log.career.takes_turns {
            let turn = &mut self.stay.get_or_insert_default().turn;
            ready!(turn.poll(log, || Variable::subject(&**var), cx));
        }
        let mut evict = None;
        loop {
            // Evicting and taking under one lock keeps the evicted from slipping back in.
            let mut fx = Effects::new();
            fx.graph();
            let mut evicted = false;
            let (mut state, admission) = loop {
                if let Some((txn, why)) = evict.take() {
                    evicted |= fx.abort(&txn, &Cause::new(why, Variable::subject(&**var)));
                }
                if log.is_aborted() {
                    return Poll::Pending;
                }
                let mut state = var.edit();
                match var.admit(&mut state, log, self.request(evicted), &mut fx) {
                    Admission::Evict(txn, why) => evict = Some((txn, why)),
                    admission => break (state, admission),
                }
            };
            let (holder, line) = match admission {
                Admission::Go(base) => return self.perform(state, base, log, &mut fx),
                Admission::Wait(holder, line) => (holder, line),
                Admission::Replay(rank) => {
                    drop((state, fx));
                    ready!(var.poll_refresh(rank, cx));
                    continue;
                }
                Admission::LookOn | Admission::Evict(..) => {
                    state.crowd().look_on(cx.waker());
                    return Poll::Pending;
                }
            };
            let stay = self.stay.get_or_insert_default();
            let free = var.is_chained() || state.versions.is_empty();
            let crowd = state.crowd();
            crowd.leave(&mut stay.ticket, Some(line), free, &mut fx.wakers);
            crowd.join(&mut stay.ticket, line, &log.txn, stay.patience.is_overdue(), cx.waker());
            drop((state, fx));

            let need = if line == Line::Claim { Need::Claim } else { Need::Variable };
            stay.waiting.note(log, need, || var.clone());
            let career = (log.kind == Kind::Block).then_some(&log.career);
            match stay.patience.poll(&holder, career, cx) {
                Verdict::Wait => return Poll::Pending,
                Verdict::Evict if line == Line::Claim => var.evict_claimants(&log.txn),
                Verdict::Evict => evict = Some((holder, RerunCause::Patience)),
                Verdict::Stalled => {
                    let error = log.career.stalled_on(&Variable::subject(&**var));
                    log.abort(&Cause::fatal(error));
                    return Poll::Pending;
                }
            }
        }
    }
}

impl<T: Data> Drop for Access<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.stay.is_some() {
            self.leave_line();
        }
    }
}

impl<T: Data> Access<'_, T> {
    pub(super) fn leave_line(&mut self) {
        if let Some(stay) = self.stay.as_mut().filter(|stay| stay.ticket.is_some()) {
            let mut wakers = Wakers::default();
            let mut state = self.var.edit();
            let free = self.var.is_chained() || state.versions.is_empty();
            state.crowd().leave(&mut stay.ticket, None, free, &mut wakers);
        }
    }
}
