//! Who is woken from `retry` for a permit or an item, and how often one may be passed.

use std::future::poll_fn;
use std::pin::pin;

use crate::support::*;

#[apply(on_paused_clock)]
async fn a_task_that_keeps_taking_the_permit_passes_a_waiter_only_a_few_times() {
    let (permit, rounds) = (leak(TSemaphore::new(1)), counter());
    start(async move {
        while permit.acquire(1).await.is_ok() {
            rounds.bump();
            sleep(MS).await;
            permit.release(1).await.unwrap();
        }
    })
    .await;
    permit.acquire(1).await.unwrap();
    assert!(rounds.get() <= 4, "it was passed {} times", rounds.get());
}

#[apply(on_paused_clock)]
async fn a_task_that_keeps_taking_a_flag_passes_a_plain_retry_only_a_few_times() {
    let (taken, rounds) = (var(0), counter());
    let take = move || async move {
        wait_until(taken.get().await == 0).await?;
        Ok(taken.set(1).await)
    };
    start(async move {
        while atomic(take).await.is_ok() {
            rounds.bump();
            sleep(MS).await;
            taken.set(0).await;
        }
    })
    .await;
    atomic(take).await.unwrap();
    assert!(rounds.get() <= 4, "it was passed {} times", rounds.get());
}

#[apply(on_paused_clock)]
async fn waiters_for_permits_are_served_oldest_first() {
    let (permits, order) = (leak(TSemaphore::new(0)), log());
    for waiter in 0..50 {
        start(async move { permits.acquire(1).await.map(|()| order.push(waiter)) }).await;
    }
    permits.release(50).await.unwrap();
    settle().await;
    assert!(order.entries().into_iter().eq(0..50));
}

#[apply(on_paused_clock)]
async fn a_waiter_that_is_woken_and_never_polled_keeps_no_permit_from_the_next() {
    let permits = leak(TSemaphore::new(0));
    let mut forgotten = Box::pin(permits.acquire(1));
    assert!(futures::poll!(forgotten.as_mut()).is_pending());
    let next = start(permits.acquire(1)).await;
    permits.release(1).await.unwrap();
    next.await.unwrap();
}

#[apply(on_paused_clock)]
async fn a_woken_sleeper_that_is_slow_to_take_its_item_does_not_hold_up_the_next() {
    let queue = leak(TQueue::new(10));
    let consumer = move || async move {
        sleep(50 * MS).await;
        queue.pop().await
    };
    let consumers: Vec<_> = (0..10).map(|_| task(atomic(consumer))).collect();
    sleep(SECOND).await;
    let began = Instant::now();
    atomic(async || try_join_all((0..10).map(|item| queue.push(item))).await).await.unwrap();
    try_join_all(consumers).await.unwrap();
    assert!(began.elapsed() < 100 * MS, "it took {:?}", began.elapsed());
}

#[apply(on_paused_clock)]
async fn a_block_that_has_learnt_more_of_a_semaphore_is_woken_by_any_change_to_it() {
    let permits = leak(TSemaphore::new(2));
    let counts = start(atomic(move || async move {
        permits.acquire(1).await?;
        wait_until(permits.available().await == 2).await
    }))
    .await;
    permits.release(1).await.unwrap();
    counts.await.unwrap();

    let chooses = start(atomic(move || async move {
        let took = or_else(async || permits.acquire(1).await.map(|()| true), async || Ok(false));
        wait_until(!took.await?).await
    }))
    .await;
    permits.acquire(2).await.unwrap();
    chooses.await.unwrap();
}

#[apply(on_paused_clock)]
async fn a_slow_block_that_only_tries_a_busy_semaphore_gets_through() {
    let permit = leak(TSemaphore::new(1));
    start(async move {
        while permit.acquire(1).await.is_ok() {
            sleep(2 * MS).await;
            permit.release(1).await.unwrap();
        }
    })
    .await;
    let tries = atomic(|| async {
        or_else(|| permit.acquire(2), async || Ok(())).await?;
        Ok(sleep(10 * MS).await)
    });
    tries.await.unwrap();
}

#[apply(on_paused_clock)]
async fn a_waiter_in_a_select_loop_hardly_holds_up_its_own_task() {
    let (x, began) = (var(0), Instant::now());
    let mut waiter = pin!(atomic(async || wait_until(x.get().await >= 60).await));
    while futures::poll!(&mut waiter).is_pending() {
        add(x, 1).await;
        add(x, 1).await;
    }
    assert!(began.elapsed() < 50 * MS, "it took {:?}", began.elapsed());
}

#[apply(on_paused_clock)]
async fn a_sleeper_that_two_queues_call_at_once_takes_one_item_and_hands_the_other_call_on() {
    let (left, right, polls) = (leak(TQueue::new(1)), leak(TQueue::new(1)), counter());
    let chooser = start(async move {
        let mut choice = pin!(atomic(async || {
            let item = or_else(|| left.pop(), || right.pop()).await?;
            sleep(10 * MS).await;
            Ok(item)
        }));
        poll_fn(|cx| (polls.bump(), choice.as_mut().poll(cx)).1).await
    })
    .await;
    let (next, began) = (start(right.pop()).await, Instant::now());
    atomic(async || left.push(1).await.and(right.push(2).await)).await.unwrap();
    assert_eq!((chooser.await.unwrap(), next.await.unwrap()), (1, 2));
    assert!(polls.get() <= 3 && began.elapsed() < 20 * MS, "{} polls", polls.get());
}

#[apply(on_paused_clock)]
async fn a_sleeper_that_is_woken_keeps_its_name_its_id_and_its_timeout() {
    let (permits, ids) = (leak(TSemaphore::new(0)), leak(std::sync::Mutex::new(Vec::new())));
    let block = Block::new().name("sleeper").timeout(HOUR).run(async || {
        ids.lock().unwrap().push(inspect::current_block().unwrap());
        permits.acquire(1).await?;
        Ok(sleep(2 * HOUR).await)
    });
    let sleeper = start(block).await;
    permits.release(1).await.unwrap();
    settle().await;
    let [first, second] = ids.lock().unwrap()[..] else { panic!("it runs twice") };
    assert_eq!((first, inspect::snapshot().block(second).unwrap().name), (second, Some("sleeper")));
    assert!(matches!(sleeper.await, Err(Error::Timeout)));
    assert_eq!(permits.available().await, 1);
}

#[apply(on_paused_clock)]
async fn a_sleeper_gets_on_although_a_value_that_it_had_read_panics_as_it_is_dropped() {
    #[derive(Clone)]
    struct Touchy(bool);
    impl Drop for Touchy {
        fn drop(&mut self) {
            if self.0 {
                std::panic::resume_unwind(Box::new("dropped"));
            }
        }
    }
    let (permits, runs) = (leak(TSemaphore::new(0)), counter());
    let sleeper = start(atomic(move || {
        let local = TVar::new(Touchy(runs.get() == 0));
        runs.bump();
        async move { (local.with(|_| ()).await, permits.acquire(1).await).1 }
    }))
    .await;
    permits.release(1).await.unwrap();
    sleeper.await.unwrap();
    assert_eq!((runs.get(), permits.available().await), (2, 0));
}
