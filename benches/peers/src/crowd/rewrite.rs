//! The tasks read one counter, yield, and write it back one higher. One operation is all three.

use std::sync::Arc;

use tokio::sync::Mutex;
use tokio::task::yield_now;
use transactors::{TVar, atomic};

use super::{Crowd, Sample};
use crate::measure::Flavor;

pub trait Counter: Send + Sync + 'static {
    fn zero() -> Self;

    fn increment(&self) -> impl Future<Output = ()> + Send;

    fn count(&self) -> impl Future<Output = u64> + Send;
}

pub type Ours = TVar<u64>;
pub type Tokio = Mutex<u64>;

impl Counter for Ours {
    fn zero() -> Self {
        Self::new(0)
    }

    async fn increment(&self) {
        let block = || async {
            let count = self.get().await;
            yield_now().await;
            self.set(count + 1).await;
            Ok(())
        };
        atomic(block).await.expect("the block commits");
    }

    async fn count(&self) -> u64 {
        self.load()
    }
}

impl Counter for Tokio {
    fn zero() -> Self {
        Self::new(0)
    }

    async fn increment(&self) {
        let mut locked = self.lock().await;
        let count = *locked;
        yield_now().await;
        *locked = count + 1;
    }

    async fn count(&self) -> u64 {
        *self.lock().await
    }
}

pub fn time<C: Counter>(flavor: Flavor, crowd: Crowd) -> Sample {
    flavor.run(async move {
        let counter = Arc::new(C::zero());
        let timed = crowd.time(|task, mut watch| {
            let counter = counter.clone();
            async move {
                for _ in 0..crowd.share(task) {
                    let started = watch.start();
                    counter.increment().await;
                    watch.stop(started);
                }
                watch
            }
        });
        let sample = timed.await;
        assert_eq!(counter.count().await, crowd.operations);
        sample
    })
}
