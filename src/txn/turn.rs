//! The turns that linked blocks take once they have lost to each other.

use std::task::{Context, Poll, Waker};

use super::linked::Group;
use super::wait::{Awaited, Blocker, Need, Until, Waiting};
use super::{
    Cause, Dependency, Effects, Graph, Log, Patience, Phase, RerunCause, Subject, Txn, TxnId,
    Verdict, Wakers,
};
use crate::seq_map::SeqMap;
use crate::sync::Arc;

/// How often a block yields to one ahead of it in a chain, which may be waiting for this very block.
const MOST_DEFERRALS: u32 = 256;

#[derive(Default)]
pub(super) struct Turn {
    holder: Option<Arc<Txn>>,
    /// A waiter leaves when it is woken.
    line: SeqMap<(TxnId, Waker)>,
    last_ticket: u64,
    draws: u64,
}

impl Turn {
    /// A scattered number below four. It depends on nothing outside the group, so a program that
    /// is scheduled in the same way runs in the same way.
    fn draw(&mut self, defeats: u32) -> u64 {
        self.draws += 1;
        let shuffle = self.draws.wrapping_mul(u64::from(defeats) + 0x9e37_79b9);
        shuffle.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 62
    }

    fn call_next(&mut self, wakers: &mut Wakers) {
        if self.holder.is_none() {
            wakers.extend(self.line.pop_first().map(|(_, waker)| waker));
        }
    }

    /// Wakes the other operations of `txn`, which has the turn for all of them.
    fn call_siblings(&mut self, txn: TxnId, wakers: &mut Wakers) {
        let own = self.line.iter().filter(|(_, (waiter, _))| *waiter == txn);
        for ticket in own.map(|(ticket, _)| ticket).collect::<Vec<_>>() {
            wakers.extend(self.line.remove(ticket).map(|(_, waker)| waker));
        }
    }
}

impl Awaited for Group {
    fn subject(&self) -> Subject {
        Subject::Partner
    }

    fn may_be_blocked(&self, _: Need) -> bool {
        true
    }

    fn blockers(&self, _: Need, waiter: &Txn, _: &Graph, found: &mut Vec<Blocker>) {
        let turn = self.turn.lock();
        let holder = turn.holder.iter().filter(|holder| holder.id() != waiter.id());
        found.extend(holder.map(|holder| Blocker::new(holder, Until::Ended)));
    }
}

impl Log {
    /// Whether it must get the turn before it touches a variable.
    #[inline]
    pub(crate) fn needs_turn(&self) -> bool {
        self.career.takes_turns && self.turn.is_none() && self.txn.is_in_graph()
    }

    #[inline]
    pub(super) fn release_turn(&mut self, fx: &mut Effects) {
        #[cold]
        fn release(group: &Group, wakers: &mut Wakers) {
            let mut turn = group.turn.lock();
            turn.holder = None;
            turn.call_next(wakers);
        }
        if self.turn.is_some() {
            self.turn.take().inspect(|group| release(group, &mut fx.wakers));
        }
    }
}

/// The group of `txn`, and whether it follows a member that is still running.
fn standing(txn: &Txn) -> Option<(Arc<Group>, bool)> {
    let mut fx = Effects::new();
    let graph = &*fx.graph();
    let follows = graph.dependencies(graph.node_of(txn)?).any(|edge| {
        let ahead = &graph.nodes[edge.to].txn;
        !matches!(edge.on, Dependency::Message(_))
            && ahead.phase() == Phase::Running
            && graph.are_linked(txn, ahead)
    });
    Some((graph.group_of(txn)?.clone(), follows))
}

/// A place in the line for a turn. Dropping it hands on any call that it has had.
struct Place {
    group: Arc<Group>,
    ticket: u64,
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut wakers = Wakers::default();
        let mut turn = self.group.turn.lock();
        let _waiter = turn.line.remove(self.ticket);
        turn.call_next(&mut wakers);
        drop(turn);
    }
}

/// One operation's wait for its block's turn.
#[derive(Default)]
pub(crate) struct TurnWait {
    deferrals: u32,
    hesitations: Option<u64>,
    place: Option<Place>,
    waiting: Waiting,
    patience: Patience,
}

impl TurnWait {
    /// Ready once the block needs no turn. `variable` is the one that it is about to touch.
    pub(crate) fn poll(
        &mut self,
        log: &mut Log,
        variable: impl Fn() -> Subject,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let Some((group, follows)) = log.needs_turn().then(|| standing(&log.txn)).flatten() else {
            return self.leave(log);
        };
        // No order works in which a follower in a chain comes first, so it lets the others by.
        if follows && self.deferrals < MOST_DEFERRALS {
            self.deferrals += 1;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        // Its group may have been merged into another.
        if self.place.take_if(|place| !Arc::ptr_eq(&place.group, &group)).is_some() {
            self.waiting.end(log);
        }
        let mut wakers = Wakers::default();
        let mut turn = group.turn.lock();
        // Only some orders may work, so each attempt shuffles who asks first.
        let hesitations = self.hesitations.get_or_insert_with(|| turn.draw(log.career.defeats));
        if let Some(fewer) = hesitations.checked_sub(1) {
            *hesitations = fewer;
            wakers.push(cx.waker().clone());
            return Poll::Pending;
        }
        let Some(holder) = turn.holder.clone() else {
            turn.holder = Some(log.txn.clone());
            if log.waits.iter().filter(|wait| wait.need == Need::Turn).count()
                > usize::from(self.place.is_some())
            {
                turn.call_siblings(log.txn.id(), &mut wakers);
            }
            drop(turn);
            log.turn = Some(group);
            return self.leave(log);
        };
        let place = self.place.get_or_insert_with(|| {
            turn.last_ticket += 1;
            Place { group: group.clone(), ticket: turn.last_ticket }
        });
        let _earlier = turn.line.remove(place.ticket);
        turn.line.insert(place.ticket, (log.txn.id(), cx.waker().clone()));
        drop(turn);
        self.waiting.note(log, Need::Turn, || group);
        match self.patience.poll(&holder, Some(&log.career), cx) {
            Verdict::Wait => {}
            Verdict::Evict => {
                Effects::new().abort(&holder, &Cause::new(RerunCause::Patience, variable()));
            }
            Verdict::Stalled => log.abort(&Cause::fatal(log.career.stalled_on(&variable()))),
        }
        Poll::Pending
    }

    fn leave(&mut self, log: &mut Log) -> Poll<()> {
        self.place = None;
        self.waiting.end(log);
        Poll::Ready(())
    }
}
