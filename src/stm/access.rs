//! One read or write of a variable by a transaction: getting admitted, then doing it.

use std::task::{Context, Poll, ready};

use super::admission::{Admission, Base, Request};
use super::chain::{Change, Replay, Serial};
use super::crowd::{Line, Ticket};
use super::state::{State, Version};
use super::value::{Data, Value};
use super::var::{Editing, Var};
use crate::sync::{Arc, LOOM};
use crate::txn::notifiable::{Rank, Variable};
use crate::txn::wait::{Need, Waiting};
use crate::txn::{
    Attempt, Cause, Dependency, Effects, Kind, Log, Patience, Phase, Read, RerunCause, TurnWait,
    Verdict, Wakers, confirm_source, context, time,
};

/// How long to spin for a writer that is running on another thread, before going to sleep.
const SPINS: u32 = if LOOM { 0 } else { 64 };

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
    Appended(Rank, Serial),
}

/// What only an access that has to wait needs.
#[derive(Default)]
pub(super) struct Stay {
    ticket: Option<Ticket>,
    waiting: Waiting,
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
        let mut spins = SPINS;
        while self.stay.is_none() && !log.needs_turn() {
            let mut fx = Effects::new();
            let state = var.edit();
            if let Some(base) = state.uncontested(&log.txn, self.writes()) {
                return self.perform(state, base, log, &mut fx);
            }
            let is_brief = state.versions.back().is_some_and(|v| v.owner.is_fresh());
            drop(state);
            if !is_brief || spins == 0 {
                break;
            }
            while spins > 0 {
                spins -= 1;
                std::hint::spin_loop();
                if !var.has_versions() {
                    break;
                }
            }
        }
        self.poll_contested(log, cx)
    }

    #[cold]
    fn poll_contested(&mut self, log: &mut Log, cx: &mut Context<'_>) -> Poll<Grant<T>> {
        let var = self.var;
        if log.needs_turn() {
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
                    ready!(var.poll_refresh(rank, None, cx));
                    continue;
                }
                Admission::LookOn | Admission::Evict(..) => {
                    state.crowd().look_on(cx.waker());
                    return Poll::Pending;
                }
            };
            let stay = self.stay.get_or_insert_default();
            let free = var.chained || state.versions.is_empty();
            let crowd = state.crowd();
            crowd.leave(&mut stay.ticket, Some(line), free, &mut fx.wakers);
            crowd.join(&mut stay.ticket, line, &log.txn, cx.waker());
            drop((state, fx));

            let need = if line == Line::Claim { Need::Claim } else { Need::Variable };
            stay.waiting.note(log, need, || var.clone());
            let career = (log.kind == Kind::Block).then_some(&log.career);
            match stay.patience.poll(&holder, career, cx) {
                Verdict::Wait => return Poll::Pending,
                Verdict::Evict => evict = Some((holder, RerunCause::Patience)),
                Verdict::Stalled => {
                    let error = log.career.stalled_on(&Variable::subject(&**var));
                    log.abort(&Cause::fatal(error));
                    return Poll::Pending;
                }
            }
        }
    }

    /// Does the access. Needs the graph's lock unless `base` came from `uncontested`.
    pub(super) fn perform(
        &mut self,
        mut state: Editing<'_, T>,
        base: Base,
        log: &mut Log,
        fx: &mut Effects,
    ) -> Poll<Grant<T>> {
        // A lone call's closure runs only once, so from here on nobody may abort it.
        if log.kind == Kind::Lone && !log.txn.try_shift(Phase::Running, Phase::Committing) {
            return Poll::Pending;
        }
        let (writes, mut waited) = (self.writes(), false);
        if let Some(stay) = &mut self.stay {
            waited = stay.ticket.is_some();
            let free = self.var.chained || !writes;
            state.crowd().leave(&mut stay.ticket, None, free, &mut fx.wakers);
            stay.waiting.end(log);
        }
        let intent = std::mem::replace(&mut self.intent, Intent::Read);
        let (mut committed_at, mut source) = (None, None);
        let grant = match base {
            Base::Own(at) => self.use_own(&mut state, at, intent, log, fx),
            Base::Committed => {
                committed_at = (!matches!(intent, Intent::Set(_))).then_some(state.time);
                self.use_committed(&mut state, intent, log)
            }
            Base::Follow => {
                let last = state.versions.back().map(|version| &version.owner);
                let is_new = |last: &&Arc<_>| !fx.graph().has_read_from(&log.txn, last);
                source = last.filter(|_| !self.var.chained).filter(is_new).cloned();
                self.follow(&mut state, intent, log, fx)
            }
        };
        if !matches!(base, Base::Own(_)) {
            if !writes && log.career.is_senior() {
                self.claim(&mut state, log);
            } else if let Some(crowd) = state.crowd.as_mut().filter(|_| writes) {
                crowd.taken_by(&log.txn, waited);
            }
        }
        drop(state);

        if let Some(time) = committed_at.filter(|&time| !log.fits(time)) {
            log.extend_snapshot(time, fx);
        }
        if let Some(source) = source {
            confirm_source(log, &source, fx);
        }
        if log.is_aborted() {
            // The value may not fit with those seen before, so the block must not get it.
            fx.discard(grant);
            return Poll::Pending;
        }
        Poll::Ready(grant)
    }

    fn claim(&self, state: &mut State<T>, log: &mut Log) {
        let claims = &mut state.crowd().claims;
        if claims.iter().all(|claimant| claimant.id() != log.txn.id()) {
            claims.push(log.txn.clone());
            log.note_claim(self.var.clone());
        }
    }

    fn note_read(&self, seen: Rank, log: &mut Log) {
        let var = self.var.clone();
        log.note_read(Read { var, seen });
    }

    fn use_committed(&self, state: &mut State<T>, intent: Intent<T>, log: &mut Log) -> Grant<T> {
        if let Intent::Read = intent {
            if log.kind == Kind::Lone {
                self.var.stamp_read(time::now());
                return Grant::Value(state.committed.clone());
            }
            return Grant::Value(self.var.read_committed(state, log));
        }
        let (rank, reads) = (state.next_rank(), !matches!(intent, Intent::Set(_)));
        let (value, grant) = intent.write(rank, || state.committed.clone());
        self.var.overwrite_committed(state, rank, value, reads, log);
        grant
    }

    fn follow(
        &self,
        state: &mut State<T>,
        intent: Intent<T>,
        log: &mut Log,
        fx: &mut Effects,
    ) -> Grant<T> {
        let last = state.versions.len() - 1;
        if let Intent::Apply(change) = intent {
            let (ahead, order) = (&state.versions[last].owner, Dependency::Order(self.var.id()));
            fx.graph().depend(&log.txn, log.scopes.current, ahead, order);
            let rank = state.next_rank();
            return self.append(state, last + 1, rank, change, log);
        }
        let seen = self.depend_on(state, last, log, fx);
        let value = state.value_at(last);
        if let Intent::Read = intent {
            self.note_read(seen, log);
            return Grant::Value(value);
        }
        let seen = (!matches!(intent, Intent::Set(_))).then_some(seen);
        let rank = state.next_rank();
        let (value, grant) = intent.write(rank, || value);
        state.versions.push_back(Version::new(log, rank, value));
        log.note_write(self.var.clone(), rank, seen);
        log.flags.follows = true;
        grant
    }

    /// Makes the transaction depend on the value of another's version, and returns its rank.
    fn depend_on(&self, state: &mut State<T>, at: usize, log: &Log, fx: &mut Effects) -> Rank {
        let subject = state.subject();
        let version = &mut state.versions[at];
        version.followed = true;
        let value = Dependency::Value(self.var.id(), version.rank, subject);
        fx.graph().depend(&log.txn, log.scopes.current, &version.owner, value);
        version.rank
    }

    fn append(
        &self,
        state: &mut State<T>,
        at: usize,
        rank: Rank,
        change: Change<T>,
        log: &mut Log,
    ) -> Grant<T> {
        let serial = Serial(state.next_rank());
        let mut version = Version::new(log, rank, None);
        version.stale = true;
        version.replay = Some(Box::new(Replay { serial, change: Some(change), overtaken: false }));
        state.versions.insert(at, version);
        log.note_write(self.var.clone(), rank, None);
        log.flags.follows = true;
        Grant::Appended(rank, serial)
    }

    fn use_own(
        &self,
        state: &mut State<T>,
        mut at: usize,
        intent: Intent<T>,
        log: &mut Log,
        fx: &mut Effects,
    ) -> Grant<T> {
        let Version { rank, scope, .. } = state.versions[at];
        let replayable = state.versions[at].replay.is_some();
        log.scopes.note_use(scope, || state.subject());
        if replayable && !matches!(intent, Intent::Apply(_)) {
            // It now sees, or fixes, what its closures made of the value beneath them.
            let beneath = state.span(rank).start.checked_sub(1);
            let committed = state.rank;
            self.note_read(beneath.map_or(committed, |at| self.depend_on(state, at, log, fx)), log);
        }
        if let Intent::Read = intent {
            return Grant::Value(state.value_at(at));
        }
        if state.is_shared(at) {
            state.invalidate(at, self.var.id(), fx);
        }
        let intent = match intent {
            Intent::Apply(change) if replayable => {
                return self.append(state, at + 1, rank, change, log);
            }
            intent => intent,
        };
        at -= state.merge_beneath(at, log, fx);
        if replayable || log.scopes.heir(scope) != log.scopes.current {
            let (value, grant) = intent.write(rank, || state.value_at(at));
            state.versions.insert(at + 1, Version::new(log, rank, value));
            log.note_write(self.var.clone(), rank, None);
            return grant;
        }
        let mut old = state.versions[at].value.take();
        let (value, grant) =
            intent.write(rank, || old.take().unwrap_or_else(|| state.value_at(at)));
        state.versions[at].value = value;
        old.into_iter().for_each(|old| old.retire(fx));
        grant
    }
}

