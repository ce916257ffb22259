//! A barrier whose parties commit together.
//!
//! An arrival is a pending message to the barrier. The last to arrive hands each party's message to
//! its neighbour, which closes a ring of dependencies and so makes the parties one cluster.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use crate::txn::{
    Awaited, Deferred, Dependency, Event, Graph, Notifiable, Phase, Role, Scope, ScopeId, Subject,
    Txn, TxnLog, Undo, WaitReason, WaitState, Waiting, context,
};
use crate::util::seq_map::SeqMap;
use crate::util::sync::{Acquire, Arc, AtomicU64, Mutex, Release};
use crate::{Error, Result, atomic};

/// Lets a fixed number of parties wait for each other, and commit together or not at all.
///
/// It is reusable, and cloning it gives another handle to it.
///
/// ```
/// use transactors::{Barrier, TVar, atomic};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
/// let (barrier, signed) = (Barrier::new(2), TVar::new(0));
/// let party = || atomic(|| async {
///     barrier.wait().await?;
///     Ok(signed.update(|count| *count += 1).await)
/// });
/// tokio::try_join!(party(), party())?;
/// assert_eq!(signed.load(), 2);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Barrier {
    shared: Arc<Shared>,
}

/// What the handles of a barrier share.
struct Shared {
    parties: usize,
    /// Every arrival up to this number has been let through, or belonged to an aborted block.
    released: AtomicU64,
    arrivals: Mutex<Arrivals>,
}

/// The parties that wait at the barrier.
#[derive(Default)]
struct Arrivals {
    /// By number of arrival.
    waiting: SeqMap<Arrival>,
    /// The number of the latest arrival.
    last: u64,
}

/// One waiting party.
struct Arrival {
    txn: Arc<Txn>,
    /// The scope of the party's `wait`, whose rollback removes the arrival.
    scope: ScopeId,
    waker: Option<Waker>,
}

impl Barrier {
    /// A barrier for this many parties. As with tokio's, zero counts as one.
    pub fn new(parties: usize) -> Self {
        let shared = Arc::new(Shared {
            parties: parties.max(1),
            released: AtomicU64::new(0),
            arrivals: Mutex::new(Arrivals::default()),
        });
        Self { shared }
    }

    /// Waits until all parties have arrived. If one of their blocks is then rolled back, the others
    /// run again and wait for a new party. Outside a block, this is a block of its own.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    ///
    /// # Dropping the future
    ///
    /// The party is forgotten, as if it had never arrived.
    pub async fn wait(&self) -> Result<()> {
        if !context::is_in_block() {
            return atomic(|| BarrierWait::new(&self.shared)).await;
        }
        BarrierWait::new(&self.shared).await
    }
}

/// The future of one party's `wait`. It has a scope of its own, so that dropping it can undo the
/// arrival.
struct BarrierWait<'a> {
    barrier: &'a Arc<Shared>,
    /// The scope and the arrival's number, from the arrival until the party has passed.
    arrival: Option<(Scope, u64)>,
    waiting: Waiting,
}

impl<'a> BarrierWait<'a> {
    fn new(barrier: &'a Arc<Shared>) -> Self {
        Self { barrier, arrival: None, waiting: Waiting::default() }
    }

    /// Arrives, and waits for the other parties. Gives false if polled in a block other than the
    /// one that arrived.
    fn poll_in(&mut self, log: &mut TxnLog, cx: &mut Context<'_>) -> Poll<bool> {
        ready!(log.poll_proceed(cx));
        let barrier = self.barrier;
        let (scope, number) = match self.arrival {
            Some((scope, _)) if !scope.is_of(log) => return Poll::Ready(false),
            Some((scope, number)) => {
                if !barrier.has_released(number)
                    && let Some(arrival) = barrier.arrivals.lock().waiting.get_mut(number)
                {
                    arrival.waker = Some(cx.waker().clone());
                }
                (scope, number)
            }
            None => {
                let scope = Scope::open(log);
                let number = log.in_scope(scope.id, |log| barrier.arrive(log, cx.waker()));
                *self.arrival.insert((scope, number))
            }
        };
        if barrier.has_released(number) && !log.is_aborted() {
            self.arrival = None;
            self.waiting.end(log);
            log.scopes.close(scope.id);
            return Poll::Ready(true);
        }
        self.waiting.note(log, WaitReason::Barrier, || barrier.clone());
        Poll::Pending
    }
}

