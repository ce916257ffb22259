//! What transactors with methods ask of the allocator.
//!
//! Its counts are for the whole process, so one test runs the cases in turn.

#[path = "rules/support/watchdog.rs"]
mod watchdog;

use std::alloc::System;
use std::time::Duration;

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use transactors::{Result, atomic, transactor, wait_until};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const MANY: usize = 5000;

#[derive(Clone)]
struct Counter(u64);

#[transactor]
impl Counter {
    pub fn get(&self) -> u64 {
        self.0
    }

    #[mail]
    pub fn add(&mut self, amount: u64) {
        self.0 += amount;
    }
}

#[test]
fn methods_are_cheap() {
    watchdog::within(Duration::from_secs(120), || {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        runtime.block_on(calls_allocate_nothing()).unwrap();
        runtime.block_on(an_idle_one_is_small_whatever_it_has_done()).unwrap();
    });
}

async fn calls_allocate_nothing() -> Result<()> {
    let [one, other] = [0, 0].map(|count| CounterRef::new(Counter(count)));
    let steps = async || {
        for _ in 0..MANY {
            one.add(1).await?;
            atomic(|| async {
                other.add(one.get().await?).await?;
                other.add(1).await
            })
            .await?;
        }
        Ok::<_, transactors::Error>(())
    };
    steps().await?;
    let region = Region::new(ALLOCATOR);
    steps().await?;
    assert_eq!((region.change().allocations, region.change().reallocations), (0, 0));
    Ok(())
}

async fn an_idle_one_is_small_whatever_it_has_done() -> Result<()> {
    let region = Region::new(ALLOCATOR);
    let mut counters = Vec::with_capacity(MANY);
    for _ in 0..MANY {
        let counter = CounterRef::new(Counter(0));
        counter.mail().add(1).await?;
        counter.timer("fires").after(Duration::ZERO).add(1).await?;
        counter.timer("cancelled").after(Duration::MAX).add(1).await?;
        assert!(counter.timer("cancelled").cancel().await?);
        atomic(|| async { wait_until(counter.get().await? == 2).await }).await?;
        counters.push(counter);
    }
    let change = region.change();
    let bytes = change.bytes_allocated - change.bytes_deallocated;
    // glibc puts a word before each allocation.
    let headers = (change.allocations - change.deallocations) * size_of::<usize>();
    assert!(bytes + headers <= 250 * MANY, "{} bytes each", (bytes + headers) / MANY);
    Ok(())
}
