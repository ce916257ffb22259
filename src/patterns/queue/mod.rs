//! A bounded queue whose two ends are separate variables.
//!
//! Each end counts the items that have passed it. An end reads the other only when it has run out
//! of items or of known room, so a producer and a consumer seldom conflict.

mod persistent;

use std::fmt;
use std::sync::Arc;

use tokio::task::coop::unconstrained;

use crate::stm::Outcome::{Hidden, Shown};
use crate::{Result, TVar, atomic, retry, wait_until};
use persistent::PersistentQueue;

/// A first-in, first-out queue of limited length. Cloning it gives another handle to it.
///
/// Each method is part of the current block, or else a block of its own, and has done nothing if
/// its future is dropped. Unlike a mailbox, the queue waits by [`retry`], so
/// [`or_else`](crate::or_else) can choose between queues; and it shows an item to no unlinked block
/// before the push has committed.
///
/// ```
/// use transactors::{TQueue, or_else};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
/// let (urgent, routine) = (TQueue::new(8), TQueue::new(100));
/// routine.push("sweep").await?;
/// assert_eq!(or_else(|| urgent.pop(), || routine.pop()).await?, "sweep");
/// # Ok(()) }
/// ```
pub struct TQueue<T> {
    front: TVar<Front<T>>,
    back: TVar<Back<T>>,
    capacity: usize,
}

/// What a block can wait for at either end: an item to pop, or room to push.
const ITEM: usize = 0;
const ROOM: usize = 1;

/// The consumers' end, with the oldest items.
#[derive(Clone)]
struct Front<T> {
    items: PersistentQueue<T>,
    /// How many items have been popped here.
    popped: u64,
    /// How many of those pops the back has been told of.
    reported: u64,
}

/// The producers' end, with the newest items.
#[derive(Clone)]
struct Back<T> {
    items: PersistentQueue<T>,
    /// How many items have been pushed, less those that were popped straight from the back.
    pushed: u64,
    /// The front's `popped`, as last reported. It may lag.
    known_popped: u64,
    capacity: u64,
}

impl<T: Clone> Front<T> {
    /// Whether a block that waits for `need` should look at the front.
    fn meets(&self, need: usize) -> bool {
        if need == ITEM { !self.items.is_empty() } else { self.popped > self.reported }
    }

    fn pop(&mut self) -> Option<Arc<T>> {
        self.items.pop().inspect(|_| self.popped += 1)
    }

    /// Gives the count of pops, for the back to `learn`.
    fn report(&mut self) -> u64 {
        self.reported = self.popped;
        self.popped
    }
}

impl<T: Clone> Back<T> {
    /// Whether a block that waits for `need` should look at the back.
    fn meets(&self, need: usize) -> bool {
        if need == ITEM { !self.items.is_empty() } else { self.max_len() < self.capacity }
    }

    /// An upper bound on the queue's length.
    fn max_len(&self) -> u64 {
        self.pushed - self.known_popped
    }

    /// Takes in a count of pops that the front has reported.
    fn learn(&mut self, popped: u64) -> &mut Self {
        self.known_popped = self.known_popped.max(popped);
        self
    }

    fn try_push(&mut self, item: &Arc<T>) -> bool {
        let has_room = self.meets(ROOM);
        if has_room {
            self.items.push(item.clone());
            self.pushed += 1;
        }
        has_room
    }

    /// Takes the oldest item straight from the back. The front must be empty.
    fn pop(&mut self) -> Option<Arc<T>> {
        self.items.pop().inspect(|_| self.pushed -= 1)
    }

    /// Takes the only item of the whole queue, which then need not pass the front.
    fn pop_sole(&mut self) -> Option<Arc<T>> {
        (self.max_len() == 1).then(|| self.pop())?
    }
}

impl<T: Clone + Send + Sync + 'static> TQueue<T> {
    /// An empty queue for up to `capacity` items. It takes memory only for those that it holds.
    ///
    /// # Panics
    ///
    /// If `capacity` is zero.
    #[track_caller]
    pub fn new(capacity: usize) -> Self {
        assert!(capacity > 0, "a `TQueue` needs a capacity of at least 1");
        let front = Front { items: PersistentQueue::default(), popped: 0, reported: 0 };
        let back = Back {
            items: PersistentQueue::default(),
            pushed: 0,
            known_popped: 0,
            capacity: capacity as u64,
        };
        Self {
            front: TVar::with_needs(front, Front::meets).named("TQueue front"),
            back: TVar::with_needs(back, Back::meets).named("TQueue back"),
            capacity,
        }
    }

    /// Adds an item at the back, or calls [`retry`] if the queue is full.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    pub async fn push(&self, item: T) -> Result<()> {
        let item = &Arc::new(item);
        atomic(|| async {
            if self.back.update_if(ROOM, Hidden, |back| back.try_push(item)).await == Some(true) {
                return Ok(());
            }
            let Some(popped) = self.front.update_if(ROOM, Shown, Front::report).await else {
                return retry().await;
            };
            wait_until(self.back.update(|back| back.learn(popped).try_push(item)).await).await
        })
        .await
    }

    /// Takes the item at the front, or calls [`retry`] if the queue is empty.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    pub async fn pop(&self) -> Result<T> {
        let item = atomic(|| async {
            if let Some(Some(item)) = self.front.update_if(ITEM, Shown, Front::pop).await {
                return Ok(item);
            }
            let item = match self.back.update_if(ITEM, Shown, Back::pop_sole).await {
                // Must not yield, or a joined `pop` could find the items at neither end.
                Some(None) => unconstrained(self.pop_and_refill()).await,
                sole => sole.flatten(),
            };
            match item {
                Some(item) => Ok(item),
                None => retry().await,
            }
        });
        item.await.map(Arc::unwrap_or_clone)
    }

    /// Pops the oldest item, and moves the back's items to an empty front. The block must hold the
    /// back already, so that only the first step can wait.
    async fn pop_and_refill(&self) -> Option<Arc<T>> {
        let popped =
            match self.front.update(|front| front.pop().ok_or_else(|| front.report())).await {
                Ok(item) => return Some(item),
                Err(popped) => popped,
            };
        let empty =
            |back: &mut Back<T>| (back.learn(popped).pop(), std::mem::take(&mut back.items));
        let (item, rest) = self.back.update(empty).await;
        self.front.update(|front| front.items = rest).await;
        item
    }

    /// How many items it holds.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    pub async fn len(&self) -> Result<usize> {
        atomic(|| async {
            let popped = self.front.with(|front| front.popped).await;
            Ok(self.back.with(|back| back.pushed - popped).await as usize)
        })
        .await
    }

    /// Whether it holds no item.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    pub async fn is_empty(&self) -> Result<bool> {
        Ok(self.len().await? == 0)
    }

    /// How many items it can hold.
    pub fn capacity(&self) -> usize {
        self.capacity
    }
}

impl<T> Clone for TQueue<T> {
    fn clone(&self) -> Self {
        Self { front: self.front.clone(), back: self.back.clone(), capacity: self.capacity }
    }
}

impl<T> fmt::Debug for TQueue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TQueue").field("capacity", &self.capacity).finish_non_exhaustive()
    }
}
