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

#[derive(Default)]
pub(crate) struct Waits {
    entries: SeqMap<Wait>,
    next: u64,
}

impl Waits {
    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Wait> {
        self.entries.values()
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        while self.entries.pop_first().is_some() {}
    }

    /// Takes out the waits made in the scopes that `undone` accepts.
    pub(super) fn extract(&mut self, undone: impl Fn(ScopeId) -> bool) -> Vec<Wait> {
        let found = self.entries.iter().filter(|(_, wait)| undone(wait.scope));
        let keys: Vec<u64> = found.map(|(key, _)| key).collect();
        keys.into_iter().filter_map(|key| self.entries.remove(key)).collect()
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
    pub(crate) fn note(
        &mut self,
        log: &mut Log,
        need: Need,
        on: impl FnOnce() -> Arc<dyn Awaited>,
    ) {
        if self.attempt == log.attempt
            && let Some(wait) = log.waits.entries.get_mut(self.key)
        {
            wait.need = need;
            return;
        }
        log.seasoned = true;
        (self.attempt, self.key) = (log.attempt, log.waits.next);
        log.waits.next += 1;
        let (on, scope) = (on(), log.scopes.current);
        log.waits.entries.insert(self.key, Wait { on, need, scope });
    }

    /// Removes the entry. Call it before the log is given back, when it is at hand.
    #[inline]
    pub(crate) fn end(&mut self, log: &mut Log) {
        if std::mem::take(&mut self.attempt) == log.attempt {
            log.waits.entries.remove(self.key);
        }
    }
}

impl Drop for Waiting {
    #[inline]
    fn drop(&mut self) {
        if self.attempt != 0 {
            context::with(|log| log.map(|log| self.end(log)));
        }
    }
}