impl<T: Data> Intent<T> {
    /// The value for the new version, if it is known yet, and what the caller is to do.
    #[inline]
    fn write(self, rank: Rank, current: impl FnOnce() -> Value<T>) -> (Option<Value<T>>, Grant<T>) {
        match self {
            Self::Set(value) => (Some(value), Grant::Written),
            Self::Apply(change) => (None, Grant::Lease(rank, current(), Some(change))),
            Self::Read | Self::Update => (None, Grant::Lease(rank, current(), None)),
        }
    }
}

impl<T: Data> State<T> {
    /// The value of a settled version.
    pub(super) fn value_at(&self, at: usize) -> Value<T> {
        let value = self.versions[at].value.clone();
        value.expect("only a settled version is admitted as a base")
    }

    /// Drops the version beneath `at` if the two can now only be undone together, so that a block
    /// that writes in one scope after another keeps two versions and not one for each.
    fn merge_beneath(&mut self, at: usize, log: &Log, fx: &mut Effects) -> usize {
        let merges = at.checked_sub(1).is_some_and(|beneath| {
            let (upper, lower) = (&self.versions[at], &self.versions[beneath]);
            upper.rank == lower.rank
                && lower.replay.is_none()
                && log.scopes.heir(upper.scope) == log.scopes.heir(lower.scope)
        });
        if let Some(version) = merges.then(|| self.versions.remove(at - 1)).flatten() {
            version.retire(fx);
        }
        usize::from(merges)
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
            let free = self.var.chained || state.versions.is_empty();
            state.crowd().leave(&mut stay.ticket, None, free, &mut wakers);
        }
    }
}
