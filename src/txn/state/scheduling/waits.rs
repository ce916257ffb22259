//! What a parked transaction waits for, as the deadlock search, the timer and snapshots see it.

use std::time::Duration;

use tokio::time::Instant;

use super::contended::AccessMode;
use super::throttle::Throttled;
use crate::txn::state::{AbortCause, Deferred, Graph, ScopeId, Subject, Txn, TxnLog, context};
use crate::txn::tuning::tuning;
use crate::util::seq_map::SeqMap;
use crate::util::sync::Arc;
use crate::util::timer::{self, Timer};
use crate::util::wakers::Wakers;

/// What an operation waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WaitReason {
    /// A variable that another block has written, or that goes to an older waiter first.
    Variable(AccessMode),
    /// A variable that another block has reserved.
    Reserved,
    /// The lock of the block's group of linked blocks.
    GroupLock,
    /// The commit of the writers that an ended block follows on a chain.
    Chain,
    /// A permit to use a variable or a server.
    Throttle,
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
    /// To its commit, for which all that it depends on must finish too.
    Finished,
}

/// What the abort of a blocker does for its waiter. The greater makes the better victim.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum AbortEffect {
    /// The waiter's ask overtakes a message that its own task has sent, which is a last resort.
    Reorders,
    /// The waiter has something else to wait for first.
    LeavesWaiting,
    /// The waiter goes on.
    Unblocks,
}

/// A transaction that is in the way of a waiter: the far end of a wait-for edge.
pub(crate) struct Blocker {
    pub(crate) txn: Arc<Txn>,
    pub(crate) until: Until,
    pub(crate) abort_effect: AbortEffect,
}

impl Blocker {
    pub(crate) fn new(txn: &Arc<Txn>, until: Until) -> Self {
        Self { txn: txn.clone(), until, abort_effect: AbortEffect::Unblocks }
    }

    /// Whether aborting the blocker lets the waiter through, in its turn.
    pub(crate) fn can_yield(&self) -> bool {
        self.abort_effect == AbortEffect::Unblocks
    }
}

/// What the timer finds in the way of a wait that has lasted.
pub(crate) enum Obstacle {
    /// A block, which gives way after its patience. `commits` changes whenever the awaited thing is
    /// written. `is_behind_others` is set if the waiter is not first in a variable's queue.
    Block { txn: Arc<Txn>, patience: Duration, commits: u64, over: Subject, is_behind_others: bool },
    /// Something that stalls the waiter if it is still there, under the same `key`, half a stall
    /// limit later.
    Lasting { key: u64, advice: String },
    /// Like `Lasting`, but it may yet go by itself, so the waiter only logs a warning.
    Doubtful { key: u64, advice: String },
}

/// Something that transactions wait for.
pub(crate) trait Awaited: Send + Sync {
    fn subject(&self) -> Subject;

    /// `Some` for a variable that a loser may put behind a throttle.
    fn as_throttled(&self) -> Option<&dyn Throttled> {
        None
    }

    /// Whether `blockers` might find any. Takes no lock.
    fn may_be_blocked(&self, _reason: WaitReason) -> bool {
        false
    }

    /// Adds the transactions that stand between `waiter` and what it needs, right now.
    fn blockers(&self, _reason: WaitReason, _waiter: &Txn, _: &Graph, _found: &mut Vec<Blocker>) {}

    /// Tells the timer what is in the way.
    fn obstacle(
        &self,
        _reason: WaitReason,
        _waiter: &TxnLog,
        _: &mut Deferred,
    ) -> Option<Obstacle> {
        None
    }

    /// Wakes a waiter whose wait has lasted, so that it tries again. No lock is held.
    fn wake(&self, _waiter: &Txn) {}

    /// Lets `waiter` through at no cost to anyone, if that is possible.
    fn admit_anyway(&self, _reason: WaitReason, _waiter: &Txn, _: &mut Wakers) -> bool {
        false
    }

    /// Gets `blocker` out of the way. Returns false if it is too late. Needs the graph's lock.
    fn make_way(
        &self,
        _reason: WaitReason,
        _waiter: &Txn,
        blocker: &Arc<Txn>,
        cause: &AbortCause,
        deferred: &mut Deferred,
    ) -> bool {
        deferred.abort(blocker, cause)
    }
}

