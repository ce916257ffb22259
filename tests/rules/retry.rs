//! `retry`, `wait_until`, `or_else` and `restart`.

use crate::support::*;

async fn take(tokens: &TVar<i64>) -> Result<()> {
    add(tokens, -1).await;
    wait_until(tokens.get().await >= 0).await
}

#[apply(on_both_runtimes)]
async fn a_retrying_block_holds_nothing_while_it_waits() {
    let (effects, ready) = (Effects::new(), var(0));
    let _waiter = start(atomic(move || async move {
        effects.cause().await?;
        take(ready).await
    }))
    .await;
    effects.assert_none().await;
}

#[apply(on_both_runtimes)]
async fn a_retry_wakes_only_for_a_commit_to_something_it_read() {
    let (x, other, runs) = (var(0), var(0), counter());
    let waiter = start(atomic(move || async move {
        runs.bump();
        wait_until(x.get().await == 1).await
    }))
    .await;
    other.set(1).await;
    assert!(waiter.is_waiting().await);
    assert_eq!(runs.get(), 1);
    hold(async || Ok(x.set(1).await)).await.abort().await;
    assert!(waiter.is_waiting().await);
    x.set(1).await;
    waiter.await.unwrap();
}

#[apply(on_both_runtimes)]
async fn every_kind_of_commit_wakes_every_waiter() {
    for x in [var(0), chained(0)] {
        for value in 1..=4 {
            let wait = move || async move { wait_until(x.get().await == value).await };
            let waiters = [start(atomic(wait)).await, start(atomic(wait)).await];
            match value {
                1 => x.set(1).await,
                2 => x.apply(|x| *x += 1).await,
                3 => atomic(async || Ok(x.apply(|x| *x += 1).await)).await.unwrap(),
                _ => {
                    let mut step = manual::Transaction::begin();
                    step.write(x, 4).unwrap();
                    step.commit().unwrap();
                }
            }
            try_join_all(waiters).await.unwrap();
        }
    }
}

#[apply(on_both_runtimes)]
async fn a_value_looked_at_only_through_update_counts_as_read() {
    for x in [var(0), chained(0)] {
        let claim = async || wait_until(x.update(std::mem::take).await == 1).await;
        let waiter = start(atomic(claim)).await;
        x.set(1).await;
        waiter.await.unwrap();
        assert_eq!(x.load(), 0);
    }
}

#[apply(on_paused_clock)]
async fn a_retry_over_a_tentative_value_wakes_when_that_is_undone() {
    let x = chained(0);
    let owner = hold(async || Ok(x.set(1).await)).await;
    let waiter = start(atomic(async || wait_until(x.get().await == 0).await)).await;
    owner.abort().await;
    waiter.await.unwrap();
}

#[apply(on_both_runtimes)]
async fn no_wake_up_is_lost_between_two_blocks_that_take_turns() {
    let turn = var(0);
    let players = [0, 1].map(|player| {
        task(async move {
            for _ in 0..1000 {
                let play = atomic(|| async {
                    wait_until(turn.get().await % 2 == player).await?;
                    add(turn, 1).await;
                    Ok(())
                });
                play.await.unwrap();
            }
        })
    });
    join_all(players).await;
    assert_eq!(turn.load(), 2000);
}

#[apply(on_both_runtimes)]
async fn a_retry_in_an_inner_block_cannot_be_swallowed() {
    let tokens = var(0);
    let waiter = start(atomic(async || Ok(atomic(|| take(tokens)).await.is_ok()))).await;
    tokens.set(1).await;
    assert!(waiter.await.unwrap());
}

#[apply(on_both_runtimes)]
async fn or_else_undoes_a_retrying_first_branch_alone() {
    let (before, first, second) = (Effects::new(), Effects::new(), Effects::new());
    let retrying = || async move {
        first.cause().await?;
        atomic(retry).await
    };
    let block = atomic(|| async {
        before.cause().await?;
        or_else(retrying, || second.cause()).await
    });
    block.await.unwrap();
    before.assert_once().await;
    first.assert_none().await;
    second.assert_once().await;
}

#[apply(on_both_runtimes)]
async fn or_else_tries_the_second_branch_only_after_a_retry() {
    let runs = counter();
    let second = async || Ok(_ = runs.bump());
    atomic(|| or_else(async || Ok(()), second)).await.unwrap();
    assert_refused(atomic(|| or_else(async || refuse(), second)).await);
    assert_eq!(runs.get(), 0);
}

#[apply(on_both_runtimes)]
async fn when_every_branch_retries_a_change_to_any_of_them_wakes_the_block() {
    for changed in 0..3 {
        let [a, b, c] = [0; 3].map(var);
        let either = move || or_else(move || take(a), move || take(b));
        let waiter = start(atomic(move || or_else(either, move || take(c)))).await;
        assert!(waiter.is_waiting().await);
        [a, b, c][changed].set(1).await;
        waiter.await.unwrap();
        assert_eq!([a, b, c].map(TVar::load), [0; 3]);
    }
}

#[apply(on_both_runtimes)]
async fn a_retry_after_or_else_does_not_go_back_to_its_second_branch() {
    let (ready, runs) = (var(0), counter());
    let waiter = start(atomic(move || async move {
        or_else(async || Ok(0), async || Ok(runs.bump())).await?;
        take(ready).await
    }))
    .await;
    ready.set(1).await;
    waiter.await.unwrap();
    assert_eq!(runs.get(), 0);
}

#[apply(on_both_runtimes)]
async fn outside_a_block_there_is_nothing_to_run_again() {
    assert_fails!(retry::<()>().await, Error::Misuse(..));
    assert_fails!(restart::<()>().await, Error::Misuse(..));
    assert_fails!(wait_until(false).await, Error::Misuse(..));
    wait_until(true).await.unwrap();
}

#[apply(on_both_runtimes)]
async fn a_retry_that_could_never_wake_is_misuse() {
    let x = var(0);
    assert_fails!(atomic(retry::<()>).await, Error::Misuse(..));
    let both = atomic(|| or_else(retry::<()>, retry));
    assert_fails!(both.await, Error::Misuse(..));
    let only_wrote = atomic(|| async {
        x.set(1).await;
        retry::<()>().await
    });
    assert_fails!(only_wrote.await, Error::Misuse(..));
    assert_eq!(x.load(), 0);
}
