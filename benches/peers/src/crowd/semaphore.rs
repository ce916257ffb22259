//! The tasks take one of four permits, yield, and give it back. One operation is all three.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::task::yield_now;
use transactors::TSemaphore;

use super::{Crowd, Sample};
use crate::measure::Flavor;

const PERMITS: usize = 4;

pub trait Permits: Send + Sync + 'static {
    fn full() -> Self;

    fn take(&self) -> impl Future<Output = ()> + Send;

    fn give(&self) -> impl Future<Output = ()> + Send;

    fn left(&self) -> impl Future<Output = usize> + Send;
}

pub type Ours = TSemaphore;
pub type Tokio = tokio::sync::Semaphore;

impl Permits for Ours {
    fn full() -> Self {
        Self::new(PERMITS)
    }

    async fn take(&self) {
        self.acquire(1).await.expect("a permit");
    }

    async fn give(&self) {
        self.release(1).await.expect("room for a permit");
    }

    async fn left(&self) -> usize {
        self.available().await
    }
}

impl Permits for Tokio {
    fn full() -> Self {
        Self::new(PERMITS)
    }

    async fn take(&self) {
        self.acquire().await.expect("a permit").forget();
    }

    async fn give(&self) {
        self.add_permits(1);
    }

    async fn left(&self) -> usize {
        self.available_permits()
    }
}

pub fn time<P: Permits>(flavor: Flavor, crowd: Crowd) -> Sample {
    flavor.run(async move {
        let (permits, holders) = (Arc::new(P::full()), Arc::new(AtomicUsize::new(0)));
        let timed = crowd.time(|task, mut watch| {
            let (permits, holders) = (permits.clone(), holders.clone());
            async move {
                for _ in 0..crowd.share(task) {
                    let started = watch.start();
                    permits.take().await;
                    assert!(holders.fetch_add(1, Relaxed) < PERMITS, "too many hold a permit");
                    yield_now().await;
                    holders.fetch_sub(1, Relaxed);
                    permits.give().await;
                    watch.stop(started);
                }
                watch
            }
        });
        let sample = timed.await;
        assert_eq!(permits.left().await, PERMITS);
        sample
    })
}