/// One thing that a transaction waits for. Joined futures have one each.
#[derive(Clone)]
pub(crate) struct Wait {
    pub(crate) on: Arc<dyn Awaited>,
    pub(crate) reason: WaitReason,
    scope: ScopeId,
}

impl WaitReason {
    #[inline]
    pub(in crate::txn) fn kind(self) -> WaitKind {
        match self {
            Self::Message => WaitKind::Receive,
            Self::Reply(_) | Self::Barrier => WaitKind::Partner,
            Self::Handling(_) => WaitKind::Handler,
            Self::Variable(_) | Self::Reserved => WaitKind::Variable,
            Self::Throttle => WaitKind::Throttle,
            Self::GroupLock | Self::Chain | Self::Room => WaitKind::Other,
        }
    }

    /// Whether what is in the way is always a block, to which the patience applies.
    pub(in crate::txn) fn is_behind_block(self) -> bool {
        matches!(self, Self::Variable(_) | Self::Reserved | Self::GroupLock | Self::Chain)
    }
}

/// The classes of `WaitReason` from which a transaction's `WaitState` follows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::txn) enum WaitKind {
    Receive,
    Partner,
    Handler,
    Variable,
    Throttle,
    Other,
}

/// Identifies an `Obstacle`, so that the timer can tell whether it was there at the last check.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::txn) struct ObstacleId {
    /// The id of a block, or the key of another obstacle.
    pub(in crate::txn) key: u64,
    /// Tells a block from its own attempt before it last gave way.
    pub(in crate::txn) patience: Duration,
}

/// The timer's record of one wait.
pub(in crate::txn) struct WaitCheck {
    /// When to check the wait next. `None` for never.
    pub(in crate::txn) due: Option<Instant>,
    pub(in crate::txn) began: Instant,
    /// What was in the way at the last check.
    pub(in crate::txn) obstacle_id: Option<ObstacleId>,
    /// Since when the same block has been in the way.
    pub(in crate::txn) block_since: Instant,
    /// Since when that block has been in the way with the same patience.
    pub(in crate::txn) attempt_since: Instant,
    /// The count of commits at the last check, if the block in the way then waited for a partner.
    pub(in crate::txn) stuck_at: Option<u64>,
}

/// All that a transaction waits for, and its timer.
#[derive(Default)]
pub(crate) struct Waits {
    pub(in crate::txn) entries: SeqMap<Wait>,
    next: u64,
    /// How many entries there are of each `WaitKind`.
    by_kind: [u32; WaitKind::Other as usize + 1],
    /// The timer's records of the waits that could last for ever unnoticed, under the same keys.
    pub(in crate::txn) checks: SeqMap<WaitCheck>,
    /// No check is due before this.
    pub(in crate::txn) due: Option<Instant>,
    /// When a wait began in the poll that is under way, which spares a call to `timer::now`.
    pub(in crate::txn) just_now: Option<Instant>,
    /// The transaction's only timer, and what it is set for.
    pub(in crate::txn) timer: Option<(Instant, Timer)>,
}

impl Waits {
    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Wait> {
        self.entries.pushed().map(|(_, wait)| wait)
    }

    #[inline]
    pub(in crate::txn) fn has(&self, kind: WaitKind) -> bool {
        self.count(kind) > 0
    }

    #[inline]
    pub(in crate::txn) fn count(&self, kind: WaitKind) -> u32 {
        self.by_kind[kind as usize]
    }

    /// A number that differs between the waits that a transaction has at one time.
    pub(crate) fn next_key(&self) -> u64 {
        self.next
    }

    /// Has the timer fire no later than at `due`.
    pub(in crate::txn) fn check_by(&mut self, due: Option<Instant>) {
        self.due = self.due.into_iter().chain(due).min();
    }

    #[inline]
    pub(in crate::txn) fn clear(&mut self) {
        if !self.entries.is_empty() {
            self.by_kind = Default::default();
            self.entries.drain(drop);
            self.checks.drain(drop);
        }
        if self.due.take().is_some() || self.timer.is_some() {
            (self.timer, self.just_now) = (None, None);
        }
    }

    #[inline]
    fn remove(&mut self, key: u64) -> Option<Arc<dyn Awaited>> {
        let Wait { on, reason, .. } = self.entries.remove(key)?;
        self.by_kind[reason.kind() as usize] -= 1;
        if !self.checks.is_empty() {
            self.remove_check(key);
        }
        Some(on)
    }

