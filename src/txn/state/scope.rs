//! The tree of scopes in a transaction: nested blocks, branches of `or_else`, and calls.

use super::{CallId, Subject, TxnLog, context};
use crate::util::in_place::PushInPlace;

/// Scopes are numbered in the order in which they open, so a parent's number is the lower.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ScopeId(u32);

impl ScopeId {
    pub(crate) const ROOT: Self = Self(0);
}

/// Where in a transaction something was done.
#[derive(Clone, Copy)]
pub(in crate::txn) struct Position {
    pub(in crate::txn) scope: ScopeId,
    /// The newest scope at the time. This never decreases along a log, so a rollback can skip the
    /// entries from before its scope opened.
    pub(in crate::txn) newest: ScopeId,
}

/// Why a scope is rolled back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Undo {
    /// The scope ended in an error or a panic.
    Failed,
    /// The scope called `retry`.
    Retried,
    /// The scope's future was dropped, so there is no result.
    Dropped,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Open,
    /// The scope has succeeded, and is now part of its parent.
    Closed,
    Undone,
}

/// One scope other than the root.
struct Record {
    parent: ScopeId,
    state: State,
    /// The innermost ask or method call that this scope is in.
    call: CallId,
}

/// One scope used what a sibling wrote or sent, so the sibling can no longer be undone alone.
pub(in crate::txn) struct SiblingUse {
    pub(in crate::txn) maker: ScopeId,
    pub(in crate::txn) user: ScopeId,
    pub(in crate::txn) subject: Subject,
}

/// The scopes of one transaction.
#[derive(Default)]
pub(crate) struct Scopes {
    /// By `ScopeId`, less one.
    records: Vec<Record>,
    /// How many of the records are `Open`.
    open: usize,
    pub(crate) current: ScopeId,
    pub(in crate::txn) sibling_uses: Vec<SiblingUse>,
}

impl Scopes {
    #[inline]
    pub(in crate::txn) fn clear(&mut self) {
        if !self.records.is_empty() {
            super::log::empty(&mut self.records);
            self.sibling_uses.clear();
            self.open = 0;
            self.current = ScopeId::ROOT;
        }
    }

    #[inline]
    fn record(&self, scope: ScopeId) -> Option<&Record> {
        self.records.get((scope.0 as usize).checked_sub(1)?)
    }

    #[inline]
    pub(in crate::txn) fn here(&self) -> Position {
        Position { scope: self.current, newest: ScopeId(self.records.len() as u32) }
    }

    #[inline]
    pub(in crate::txn) fn call_of(&self, scope: ScopeId) -> CallId {
        self.record(scope).map_or(CallId::ROOT, |record| record.call)
    }

    /// Opens a child of the current scope, in which the handlers of `call` run.
    #[inline]
    pub(in crate::txn) fn open(&mut self, call: CallId) -> ScopeId {
        self.records.push_in_place(Record { parent: self.current, state: State::Open, call });
        self.open += 1;
        self.here().newest
    }

    /// Whether `inner` is `outer` or lies inside it.
    #[inline]
    pub(crate) fn contains(&self, outer: ScopeId, mut inner: ScopeId) -> bool {
        if outer == ScopeId::ROOT {
            return true;
        }
        while let Some(record) = self.record(inner).filter(|_| inner > outer) {
            inner = record.parent;
        }
        inner == outer
    }

    /// The scope that now owns the work of `scope`: itself, or once closed, its nearest unclosed
    /// ancestor.
    #[inline]
    pub(crate) fn owner_of(&self, mut scope: ScopeId) -> ScopeId {
        while let Some(record) = self.record(scope).filter(|r| r.state == State::Closed) {
            scope = record.parent;
        }
        scope
    }

    #[inline]
    pub(crate) fn is_undone(&self, scope: ScopeId) -> bool {
        self.record(scope).is_some_and(|r| r.state == State::Undone)
    }

    /// A scope whose future was neither finished nor dropped.
    #[inline]
    pub(in crate::txn) fn leaked(&self) -> Option<ScopeId> {
        if self.open == 0 {
            return None;
        }
        let index = self.records.iter().position(|r| r.state == State::Open)?;
        Some(ScopeId(index as u32 + 1))
    }

