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

struct Shared {
    parties: usize,
    /// Every seat up to this number has been let through, or belonged to an aborted block.
    released: AtomicU64,
    seats: Mutex<Seats>,
}

#[derive(Default)]
struct Seats {
    taken: SeqMap<Seat>,
    last: u64,
}

struct Seat {
    txn: Arc<Txn>,
    scope: ScopeId,
    waker: Option<Waker>,
}

impl Barrier {
    /// A barrier for this many parties. As with tokio's, zero counts as one.
    pub fn new(parties: usize) -> Self {
        let shared = Arc::new(Shared {
            parties: parties.max(1),
            released: AtomicU64::new(0),
            seats: Mutex::new(Seats::default()),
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
            return atomic(|| Pass::new(&self.shared)).await;
        }
        Pass::new(&self.shared).await
    }
}

/// One party's wait, in a scope of its own so that dropping it can take the arrival back.
struct Pass<'a> {
    barrier: &'a Arc<Shared>,
    /// From its arrival until it has passed.
    seat: Option<(Scope, u64)>,
    waiting: Waiting,
}

impl<'a> Pass<'a> {
    fn new(barrier: &'a Arc<Shared>) -> Self {
        Self { barrier, seat: None, waiting: Waiting::default() }
    }

    /// Gives false in a block other than the one in which it has arrived.
    fn poll_in(&mut self, log: &mut TxnLog, cx: &mut Context<'_>) -> Poll<bool> {
        ready!(log.poll_proceed(cx));
        let barrier = self.barrier;
        let (scope, number) = match self.seat {
            Some((scope, _)) if !scope.is_of(log) => return Poll::Ready(false),
            Some((scope, number)) => {
                if !barrier.has_released(number)
                    && let Some(seat) = barrier.seats.lock().taken.get_mut(number)
                {
                    seat.waker = Some(cx.waker().clone());
                }
                (scope, number)
            }
            None => {
                let scope = Scope::open(log);
                let number = log.in_scope(scope.id, |log| barrier.arrive(log, cx.waker()));
                *self.seat.insert((scope, number))
            }
        };
        if barrier.has_released(number) && !log.is_aborted() {
            self.seat = None;
            self.waiting.end(log);
            log.scopes.close(scope.id);
            return Poll::Ready(true);
        }
        self.waiting.note(log, WaitReason::Barrier, || barrier.clone());
        Poll::Pending
    }
}

impl Future for Pass<'_> {
    type Output = Result<()>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        let polled =
            context::with(|log| log.map_or(Poll::Ready(false), |log| self.poll_in(log, cx)));
        let misuse = || Error::misuse("a `wait` was polled outside the block that began it");
        polled.map(|has_passed| has_passed.then_some(()).ok_or_else(misuse))
    }
}

impl Drop for Pass<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some((scope, _)) = self.seat {
            scope.roll_back(Undo::Dropped);
        }
    }
}

impl Shared {
    fn has_released(&self, seat: u64) -> bool {
        seat <= self.released.load(Acquire)
    }

    fn arrive(self: &Arc<Self>, log: &mut TxnLog, waker: &Waker) -> u64 {
        let mut deferred = Deferred::new();
        let mut seats = self.seats.lock();
        if seats.taken.len() + 1 >= self.parties {
            drop(seats);
            deferred.graph();
            seats = self.seats.lock();
        }
        seats.last += 1;
        let number = seats.last;
        log.note_mail(self.clone(), number, Role::Sent);
        let (txn, scope) = (log.handle(), log.scopes.current);
        let is_last = seats.taken.len() + 1 >= self.parties;
        seats.taken.push(number, Seat { txn, scope, waker: (!is_last).then(|| waker.clone()) });
        if is_last {
            self.release(&mut seats, &mut deferred);
            seats
                .taken
                .get_mut(number)
                .into_iter()
                .for_each(|seat| seat.waker = Some(waker.clone()));
        }
        number
    }

    /// Lets everyone through, unless some turn out to have aborted and not yet left.
    fn release(&self, seats: &mut Seats, deferred: &mut Deferred) {
        let graph = deferred.graph();
        let aborted =
            seats.taken.pushed().filter(|(_, seat)| graph.pin(&seat.txn) != Phase::Running);
        for number in aborted.map(|(number, _)| number).collect::<Vec<_>>() {
            seats.taken.remove(number);
        }
        if seats.taken.len() < self.parties {
            return;
        }
        seats.tie(graph);
        self.released.store(seats.last, Release);
        seats.taken.drain(|seat| {
            seat.txn.note_woken(WaitState::Listening);
            deferred.wakers.extend(seat.waker);
        });
    }
}

impl Seats {
    /// Makes each party depend on the next.
    fn tie(&self, graph: &mut Graph) {
        let ring = self.taken.pushed().map(|(_, seat)| seat);
        let mut depend = |seat: &Seat, on: &Seat| {
            graph.depend(&seat.txn, seat.scope, &on.txn, Dependency::Message(on.scope));
        };
        for (seat, next) in ring.clone().zip(ring.clone().cycle().skip(1)) {
            if seat.txn.id() != next.txn.id() {
                depend(seat, next);
            } else if let Some(other) = ring.clone().find(|other| other.txn.id() != seat.txn.id()) {
                // A block does not depend on itself, so its two seats are tied through another's.
                depend(seat, other);
                depend(other, next);
            }
        }
    }
}

impl Notifiable for Shared {
    fn notify(&self, seat: u64, event: Event, _: &mut Deferred) -> Option<Arc<Txn>> {
        if event == Event::Annihilated {
            self.seats.lock().taken.remove(seat);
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
