//! Publishing one message to many mailboxes.

use std::collections::HashSet;
use std::fmt;

use crate::{Addr, Error, Result, TVar, atomic};

/// Delivers each message to all its subscribers or to none. Cloning it gives another handle to it.
///
/// Each method is part of the current block, or else a block of its own, and has done nothing if
/// its future is dropped. Publishers do not wait for each other, so each one's messages arrive in
/// order, but two subscribers may see those of two publishers interleaved differently.
///
/// ```
/// use transactors::{Topic, mailbox};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
/// let prices = Topic::new();
/// let ((chart, charted), (ledger, booked)) = (mailbox(), mailbox());
/// prices.subscribe(chart).await;
/// prices.subscribe(ledger).await;
///
/// assert_eq!(prices.publish(42).await?, 2);
/// assert_eq!((charted.receive().await?, booked.receive().await?), (42, 42));
/// # Ok(()) }
/// ```
pub struct Topic<M> {
    subscribers: TVar<Vec<Addr<M>>>,
}

impl<M: Clone + Send + 'static> Topic<M> {
    /// A topic without subscribers.
    pub fn new() -> Self {
        Self { subscribers: TVar::new(Vec::new()).named("Topic subscribers") }
    }

    /// Adds a subscriber, and returns whether it is new. The address keeps its mailbox open until
    /// it is unsubscribed or the topic is dropped.
    pub async fn subscribe(&self, subscriber: Addr<M>) -> bool {
        let add = |subscribers: &mut Vec<_>| {
            let is_new = !subscribers.contains(&subscriber);
            subscribers.extend(is_new.then_some(subscriber));
            is_new
        };
        self.subscribers.update(add).await
    }

    /// Removes a subscriber, and returns whether it was one.
    pub async fn unsubscribe(&self, subscriber: &Addr<M>) -> bool {
        let remove = |subscribers: &mut Vec<_>| {
            let index = subscribers.iter().position(|known| known == subscriber);
            index.map(|index| subscribers.remove(index)).is_some()
        };
        self.subscribers.update(remove).await
    }

    /// Sends `message` to every subscriber, and returns how many those are.
    ///
    /// It waits until every bounded mailbox has room. A subscriber whose mailbox has closed is
    /// unsubscribed, and not counted.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    pub async fn publish(&self, message: M) -> Result<usize> {
        // Each attempt gets its copy by value, so the future is `Send` even if `M` is not `Sync`.
        atomic(move || self.deliver(message.clone())).await
    }

    #[expect(clippy::mutable_key_type, reason = "an address hashes by identity")]
    async fn deliver(&self, message: M) -> Result<usize> {
        let subscribers = self.subscribers.get().await;
        let mut closed = HashSet::new();
        for subscriber in &subscribers {
            match subscriber.send(message.clone()).await {
                Err(Error::Closed) => _ = closed.insert(subscriber),
                sent => sent?,
            }
        }
        if !closed.is_empty() {
            let prune = |all: &mut Vec<_>| {
                all.retain(|known| !closed.contains(known));
                all.shrink_to_fit();
            };
            self.subscribers.update(prune).await;
        }
        Ok(subscribers.len() - closed.len())
    }
}

impl<M> Clone for Topic<M> {
    fn clone(&self) -> Self {
        Self { subscribers: self.subscribers.clone() }
    }
}

impl<M: Clone + Send + 'static> Default for Topic<M> {
    fn default() -> Self {
        Self::new()
    }
}

impl<M> fmt::Debug for Topic<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Topic").finish_non_exhaustive()
    }
}