    #[inline]
    fn set(&mut self, scope: ScopeId, state: State) {
        let index = (scope.0 as usize).checked_sub(1);
        if let Some(record) = index.and_then(|index| self.records.get_mut(index)) {
            self.open -= usize::from(record.state == State::Open);
            record.state = state;
        }
    }

    #[inline]
    pub(crate) fn close(&mut self, scope: ScopeId) {
        if !self.is_undone(scope) {
            self.set(scope, State::Closed);
        }
    }

    /// Marks `scope` and all inside it as undone.
    pub(in crate::txn) fn undo(&mut self, scope: ScopeId) {
        for inner in (scope.0..=self.here().newest.0).map(ScopeId) {
            if self.contains(scope, inner) {
                self.set(inner, State::Undone);
            }
        }
    }

    /// Notes that the current scope uses something that `maker` wrote or sent.
    #[inline]
    pub(crate) fn note_use(&mut self, maker: ScopeId, subject: impl FnOnce() -> Subject) {
        let user = self.current;
        let known = |last: &SiblingUse| (last.maker, last.user) == (maker, user);
        if !self.contains(self.owner_of(maker), user)
            && !self.sibling_uses.last().is_some_and(known)
        {
            let subject = subject();
            self.sibling_uses.push(SiblingUse { maker, user, subject });
        }
    }
}

impl TxnLog {
    /// Makes `scope` the current one while `work`, which runs no user code, uses the log.
    #[inline]
    pub(crate) fn in_scope<R>(&mut self, scope: ScopeId, work: impl FnOnce(&mut Self) -> R) -> R {
        let outer = std::mem::replace(&mut self.scopes.current, scope);
        let result = work(self);
        self.scopes.current = outer;
        result
    }
}

/// A scope as a future remembers it. Its methods do nothing under any attempt but its own.
#[derive(Clone, Copy)]
pub(crate) struct Scope {
    attempt: u64,
    pub(crate) id: ScopeId,
}

/// What `Scope::enter` has replaced, for `leave` to restore.
#[must_use]
pub(crate) struct Outer {
    scope: ScopeId,
    retried: bool,
}

impl Scope {
    #[inline]
    pub(crate) fn open(log: &mut TxnLog) -> Self {
        let call = log.scopes.call_of(log.scopes.current);
        let id = log.scopes.open(call);
        Self::of(log, id)
    }

    #[inline]
    pub(crate) fn of(log: &TxnLog, id: ScopeId) -> Self {
        let attempt = log.attempt;
        Self { attempt, id }
    }

    #[inline]
    pub(crate) fn is_of(self, log: &TxnLog) -> bool {
        log.attempt == self.attempt
    }

    /// Gives `work` the current log, if it is this scope's.
    #[inline]
    pub(crate) fn with_log<R>(self, work: impl FnOnce(&mut TxnLog) -> R) -> Option<R> {
        context::with(|log| log.filter(|log| self.is_of(log)).map(work))
    }

    /// Makes this the current scope until `leave`. Under another attempt, does nothing.
    #[inline]
    pub(crate) fn enter(self) -> Option<Outer> {
        self.with_log(|log| Outer {
            scope: std::mem::replace(&mut log.scopes.current, self.id),
            retried: std::mem::take(&mut log.retried),
        })
    }

    /// Restores the outer scope. Returns whether `retry` has been called since `enter`.
    #[inline]
    pub(crate) fn leave(self, outer: Outer) -> bool {
        let restore = |log: &mut TxnLog| {
            log.scopes.current = outer.scope;
            std::mem::replace(&mut log.retried, outer.retried)
        };
        self.with_log(restore).unwrap_or(false)
    }

    #[inline]
    pub(crate) fn close(self) {
        self.with_log(|log| log.scopes.close(self.id));
    }

    pub(crate) fn roll_back(self, why: Undo) {
        self.with_log(|log| log.roll_back(self.id, why));
    }
}