impl Future for BarrierWait<'_> {
    type Output = Result<()>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let polled =
            context::with(|log| log.map_or(Poll::Ready(false), |log| self.poll_in(log, cx)));
        let misuse = || Error::misuse("a `wait` was polled outside the block that began it");
        polled.map(|has_passed| has_passed.then_some(()).ok_or_else(misuse))
    }
}

impl Drop for BarrierWait<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some((scope, _)) = self.arrival {
            scope.roll_back(Undo::Dropped);
        }
    }
}

impl Shared {
    fn has_released(&self, arrival: u64) -> bool {
        arrival <= self.released.load(Acquire)
    }

    /// Adds the block of `log` as a party, releases all if it is the last, and returns the
    /// arrival's number.
    fn arrive(self: &Arc<Self>, log: &mut TxnLog, waker: &Waker) -> u64 {
        let mut deferred = Deferred::new();
        let mut arrivals = self.arrivals.lock();
        if arrivals.waiting.len() + 1 >= self.parties {
            // A release needs the graph, which comes before the barrier in the lock order.
            drop(arrivals);
            deferred.graph();
            arrivals = self.arrivals.lock();
        }
        arrivals.last += 1;
        let number = arrivals.last;
        log.note_mail(self.clone(), number, Role::Sent);
        let (txn, scope) = (log.handle(), log.scopes.current);
        let is_last = arrivals.waiting.len() + 1 >= self.parties;
        arrivals
            .waiting
            .push(number, Arrival { txn, scope, waker: (!is_last).then(|| waker.clone()) });
        if is_last {
            self.release(&mut arrivals, &mut deferred);
            arrivals
                .waiting
                .get_mut(number)
                .into_iter()
                .for_each(|arrival| arrival.waker = Some(waker.clone()));
        }
        number
    }

    /// Lets all parties through, unless too few are left once those that have aborted are removed.
    fn release(&self, arrivals: &mut Arrivals, deferred: &mut Deferred) {
        let graph = deferred.graph();
        let aborted = arrivals
            .waiting
            .pushed()
            .filter(|(_, arrival)| graph.pin(&arrival.txn) != Phase::Running);
        for number in aborted.map(|(number, _)| number).collect::<Vec<_>>() {
            arrivals.waiting.remove(number);
        }
        if arrivals.waiting.len() < self.parties {
            return;
        }
        arrivals.link_in_ring(graph);
        self.released.store(arrivals.last, Release);
        arrivals.waiting.drain(|arrival| {
            arrival.txn.note_woken(WaitState::Listening);
            deferred.wakers.extend(arrival.waker);
        });
    }
}

impl Arrivals {
    /// Makes each party depend on the next, in a ring.
    fn link_in_ring(&self, graph: &mut Graph) {
        let ring = self.waiting.pushed().map(|(_, arrival)| arrival);
        let mut depend = |arrival: &Arrival, on: &Arrival| {
            graph.depend(&arrival.txn, arrival.scope, &on.txn, Dependency::Message(on.scope));
        };
        for (arrival, next) in ring.clone().zip(ring.clone().cycle().skip(1)) {
            if arrival.txn.id() != next.txn.id() {
                depend(arrival, next);
            } else if let Some(other) =
                ring.clone().find(|other| other.txn.id() != arrival.txn.id())
            {
                // A block does not depend on itself, so its two arrivals are linked through another
                // block's.
                depend(arrival, other);
                depend(other, next);
            }
        }
    }
}

impl Notifiable for Shared {
    fn notify(&self, arrival: u64, event: Event, _: &mut Deferred) -> Option<Arc<Txn>> {
        if event == Event::Annihilated {
            self.arrivals.lock().waiting.remove(arrival);
        }
        None
    }
}

/// Any block may be the missing party, so no particular one is in the way.
impl Awaited for Shared {
    fn subject(&self) -> Subject {
        Subject::Barrier
    }
}

impl fmt::Debug for Barrier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Barrier");
        fields.field("parties", &self.shared.parties).finish_non_exhaustive()
    }
}
