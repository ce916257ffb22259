//! Twenty parties meet at a barrier again and again. One operation is one party's wait.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use tokio::task::JoinSet;
use transactors::atomic;

use crate::measure::{Flavor, nanos_each};

const PARTIES: usize = 20;

trait Meeting: Send + Sync + 'static {
    fn meet(&self) -> impl Future<Output = ()> + Send;
}

impl Meeting for transactors::Barrier {
    async fn meet(&self) {
        atomic(|| self.wait()).await.expect("the block commits");
    }
}

impl Meeting for tokio::sync::Barrier {
    async fn meet(&self) {
        self.wait().await;
    }
}

pub fn in_blocks(flavor: Flavor, waits: u64) -> f64 {
    time(flavor, waits, transactors::Barrier::new(PARTIES))
}

pub fn tokio(flavor: Flavor, waits: u64) -> f64 {
    time(flavor, waits, tokio::sync::Barrier::new(PARTIES))
}

/// The round that a party has reached, on a cache line of its own.
#[derive(Default)]
#[repr(align(128))]
struct Reached(AtomicU64);

fn time(flavor: Flavor, waits: u64, barrier: impl Meeting) -> f64 {
    let rounds = waits.div_ceil(PARTIES as u64);
    let shared = Arc::new((barrier, <[Reached; PARTIES]>::default()));
    flavor.run(async move {
        let started = Instant::now();
        let mut parties = JoinSet::new();
        for party in 0..PARTIES {
            let shared = shared.clone();
            parties.spawn(async move {
                let (barrier, reached) = &*shared;
                for round in 1..=rounds {
                    reached[party].0.store(round, Relaxed);
                    barrier.meet().await;
                    let neighbour = reached[(party + 1) % PARTIES].0.load(Relaxed);
                    assert!(neighbour >= round, "a party passed too early");
                }
            });
        }
        parties.join_all().await;
        nanos_each(started.elapsed(), rounds * PARTIES as u64)
    })
}
