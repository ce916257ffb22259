//! A count of permits that blocks take and give back.

use crate::stm::Outcome;
use crate::{Error, Result, TVar, atomic, wait_until};

/// A counting semaphore for blocks. Cloning it gives another handle to it.
///
/// Each method is part of the current block, or else a block of its own, and has done nothing if
/// its future is dropped. A rollback gives back the permits that it took; after a commit they stay
/// taken until someone calls [`release`](Self::release). Of the waiters for whom there are
/// enough permits, the oldest is woken first, and newcomers pass it only a few times. Permits are not
/// saved up, so small requests can keep a large one waiting.
///
/// ```
/// use transactors::{TSemaphore, atomic};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> transactors::Result<()> {
/// let (cores, gigabytes) = (TSemaphore::new(8), TSemaphore::new(32));
/// // It holds neither while it waits for both, so the order does not matter.
/// atomic(|| async {
///     cores.acquire(2).await?;
///     gigabytes.acquire(12).await
/// })
/// .await?;
/// assert_eq!((cores.available().await, gigabytes.available().await), (6, 20));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct TSemaphore {
    permits: TVar<usize>,
}

impl TSemaphore {
    /// A semaphore with this many permits available.
    pub fn new(permits: usize) -> Self {
        let permits = TVar::with_needs(permits, |available, wanted| *available >= wanted);
        Self { permits: permits.named("TSemaphore permits") }
    }

    /// Takes this many permits, or calls [`retry`](crate::retry) if there are too few.
    ///
    /// # Errors
    ///
    /// Those of [`atomic`], if it is a block of its own.
    pub async fn acquire(&self, permits: usize) -> Result<()> {
        // One step, so that futures joined in a block cannot both take the same permits.
        let take = |available: &mut usize| available.checked_sub(permits).map(|n| *available = n);
        atomic(|| async {
            wait_until(
                self.permits.update_if(permits, Outcome::Hidden, take).await.flatten().is_some(),
            )
            .await
        })
        .await
    }

    /// Adds this many permits, which need not have been acquired.
    ///
    /// # Errors
    ///
    /// [`Error::Misuse`], and nothing is added, if there would be more than `usize::MAX`.
    pub async fn release(&self, permits: usize) -> Result<()> {
        let add = |available: &mut usize| available.checked_add(permits).map(|n| *available = n);
        let added = self.permits.update(add).await;
        added.ok_or_else(|| Error::misuse("a semaphore cannot hold more than `usize::MAX` permits"))
    }

    /// How many permits can be acquired now.
    pub async fn available(&self) -> usize {
        self.permits.get().await
    }
}
