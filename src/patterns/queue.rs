//! A bounded queue whose two ends are separate variables.
//!
//! Each end counts the items that have passed it. An end looks at the other only when what it last
//! learnt there is used up, so a producer and a consumer seldom conflict.

use std::fmt;
use std::sync::Arc;

use tokio::task::coop::unconstrained;

use super::stack::Stack;
use crate::{Result, TVar, atomic, retry, wait_until};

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

#[derive(Clone)]
struct Front<T> {
    /// The oldest on top.
    items: Stack<T>,
    popped: u64,
}

#[derive(Clone)]
struct Back<T> {
    /// The newest on top.
    items: Stack<T>,
    pushed: u64,
    /// At least this many have been popped.
    known_popped: u64,
}

impl<T> Front<T> {
    fn pop(&mut self) -> Option<Arc<T>> {
        self.items.pop().inspect(|_| self.popped += 1)
    }

    fn append(&mut self, newest_first: Stack<T>) -> &mut Self {
        let older = std::mem::take(&mut self.items).pour_onto(Stack::default());
        self.items = older.pour_onto(newest_first.pour_onto(Stack::default()));
        self
    }
}

impl<T> Back<T> {
    fn try_push(&mut self, item: &Arc<T>, popped: u64, capacity: usize) -> bool {
        self.known_popped = self.known_popped.max(popped);
        let has_room = self.pushed - self.known_popped < capacity as u64;
        if has_room {
            self.items.push(item.clone());
            self.pushed += 1;
        }
        has_room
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
        let front = Front { items: Stack::default(), popped: 0 };
        let back = Back { items: Stack::default(), pushed: 0, known_popped: 0 };
        Self {
            front: TVar::new(front).named("TQueue front"),
            back: TVar::new(back).named("TQueue back"),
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
        let try_push = |popped| self.back.update(move |b| b.try_push(item, popped, self.capacity));
        atomic(|| async {
            if try_push(0).await {
                return Ok(());
            }
            let popped = self.front.with(|front| front.popped).await;
            wait_until(try_push(popped).await).await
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
            if let Some(item) = self.front.update(Front::pop).await {
                return Ok(item);
            }
            let newer = self.back.update(|back| std::mem::take(&mut back.items)).await;
            // Without yielding, or a `pop` joined with this one could find the items at neither end.
            match unconstrained(self.front.update(|front| front.append(newer).pop())).await {
                Some(item) => Ok(item),
                None => retry().await,
            }
        });
        item.await.map(Arc::unwrap_or_clone)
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
