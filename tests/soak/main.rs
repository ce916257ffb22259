//! Mixed load with crashes, kills and cancellations: the totals stay exact, the heap stays flat,
//! and nothing stalls.
//!
//! ```sh
//! SOAK_SECONDS=600 cargo test --release --test soak -- --nocapture
//! ```

mod accounts;
mod clusters;
mod collections;
mod crew;
mod timers;
mod variables;
#[path = "../rules/support/watchdog.rs"]
mod watchdog;

use std::alloc::System;
use std::time::Duration;

use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use tokio::time::{Instant, sleep};
use transactors::{Result, inspect};

use crew::Crew;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const WINDOWS: u32 = 8;
/// The windows in which pools and tables are still finding their size.
const WARM_UP: usize = 2;
/// Twice what they can still take after that in a short run. It does not grow with the length of
/// the run, so a long one shows a leak of less than a byte a block.
const SLACK_BYTES: usize = 1 << 20;
/// Twice the stall limit, so that a stall is reported as one.
const HANG: Duration = Duration::from_secs(60);

#[test]
fn mixed_load_keeps_totals_exact_and_memory_flat() {
    let seconds = std::env::var("SOAK_SECONDS")
        .map_or(2, |text| text.parse().expect("SOAK_SECONDS is not a whole number"));
    let length = Duration::from_secs(seconds);
    watchdog::within(length + 5 * HANG, move || {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        builder.worker_threads(3).enable_time().build().unwrap().block_on(soak(length)).unwrap();
    });
}

async fn soak(length: Duration) -> Result<()> {
    let mut crew = Crew::default();
    let accounts = accounts::start(&mut crew).await?;
    let variables = variables::start(&mut crew);
    let clusters = clusters::start(&mut crew)?;
    let collections = collections::start(&mut crew);
    timers::start(&mut crew);

    let mut floors = Vec::new();
    for _ in 0..WINDOWS {
        floors.push(least_heap(&mut crew, length / WINDOWS).await);
    }
    crew.finish().await;
    println!("{crew}\n{:?}\nleast live heap in each window: {floors:?}", inspect::stats());

    accounts.check().await?;
    variables.check().await?;
    clusters.check().await?;
    collections.check().await?;
    assert!(inspect::snapshot().blocks.is_empty(), "blocks are left:\n{}", inspect::snapshot());
    let growth = floors[floors.len() - 1].saturating_sub(floors[WARM_UP]);
    assert!(growth <= SLACK_BYTES, "the live heap grew by {growth} bytes: {floors:?}");
    Ok(())
}

/// The least live heap in a window, which work in flight does not raise and a leak does.
///
/// The window lasts until every job has got on, however busy the machine is.
async fn least_heap(crew: &mut Crew, length: Duration) -> usize {
    let (start, before, mut least) = (Instant::now(), crew.progress(), usize::MAX);
    loop {
        sleep(Duration::from_millis(5)).await;
        let heap = ALLOCATOR.stats();
        least = least.min(heap.bytes_allocated.saturating_sub(heap.bytes_deallocated));
        crew.expect_no_failure();
        match crew.idle_since(&before) {
            None if start.elapsed() >= length => return least,
            Some(job) if start.elapsed() >= length + HANG => {
                panic!("`{job}` hangs:\n{}", inspect::snapshot())
            }
            _ => {}
        }
    }
}
