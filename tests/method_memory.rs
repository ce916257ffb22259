//! What transactors with methods ask of the allocator.
//!
//! Its counts are for the whole process, so one test runs the cases in turn.

#[path = "rules/support/watchdog.rs"]
mod watchdog;

use std::alloc::System;
use std::sync::Arc;
use std::time::Duration;

use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use transactors::{Context, Result, atomic, transactor, wait_until};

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

/// It has something to drop, so it lives on the heap.
#[derive(Clone)]
struct Shelf {
    visits: u64,
    books: Arc<Vec<u64>>,
}

#[transactor]
impl Shelf {
    pub fn count(&self, _: &Context<Self>) -> usize {
        self.books.len()
    }

    pub async fn count_later(&self) -> usize {
        self.books.len()
    }

    pub fn visit(&mut self) {
        self.visits += 1;
    }
}

#[test]
fn methods_are_cheap() {
    watchdog::within(Duration::from_secs(120), || {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        runtime.block_on(calls_allocate_nothing()).unwrap();
        runtime.block_on(other_calls_allocate_what_the_docs_say()).unwrap();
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

async fn other_calls_allocate_what_the_docs_say() -> Result<()> {
    async fn allocations<T>(call: impl AsyncFn() -> Result<T>) -> Result<usize> {
        call().await?;
        let region = Region::new(ALLOCATOR);
        call().await?;
        Ok(region.change().allocations)
    }
    let shelf = ShelfRef::new(Shelf { visits: 0, books: Arc::new(vec![0; MANY]) });
    assert_eq!(allocations(async || shelf.count().await).await?, 0);
    assert_eq!(allocations(async || shelf.visit().await).await?, 1);
    assert_eq!(allocations(async || atomic(|| shelf.count_later()).await).await?, 1);
    assert_eq!(allocations(async || shelf.count_later().await).await?, 2);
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
