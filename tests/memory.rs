//! Memory follows live work, not history.
//!
//! The allocator's counts are for the whole process, so one test runs the cases in turn.

#[path = "rules/support/watchdog.rs"]
mod watchdog;

use std::alloc::System;
use std::cell::Cell;
use std::future::pending;
use std::pin::pin;
use std::time::Duration;

use futures::future::join_all;
use futures::poll;
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, Stats, StatsAlloc};
use tokio::task::{unconstrained, yield_now};
use transactors::{
    Barrier, Error, Mailbox, Options, Reply, Result, Strategy, Supervisor, TMap, TQueue, TVar,
    Topic, Transactor, atomic, bounded, mailbox, manual, registry, wait_until,
};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const MILLION: usize = 1_000_000;
const MANY: usize = 20_000;
const WARM_UP: usize = 2000;

/// Under one byte a step, so that keeping anything at all for each step shows.
const SLACK_BYTES: isize = 16 * 1024;

/// A list of waiters keeps room for 4,096 of them.
const WAITERS_BYTES: isize = 4096 * 32 + SLACK_BYTES;

#[test]
fn memory_follows_live_work() {
    watchdog::within(Duration::from_secs(600), || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.enable_time().build().unwrap().block_on(async {
            plain_messages_allocate_nothing().await;
            small_blocks_allocate_nothing().await;
            a_loser_reserves_what_it_reads_without_allocating_for_each().await;
            commits_leave_nothing_behind().await;
            parked_readers_pin_no_history().await;
            cancelled_waiters_leave_nothing_behind().await;
            annihilated_messages_need_no_reader().await;
            a_chain_that_never_empties_stays_short().await;
            clusters_and_served_asks_leave_nothing_behind().await;
            a_burst_of_waiters_for_an_end_leaves_little_behind().await;
            a_burst_of_timers_leaves_little_behind().await;
            a_burst_of_names_leaves_little_behind().await;
            a_burst_of_children_leaves_little_behind().await;
            a_burst_of_subscribers_leaves_little_behind().await;
            a_burst_of_open_inserts_leaves_little_behind().await;
            a_burst_of_linked_blocks_leaves_little_behind_while_its_last_lives_on().await;
            an_attempt_that_pops_costs_the_same_whatever_the_backlog().await;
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

/// What stays allocated after `work`.
async fn kept_by(work: impl Future<Output = ()>) -> isize {
    let region = Region::new(ALLOCATOR);
    work.await;
    let stats = region.change();
    stats.bytes_allocated as isize - stats.bytes_deallocated as isize
}

/// What dropping `value` frees, which leaves out the pools of the engine and of tokio.
async fn held_by<T>(value: T) -> isize {
    -kept_by(async { drop(value) }).await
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

async fn a_loser_reserves_what_it_reads_without_allocating_for_each() {
    let vars: Vec<_> = (0..MANY).map(|_| TVar::new(0)).collect();
    let attempts = Cell::new(0);
    let block = atomic(|| async {
        attempts.set(attempts.get() + 1);
        let region = Region::new(ALLOCATOR);
        for var in &vars {
            var.get().await;
        }
        let allocations = region.change().allocations;
        assert!(allocations < MANY / 10, "{allocations} allocations");
        let last = vars[MANY - 1].clone();
        let writer = tokio::spawn(async move { increment(&last).await });
        for _ in 0..10 {
            yield_now().await;
        }
        Ok((writer, vars[MANY - 1].load()))
    });
    let (writer, written) = block.await.unwrap();
    assert_eq!((attempts.get(), written), (3, 2), "the third writer waits");
    writer.await.unwrap().unwrap();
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
            assert!(poll!(pin!(unconstrained(wait()))).is_pending());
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
        Box::pin(unconstrained(atomic(|| async {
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

async fn a_burst_of_waiters_for_an_end_leaves_little_behind() {
    const WAITERS: usize = 400_000;
    let orders: [fn(usize) -> usize; 3] = [|n| n, |n| WAITERS - 1 - n, |n| n * 7919 % WAITERS];
    for (order, stays) in orders.into_iter().zip([Some(WAITERS - 1), None, Some(WAITERS - 1)]) {
        let ((addr, inbox), mut survivor) = (mailbox::<()>(), None);
        let kept = kept_by(async {
            let mut waiters = Vec::from_iter((0..WAITERS).map(|_| Some(addr.ended())));
            for waiter in waiters.iter_mut().flatten() {
                assert!(poll!(waiter).is_pending());
            }
            survivor = stays.and_then(|at| waiters[at].take());
            (0..WAITERS).for_each(|n| waiters[order(n)] = None);
        })
        .await;
        assert!(kept < WAITERS_BYTES, "waiters for an end: {kept} bytes stay");
        drop(inbox);
        if let Some(survivor) = survivor {
            survivor.await;
        }
    }
}

async fn a_burst_of_timers_leaves_little_behind() {
    let (addr, inbox) = mailbox::<()>();
    let timers = Vec::from_iter((0..MANY).map(|_| addr.send_after(Duration::MAX, ())));
    // Tasks start in order, so all the others are waiting once this one has fired.
    addr.send_after(Duration::ZERO, ());
    inbox.receive().await.unwrap();
    for timer in timers {
        assert!(timer.cancel().await);
    }
    while tokio::runtime::Handle::current().metrics().num_alive_tasks() > 0 {
        yield_now().await;
    }
    let held = held_by((addr, inbox)).await;
    assert!(held < WAITERS_BYTES, "timers: {held} bytes stay");
}

async fn a_burst_of_names_leaves_little_behind() {
    let (addr, _inbox) = mailbox::<()>();
    registry::register("stays", &addr).await.unwrap();
    let kept = kept_by(async {
        let mut named = Vec::new();
        for number in 0..MANY {
            let (addr, inbox) = mailbox::<()>();
            registry::register(&number.to_string(), &addr).await.unwrap();
            named.push(inbox);
        }
    })
    .await;
    assert!(kept < 2 * SLACK_BYTES, "names: {kept} bytes stay");
    assert_eq!(registry::lookup("stays").await.unwrap(), Some(addr));
}

async fn a_burst_of_children_leaves_little_behind() {
    struct Idle;
    impl Transactor for Idle {
        type Message = ();

        async fn act(&mut self, mailbox: &Mailbox<()>) -> Result<()> {
            mailbox.receive().await
        }
    }
    let burst = async |supervisor: &Supervisor| {
        let children = (0..MANY).map(|_| supervisor.spawn(Options::new(), || Idle).unwrap());
        let children = Vec::from_iter(children);
        children.iter().for_each(|child| child.try_send(()).unwrap());
        join_all(children.iter().map(|child| child.ended())).await;
    };
    // The first burst grows tokio's own queue of tasks.
    let supervisors = [(); 2].map(|()| Supervisor::new(Strategy::OneForOne));
    burst(&supervisors[0]).await;
    let kept = kept_by(burst(&supervisors[1])).await;
    assert!(kept < SLACK_BYTES, "children: {kept} bytes stay");
}

async fn a_burst_of_subscribers_leaves_little_behind() {
    let topic = Topic::new();
    for _ in 0..3000 {
        topic.subscribe(mailbox().0).await;
    }
    assert_eq!(topic.publish(()).await.unwrap(), 0);
    let held = held_by(topic).await;
    assert!(held < SLACK_BYTES, "subscribers: {held} bytes stay");
}

async fn a_burst_of_open_inserts_leaves_little_behind() {
    for commits in [true, false] {
        let map = TMap::new();
        let open = |key| {
            let map = &map;
            Box::pin(unconstrained(atomic(move || async move {
                map.insert(key, ()).await?;
                futures::pending!();
                Ok(())
            })))
        };
        let mut blocks = Vec::from_iter((0..MANY).map(open));
        for block in &mut blocks {
            assert!(poll!(block).is_pending());
        }
        // Its counter is among the last to be made, and is in use while the others go.
        let last = blocks.pop().unwrap();
        for block in blocks.into_iter().filter(|_| commits) {
            block.await.unwrap();
        }
        map.insert(MANY, ()).await.unwrap();
        last.await.unwrap();
        assert_eq!(map.len().await.unwrap(), if commits { MANY + 1 } else { 2 });
        for key in 0..=MANY {
            map.remove(&key).await.unwrap();
        }
        assert_eq!(map.len().await.unwrap(), 0);
        let held = held_by(map).await;
        assert!(held < 6 * SLACK_BYTES, "open inserts: {held} bytes stay");
    }
}

async fn a_burst_of_linked_blocks_leaves_little_behind_while_its_last_lives_on() {
    let (release, released) = tokio::sync::watch::channel(false);
    let party = async |barrier: Barrier| {
        let wait = || async {
            barrier.wait().await?;
            released.clone().wait_for(|released| *released).await.map(drop).map_err(Error::abort)
        };
        unconstrained(atomic(wait)).await.unwrap();
    };
    let pair = || {
        let barrier = Barrier::new(2);
        Box::pin(futures::future::join(party(barrier.clone()), party(barrier)))
    };
    let mut last = None;
    let kept = kept_by(async {
        let mut pairs: Vec<_> = (0..MANY).map(|_| pair()).collect();
        for pair in &mut pairs {
            assert!(poll!(pair).is_pending());
        }
        last = pairs.pop();
    })
    .await;
    // The graph keeps room for 4,096 blocks, and a thread keeps 128 logs.
    assert!(kept < 1024 * 1024, "{kept} bytes stay after {MANY} pairs");
    release.send_replace(true);
    join_all(last).await;
}

async fn an_attempt_that_pops_costs_the_same_whatever_the_backlog() {
    let mut costs = Vec::new();
    for backlog in [100, 100_000] {
        let queue = TQueue::new(backlog);
        for item in 0..backlog {
            queue.push(item).await.unwrap();
        }
        let pop_in_vain = async || {
            let popped =
                atomic(async || Err::<(), _>(Error::abort(queue.pop().await?.to_string())));
            assert_eq!(popped.await.unwrap_err().to_string(), "0");
        };
        costs.push(measure(100, pop_in_vain).await.bytes_allocated);
    }
    assert!(costs[1] <= 4 * costs[0], "bytes allocated: {costs:?}");
}
