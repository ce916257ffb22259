//! Memory follows live work, not history.
//!
//! The allocator's counts are for the whole process, so one test runs the cases in turn.

#[path = "rules/support/watchdog.rs"]
mod watchdog;

use std::alloc::System;
use std::future::pending;
use std::pin::pin;
use std::time::Duration;

use futures::poll;
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, Stats, StatsAlloc};
use transactors::{
    Barrier, Error, Reply, Result, TVar, atomic, bounded, mailbox, manual, wait_until,
};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const MILLION: usize = 1_000_000;
const MANY: usize = 20_000;
const WARM_UP: usize = 2000;

/// Under one byte a step, so that keeping anything at all for each step shows.
const SLACK_BYTES: isize = 16 * 1024;

#[test]
fn memory_follows_live_work() {
    watchdog::within(Duration::from_secs(600), || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.enable_time().build().unwrap().block_on(async {
            plain_messages_allocate_nothing().await;
            small_blocks_allocate_nothing().await;
            commits_leave_nothing_behind().await;
            parked_readers_pin_no_history().await;
            cancelled_waiters_leave_nothing_behind().await;
            annihilated_messages_need_no_reader().await;
            a_chain_that_never_empties_stays_short().await;
            clusters_and_served_asks_leave_nothing_behind().await;
        });
    });
}

/// What `steps` steps ask of the allocator, once a few more have filled pools and buffers.
async fn measure(steps: usize, mut step: impl AsyncFnMut()) -> Stats {
    for _ in 0..WARM_UP {
        step().await;
    }
    let region = Region::new(ALLOCATOR);
    for _ in 0..steps {
        step().await;
    }
    region.change()
}

async fn assert_flat(what: &str, steps: usize, step: impl AsyncFnMut()) {
    let stats = measure(steps, step).await;
    let growth = stats.bytes_allocated as isize - stats.bytes_deallocated as isize;
    assert!(growth < SLACK_BYTES, "{what}: {growth} bytes more after {steps} steps");
}

async fn assert_no_allocation(what: &str, mut step: impl AsyncFnMut()) {
    // The test harness allocates on its own thread as it starts, which can spoil one count.
    let counts = [measure(10_000, &mut step).await, measure(10_000, &mut step).await];
    let counts = counts.map(|stats| stats.allocations + stats.reallocations);
    assert!(counts.contains(&0), "{what}: {counts:?} allocations");
}

async fn increment(var: &TVar<usize>) -> Result<()> {
    var.update(|n| *n += 1).await;
    Ok(())
}

async fn plain_messages_allocate_nothing() {
    for (addr, inbox) in [mailbox(), bounded(2)] {
        assert_no_allocation("a queued message", async || {
            addr.send(1).await.unwrap();
            inbox.receive().await.unwrap();
        })
        .await;
        assert_no_allocation("an awaited message", async || {
            tokio::try_join!(biased; inbox.receive(), addr.send(1)).unwrap();
        })
        .await;
    }
}

async fn small_blocks_allocate_nothing() {
    let (x, y, (addr, inbox)) = (TVar::new(0), TVar::new(0), mailbox());
    assert_no_allocation("a call outside a block", async || increment(&x).await.unwrap()).await;
    assert_no_allocation("a block on two variables", async || {
        let block = atomic(|| async {
            y.set(x.get().await).await;
            increment(&x).await
        });
        block.await.unwrap();
    })
    .await;
    addr.send(1).await.unwrap();
    assert_no_allocation("a block that passes a message on", async || {
        let block = atomic(|| async { addr.send(inbox.receive().await?).await });
        block.await.unwrap();
    })
    .await;
}

async fn commits_leave_nothing_behind() {
    let (x, only_read) = (TVar::new(0), TVar::new(0));
    // The million are made beside parked readers, below.
    assert_flat("commits", MANY, async || {
        let block = atomic(|| async {
            only_read.get().await;
            increment(&x).await
        });
        block.await.unwrap();
    })
    .await;
    assert_flat("short-lived variables and mailboxes", MANY, async || {
        let (var, (addr, _inbox)) = (TVar::chained(0), mailbox());
        let block = atomic(|| async { increment(&var).await.and(addr.send(()).await) });
        block.await.unwrap();
    })
    .await;
}

