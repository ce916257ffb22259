//! Jobs that pass through a map and a queue under a semaphore, each with a key never used before.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use transactors::{Result, TMap, TQueue, TSemaphore, atomic};

use crate::crew::{Crew, Tally, dawdle, leak, risky};

const PERMITS: usize = 12;

pub struct Collections {
    queue: TQueue<i64>,
    map: TMap<i64, i64>,
    permits: TSemaphore,
    next_key: AtomicI64,
    /// The sum of the keys that are in.
    keys: Tally,
}

pub fn start(crew: &mut Crew) -> &'static Collections {
    let (map, next_key, keys) = Default::default();
    let (queue, permits) = (TQueue::new(8), TSemaphore::new(PERMITS));
    let collections = leak(Collections { queue, map, permits, next_key, keys });
    crew.hire("produce", 2, |_| risky(|| collections.produce()));
    crew.hire("consume", 2, |_| risky(|| collections.consume()));
    crew.hire("count", 1, |_| risky(|| collections.audit()));
    collections
}

impl Collections {
    async fn produce(&'static self) -> Result<()> {
        let key = self.next_key.fetch_add(1, Relaxed);
        assert_eq!(self.map.insert(key, -key).await?, None);
        dawdle().await;
        self.permits.acquire(1).await?;
        self.keys.add(key);
        self.queue.push(key).await
    }

    async fn consume(&'static self) -> Result<()> {
        let key = self.queue.pop().await?;
        dawdle().await;
        assert_eq!(self.map.remove(&key).await?, Some(-key));
        self.keys.add(-key);
        self.permits.release(1).await
    }

    async fn audit(&self) -> Result<()> {
        let taken = PERMITS - self.permits.available().await;
        assert_eq!([self.queue.len().await?, self.map.len().await?], [taken; 2]);
        assert_eq!(self.map.entries().await?.len(), taken);
        Ok(())
    }

    pub async fn check(&self) -> Result<()> {
        atomic(|| self.audit()).await?;
        let entries = self.map.entries().await?;
        assert_eq!(entries.iter().map(|(key, _)| key).sum::<i64>(), self.keys.total());
        Ok(())
    }
}
