//! What a parked transaction waits for, as the search for waiting cycles and snapshots see it.

use super::{Graph, Log, ScopeId, Subject, Txn, Wakers, context};
use crate::seq_map::SeqMap;
use crate::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    /// A variable that another has written.
    Variable,
    /// A variable that an older block has claimed.
    Claim,
    /// Its turn among linked blocks.
    Turn,
    Message,
    /// Room in a bounded mailbox.
    Room,
    /// The end of the handler that serves the request with this number.
    Handling(u64),
    /// The answer to the request with this number, from a mailbox not known to be served.
    Reply(u64),
    Barrier,
}

/// How far a transaction must get before it stops being in the way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Until {
    /// To the end of its block.
    Ended,
    /// To its commit, which takes all that it depends on.
    Finished,
}

pub(crate) struct Blocker {
    pub(crate) txn: Arc<Txn>,
    pub(crate) until: Until,
    /// Whether aborting it lets the waiter through.
    pub(crate) can_yield: bool,
}

impl Blocker {
    pub(crate) fn new(txn: &Arc<Txn>, until: Until) -> Self {
        Self { txn: txn.clone(), until, can_yield: true }
    }
}

/// Something that transactions wait for.
pub(crate) trait Awaited: Send + Sync {
    fn subject(&self) -> Subject;

    /// Whether `blockers` might find any. Takes no lock.
    fn may_be_blocked(&self, need: Need) -> bool;

    /// Adds the transactions that stand between `waiter` and what it needs, right now.
    fn blockers(&self, need: Need, waiter: &Txn, graph: &Graph, found: &mut Vec<Blocker>);

    /// Lets `waiter` through without aborting anyone, if that is possible.
    fn relent(&self, _need: Need, _waiter: &Txn, _wakers: &mut Wakers) -> bool {
        false
    }

    /// Puts the waiter ahead of the blocker that is about to be aborted for it.
    fn favour(&self, _need: Need) {}
}

#[derive(Clone)]
pub(crate) struct Wait {
    pub(crate) on: Arc<dyn Awaited>,
    pub(crate) need: Need,
    scope: ScopeId,
}

impl Need {
    #[inline]
    fn kind(self) -> WaitKind {
        match self {
            Self::Message => WaitKind::Receive,
            Self::Reply(_) | Self::Barrier => WaitKind::Partner,
            Self::Handling(_) => WaitKind::Handler,
            Self::Variable | Self::Claim => WaitKind::Variable,
            Self::Turn | Self::Room => WaitKind::Other,
        }
    }
}

/// What a wait says about the posture of its transaction.
#[derive(Clone, Copy)]
pub(super) enum WaitKind {
    Receive,
    Partner,
    Handler,
    Variable,
    Other,
}

#[derive(Default)]
pub(crate) struct Waits {
    entries: SeqMap<Wait>,
    next: u64,
    by_kind: [u32; WaitKind::Other as usize + 1],
}

impl Waits {
    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Wait> {
        self.entries.pushed().map(|(_, wait)| wait)
    }

    #[inline]
    pub(super) fn has(&self, kind: WaitKind) -> bool {
        self.by_kind[kind as usize] > 0
    }

    pub(super) fn count(&self, kind: WaitKind) -> u32 {
        self.by_kind[kind as usize]
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        if !self.entries.is_empty() {
            self.by_kind = Default::default();
            self.entries.drain(drop);
        }
    }

    #[inline]
    fn remove(&mut self, key: u64) -> Option<Arc<dyn Awaited>> {
        let Wait { on, need, .. } = self.entries.remove(key)?;
        self.by_kind[need.kind() as usize] -= 1;
        Some(on)
    }

    /// Takes out the waits made in the scopes that `undone` accepts.
    pub(super) fn extract(&mut self, undone: impl Fn(ScopeId) -> bool) -> Vec<Arc<dyn Awaited>> {
        let found = self.entries.pushed().filter(|(_, wait)| undone(wait.scope));
        let keys: Vec<u64> = found.map(|(key, _)| key).collect();
        keys.into_iter().filter_map(|key| self.remove(key)).collect()
    }
}

/// A future's entry among its transaction's waits, if it has one. Dropping it removes the entry.
#[derive(Default)]
pub(crate) struct Waiting {
    /// Zero when there is no entry.
    attempt: u64,
    key: u64,
}

impl Waiting {
    /// Makes the entry, or brings it up to date.
    #[inline]
    pub(crate) fn note(
        &mut self,
        log: &mut Log,
        need: Need,
        on: impl FnOnce() -> Arc<dyn Awaited>,
    ) {
        log.waits.by_kind[need.kind() as usize] += 1;
        if self.attempt == log.attempt
            && let Some(wait) = log.waits.entries.get_mut(self.key)
        {
            log.waits.by_kind[std::mem::replace(&mut wait.need, need).kind() as usize] -= 1;
            return;
        }
        log.seasoned = true;
        (self.attempt, self.key) = (log.attempt, log.waits.next);
        log.waits.next += 1;
        let (on, scope) = (on(), log.scopes.current);
        log.waits.entries.push(self.key, Wait { on, need, scope });
    }

    /// Removes the entry. Call it before the log is given back, when it is at hand.
    #[inline]
    pub(crate) fn end(&mut self, log: &mut Log) {
        if std::mem::take(&mut self.attempt) == log.attempt {
            log.waits.remove(self.key);
        }
    }
}

impl Drop for Waiting {
    #[inline]
    fn drop(&mut self) {
        #[cold]
        fn end(waiting: &mut Waiting) {
            context::with(|log| log.map(|log| waiting.end(log)));
        }
        if self.attempt != 0 {
            end(self);
        }
    }
}
