//! The tasks wait at an empty queue, and one producer yields after each push.
//!
//! One operation is one item. Its latency runs from push to pop, since a pop alone mostly idles.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::task::yield_now;
use transactors::TQueue;

use super::sample::{Stopwatch, beside, until_reaches};
use super::{Crowd, Sample};
use crate::measure::Flavor;

/// Its number, and when it was pushed.
type Item = (u64, Option<Instant>);

pub trait Queue: Send + Sync + 'static {
    fn unbounded() -> Self;

    fn put(&self, item: Item) -> impl Future<Output = ()> + Send;

    fn take(&self) -> impl Future<Output = Item> + Send;
}

pub type Ours = TQueue<Item>;

impl Queue for Ours {
    fn unbounded() -> Self {
        Self::new(usize::MAX)
    }

    async fn put(&self, item: Item) {
        self.push(item).await.expect("the push commits");
    }

    async fn take(&self) -> Item {
        self.pop().await.expect("the pop commits")
    }
}

/// The semaphore has a permit for each item.
pub struct Deque(Semaphore, Mutex<VecDeque<Item>>);

impl Queue for Deque {
    fn unbounded() -> Self {
        Self(Semaphore::new(0), Mutex::default())
    }

    async fn put(&self, item: Item) {
        self.1.lock().push_back(item);
        self.0.add_permits(1);
    }

    async fn take(&self) -> Item {
        self.0.acquire().await.expect("a permit").forget();
        self.1.lock().pop_front().expect("an item for each permit")
    }
}

/// The consumers have no fixed shares, so that the crowd keeps its size to the last item.
struct Shared<Q> {
    queue: Q,
    consumers: AtomicUsize,
    tally: Mutex<Tally>,
    all_taken: Notify,
}

struct Tally {
    taken: Vec<bool>,
    left: u64,
    watch: Stopwatch,
}

async fn consume(shared: Arc<Shared<impl Queue>>) {
    shared.consumers.fetch_add(1, Relaxed);
    loop {
        let (number, pushed) = shared.queue.take().await;
        let mut tally = shared.tally.lock();
        tally.watch.stop(pushed);
        assert!(!std::mem::replace(&mut tally.taken[number as usize], true), "taken twice");
        tally.left -= 1;
        if tally.left == 0 {
            shared.all_taken.notify_one();
        }
    }
}

pub fn time<Q: Queue>(flavor: Flavor, crowd: Crowd) -> Sample {
    let items = crowd.operations;
    let tally = Tally { taken: vec![false; items as usize], left: items, watch: crowd.stopwatch() };
    flavor.run(async move {
        let shared = Arc::new(Shared {
            queue: Q::unbounded(),
            consumers: AtomicUsize::new(0),
            tally: Mutex::new(tally),
            all_taken: Notify::new(),
        });
        let consumers = (0..crowd.tasks).map(|_| consume(shared.clone())).collect();
        until_reaches(&shared.consumers, crowd.tasks).await;
        let producer = Crowd { tasks: 1, ..crowd }.time(|_, watch| {
            let shared = shared.clone();
            async move {
                for number in 0..items {
                    shared.queue.put((number, watch.start())).await;
                    yield_now().await;
                }
                shared.all_taken.notified().await;
                watch
            }
        });
        let sample = beside(consumers, producer).await;
        let latencies = std::mem::take(&mut shared.tally.lock().watch.laps);
        Sample { latencies, ..sample }
    })
}
