//! `apply` replays its closure instead of its block.

use std::panic::AssertUnwindSafe;

use futures::FutureExt;

use crate::support::*;

async fn append(x: &TVar<i64>, digit: i64) -> Result<()> {
    x.apply(move |x| *x = *x * 10 + digit).await;
    Ok(())
}

#[apply(on_paused_clock)]
async fn when_the_value_before_is_undone_only_the_closures_run_again() {
    let x = chained(0);
    let owner = hold(|| append(x, 1)).await;
    let running = hold(async || append(x, 2).await.and(append(x, 3).await)).await;
    let ended = hold(|| append(x, 4)).await;
    ended.end().await;
    owner.abort().await;
    let runs = [running.runs(), ended.runs()];
    running.commit().await;
    ended.commit().await;
    assert_eq!((x.load(), runs.map(Counter::get)), (234, [1, 1]));
}

#[apply(on_paused_clock)]
async fn when_the_value_before_changes_only_the_closure_runs_again() {
    let (x, again) = (chained(0), gate());
    let owner = hold(move || async move {
        x.set(1).await;
        again.pass().await;
        x.set(2).await;
        Ok(())
    })
    .await;
    let follower = hold(|| append(x, 5)).await;
    again.open();
    owner.commit().await;
    assert_eq!(x.load(), 2);
    let runs = follower.runs();
    follower.commit().await;
    assert_eq!((x.load(), runs.get()), (25, 1));
}

#[apply(on_paused_clock)]
async fn a_replayed_write_still_waits_for_the_writers_further_ahead() {
    let x = chained(0);
    let first = hold(|| append(x, 1)).await;
    let second = hold(|| append(x, 2)).await;
    let third = start(atomic(|| append(x, 3))).await;
    second.cancel().await;
    assert!(third.is_waiting().await);
    assert_eq!(x.load(), 0);
    first.commit().await;
    third.await.unwrap();
    assert_eq!(x.load(), 13);
}

#[apply(on_paused_clock)]
async fn a_block_that_read_the_variable_before_or_after_runs_again() {
    for reads_first in [true, false] {
        let x = chained(0);
        let owner = hold(|| append(x, 1)).await;
        let follower = hold(move || async move {
            let before = if reads_first { x.get().await } else { 0 };
            append(x, 2).await?;
            Ok(if reads_first { before } else { x.get().await / 10 })
        })
        .await;
        owner.abort().await;
        assert_eq!((follower.commit().await, x.load()), (0, 2));
    }
}

#[apply(on_paused_clock)]
async fn a_reader_behind_a_replayed_write_runs_again() {
    let x = chained(0);
    let owner = hold(|| append(x, 1)).await;
    let replayed = hold(|| append(x, 2)).await;
    let reader = hold(async || Ok(x.get().await)).await;
    owner.abort().await;
    replayed.commit().await;
    assert_eq!(reader.commit().await, 2);
}

#[apply(on_paused_clock)]
async fn a_closure_from_an_undone_inner_block_is_not_replayed() {
    let x = chained(0);
    let owner = hold(|| append(x, 1)).await;
    let follower = hold(move || async move {
        append(x, 2).await?;
        assert_refused(atomic(async || append(x, 3).await.and(refuse())).await);
        append(x, 4).await
    })
    .await;
    owner.abort().await;
    follower.commit().await;
    assert_eq!(x.load(), 24);
}

#[apply(on_paused_clock)]
async fn a_panic_in_a_replay_restarts_the_closures_own_block() {
    let (x, runs) = (chained(0), counter());
    let owner = hold(|| append(x, 1)).await;
    let fragile = atomic(move || async move {
        runs.bump();
        x.apply(|x| if *x == 0 { _ = crash() } else { *x += 1 }).await;
        Ok(())
    });
    let fragile = start(AssertUnwindSafe(fragile).catch_unwind()).await;
    owner.abort().await;
    assert!(fragile.await.unwrap_err().is::<Refused>());
    assert_eq!((runs.get(), x.get().await), (2, 0));
}

#[apply(on_paused_clock)]
async fn on_a_plain_variable_apply_waits_like_update() {
    let (x, calls) = (var(0), counter());
    let owner = hold(|| append(x, 1)).await;
    let change = move |x: &mut i64| *x += calls.bump() as i64 * 10;
    let follower = start(atomic(move || async move { Ok(x.apply(change).await) })).await;
    assert_eq!(calls.get(), 0);
    owner.commit().await;
    follower.await.unwrap();
    assert_eq!(x.load(), 11);
}

#[apply(on_both_runtimes)]
async fn exactly_the_committed_closures_count() {
    let x = chained(0);
    let workers = [0, 1, 2, 3, 4, 5, 6, 7].map(|worker| {
        task(async move {
            for round in 0..200 {
                let fails = (worker + round) % 4 == 0;
                let block = atomic(|| async {
                    x.apply(move |x| *x += if fails { 1_000_000 } else { 1 }).await;
                    yield_now().await;
                    refuse_if(fails)
                });
                assert_eq!(block.await.is_err(), fails);
                assert!(x.load() < 1_000_000);
            }
        })
    });
    join_all(workers).await;
    assert_eq!(x.load(), 8 * 150);
}

#[apply(on_paused_clock)]
async fn a_panic_in_apply_does_not_rest_on_a_value_that_never_commits() {
    let x = chained(10);
    let owner = hold(move || async move { Ok(x.set(0).await) }).await;
    let divide = atomic(move || async move {
        Ok(x.apply(|x| if *x == 0 { _ = crash() } else { *x = 100 / *x }).await)
    });
    let divide = start(AssertUnwindSafe(divide).catch_unwind()).await;
    owner.abort().await;
    divide.await.expect("it panicked over a zero that never committed").unwrap();
    assert_eq!(x.load(), 10);
}
