//! The tasks push into a small full queue, and one consumer yields after each pop.
//!
//! One operation is one item, and its latency is that of the push.

use tokio::sync::mpsc;
use tokio::task::yield_now;
use transactors::TQueue;

use super::{Crowd, Sample};
use crate::measure::Flavor;

const CAPACITY: usize = 4;

/// Who pushed it, and how many they had pushed before.
type Item = (usize, u64);

pub trait Sender: Clone + Send + Sync + 'static {
    type Receiver: Send;

    fn open() -> (Self, Self::Receiver);

    fn put(&self, item: Item) -> impl Future<Output = ()> + Send;

    fn take(receiver: &mut Self::Receiver) -> impl Future<Output = Item> + Send;
}

pub type Ours = TQueue<Item>;
pub type Tokio = mpsc::Sender<Item>;

impl Sender for Ours {
    type Receiver = Self;

    fn open() -> (Self, Self) {
        let queue = Self::new(CAPACITY);
        (queue.clone(), queue)
    }

    async fn put(&self, item: Item) {
        self.push(item).await.expect("the push commits");
    }

    async fn take(receiver: &mut Self) -> Item {
        receiver.pop().await.expect("the pop commits")
    }
}

impl Sender for Tokio {
    type Receiver = mpsc::Receiver<Item>;

    fn open() -> (Self, Self::Receiver) {
        mpsc::channel(CAPACITY)
    }

    async fn put(&self, item: Item) {
        self.send(item).await.expect("the consumer runs");
    }

    async fn take(receiver: &mut Self::Receiver) -> Item {
        receiver.recv().await.expect("an item")
    }
}

async fn consume<S: Sender>(mut receiver: S::Receiver, crowd: Crowd) {
    let mut next = vec![0; crowd.tasks];
    for _ in 0..crowd.operations {
        let (producer, number) = S::take(&mut receiver).await;
        assert_eq!(number, next[producer], "the order of producer {producer}");
        next[producer] += 1;
        yield_now().await;
    }
}

pub fn time<S: Sender>(flavor: Flavor, crowd: Crowd) -> Sample {
    flavor.run(async move {
        let (sender, receiver) = S::open();
        let mut receiver = Some(receiver);
        let with_consumer = Crowd { tasks: crowd.tasks + 1, ..crowd };
        let timed = with_consumer.time(|task, mut watch| {
            let (sender, receiver) = (sender.clone(), receiver.take_if(|_| task == crowd.tasks));
            async move {
                if let Some(receiver) = receiver {
                    consume::<S>(receiver, crowd).await;
                    return watch;
                }
                for number in 0..crowd.share(task) {
                    let started = watch.start();
                    sender.put((task, number)).await;
                    watch.stop(started);
                }
                watch
            }
        });
        timed.await
    })
}