    #[inline(never)]
    fn remove_check(&mut self, key: u64) {
        self.checks.remove(key);
        self.due.take_if(|_| self.checks.is_empty());
        self.just_now = None;
    }

    /// Takes out the waits made in the scopes that `undone` accepts.
    pub(in crate::txn) fn extract(
        &mut self,
        undone: impl Fn(ScopeId) -> bool,
        mut each: impl FnMut(Arc<dyn Awaited>),
    ) {
        let mut from = 0;
        while let Some((key, wait)) = self.entries.first_from(from) {
            from = key + 1;
            undone(wait.scope).then(|| self.remove(key)).flatten().into_iter().for_each(&mut each);
        }
    }
}

/// A future's entry among its transaction's waits, if it has one. Dropping it removes the entry.
#[derive(Default)]
pub(crate) struct Waiting {
    /// The attempt whose log has the entry, or zero if there is none.
    attempt: u64,
    key: u64,
}

impl Waiting {
    /// Adds the wait to the log, or updates its reason.
    #[inline]
    pub(crate) fn note(
        &mut self,
        log: &mut TxnLog,
        reason: WaitReason,
        on: impl FnOnce() -> Arc<dyn Awaited>,
    ) {
        log.refund_operation();
        log.scheduling.waits.by_kind[reason.kind() as usize] += 1;
        if self.attempt == log.attempt
            && let Some(wait) = log.scheduling.waits.entries.get_mut(self.key)
        {
            log.scheduling.waits.by_kind
                [std::mem::replace(&mut wait.reason, reason).kind() as usize] -= 1;
        } else {
            log.has_extras = true;
            (self.attempt, self.key) = (log.attempt, log.scheduling.waits.next);
            log.scheduling.waits.next += 1;
            let (on, scope) = (on(), log.scopes.current);
            log.scheduling.waits.entries.push(self.key, Wait { on, reason, scope });
        }
        let may_last = match reason {
            WaitReason::Handling(_) | WaitReason::Barrier | WaitReason::Throttle => false,
            WaitReason::Message => log.flags.sent_to_server,
            _ => true,
        };
        if may_last {
            self.start_checks(log, reason);
        }
    }

    /// Has the timer check this wait, unless it does already.
    #[inline(never)]
    fn start_checks(&self, log: &mut TxnLog, reason: WaitReason) {
        if log.scheduling.waits.checks.get(self.key).is_none() {
            let began = timer::now();
            let due = began.checked_add(log.scheduling.rerun.check_interval(reason));
            let (block_since, attempt_since) = (began, began);
            let check = WaitCheck {
                due,
                began,
                obstacle_id: None,
                block_since,
                attempt_since,
                stuck_at: None,
            };
            log.scheduling.waits.checks.insert(self.key, check);
            log.scheduling.waits.check_by(due);
            log.scheduling.waits.just_now = Some(began);
        }
    }

    /// Names the block that is in the way as the wait begins, so that its patience runs from now.
    pub(crate) fn note_holder(&self, log: &mut TxnLog, holder: &Txn, patience: Duration) {
        if let Some(check) = log.scheduling.waits.checks.get_mut(self.key) {
            let obstacle_id = ObstacleId { key: holder.block_id(), patience };
            if patience < tuning().patience && check.obstacle_id != Some(obstacle_id) {
                let now = timer::now();
                (check.obstacle_id, check.attempt_since, check.due) =
                    (Some(obstacle_id), now, Some(now + patience));
                log.scheduling.waits.due =
                    log.scheduling.waits.due.into_iter().chain(check.due).min();
            }
            check.obstacle_id.get_or_insert(obstacle_id);
        }
    }

    /// Whether the wait has outlasted one patience, whoever has been in the way.
    pub(crate) fn is_overdue(&self, log: &TxnLog) -> bool {
        let check =
            log.scheduling.waits.checks.get(self.key).filter(|_| self.attempt == log.attempt);
        check.is_some_and(|check| timer::now() - check.began >= tuning().patience)
    }

    /// Removes the entry. Cheaper than dropping, which has to find the current log.
    #[inline]
    pub(crate) fn end(&mut self, log: &mut TxnLog) {
        if std::mem::take(&mut self.attempt) == log.attempt {
            log.scheduling.waits.remove(self.key);
        }
    }

    /// Leaves the entry in place for as long as the attempt lasts.
    pub(in crate::txn) fn keep(mut self) {
        self.attempt = 0;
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