async fn parked_readers_pin_no_history() {
    let (x, untouched) = (TVar::new(0), TVar::new(0));
    let mut block = pin!(atomic(|| async {
        x.get().await;
        pending::<Result<()>>().await
    }));
    assert!(poll!(&mut block).is_pending());
    let (mut overtaken, mut aloof) = (manual::Transaction::begin(), manual::Transaction::begin());
    overtaken.read(&x).unwrap();
    aloof.read(&untouched).unwrap();
    let commit = async || atomic(|| increment(&x)).await.unwrap();
    assert_flat("commits beside a parked block and manual readers", MILLION, commit).await;

    let mut overtaken = manual::Transaction::begin();
    overtaken.read(&x).unwrap();
    assert_flat("manual commits beside a parked manual reader", MANY, async || {
        let mut steps = manual::Transaction::begin();
        let seen = steps.read(&x).unwrap();
        steps.write(&x, seen + 1).unwrap();
        steps.commit().unwrap();
    })
    .await;
}

async fn cancelled_waiters_leave_nothing_behind() {
    async fn cancel<F: Future>(what: &str, wait: impl Fn() -> F) {
        assert_flat(what, MANY, async || {
            assert!(poll!(pin!(tokio::task::unconstrained(wait()))).is_pending());
        })
        .await;
    }
    let (empty, full, barrier) = (mailbox::<()>(), bounded(1), Barrier::new(2));
    let (x, unread) = (TVar::new(0), mailbox::<Reply<()>>());
    full.0.send(()).await.unwrap();
    cancel("receives", || empty.1.receive()).await;
    cancel("receives in blocks", || atomic(|| empty.1.receive())).await;
    cancel("sends", || full.0.send(())).await;
    cancel("asks in blocks", || atomic(|| unread.0.ask(|reply| reply))).await;
    cancel("barrier waits", || barrier.wait()).await;
    cancel("retries", || atomic(|| async { wait_until(x.get().await > 0).await })).await;

    let mut holder = manual::Transaction::begin();
    holder.write(&x, 1).unwrap();
    cancel("waits for a variable", || atomic(|| increment(&x))).await;
}

async fn annihilated_messages_need_no_reader() {
    let (addr, _inbox) = mailbox();
    // A stable message in front keeps them from falling off the head of the queue.
    addr.send(0).await.unwrap();
    let failing = || async { addr.send(1).await.and(Err::<(), _>(Error::Full)) };
    let abort = async || assert!(atomic(failing).await.is_err());
    assert_flat("annihilated messages", MANY, abort).await;
}

async fn a_chain_that_never_empties_stays_short() {
    let x = TVar::chained(0);
    let link = || {
        Box::pin(tokio::task::unconstrained(atomic(|| async {
            x.apply(|n| *n += 1).await;
            futures::pending!();
            Ok(())
        })))
    };
    let mut ahead = link();
    assert!(poll!(&mut ahead).is_pending());
    assert_flat("a chain", MANY, async || {
        let mut behind = link();
        assert!(poll!(&mut behind).is_pending());
        std::mem::replace(&mut ahead, behind).await.unwrap();
    })
    .await;
}

async fn clusters_and_served_asks_leave_nothing_behind() {
    let (x, barrier) = (TVar::new(0), Barrier::new(2));
    let party = || async { barrier.wait().await.and(increment(&x).await) };
    assert_flat("clusters", MANY, async || {
        tokio::try_join!(atomic(party), atomic(party)).unwrap();
    })
    .await;

    let (addr, inbox) = mailbox::<Reply<()>>();
    let serving = inbox.serve(async |reply| increment(&x).await.map(|()| reply.send(())));
    let asking = assert_flat("served asks", MANY, async || {
        atomic(|| addr.ask(|reply| reply)).await.unwrap();
    });
    tokio::select! {
        _ = serving => unreachable!("an address is left"),
        () = asking => {}
    }
}
