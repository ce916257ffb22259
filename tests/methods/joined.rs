//! Calls that are joined in one block or method run one after another.

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use crate::fixtures::*;
use crate::support::*;

/// Writes down its start and its end, and waits in between.
fn step(steps: &'static Log<i32>, number: i32) -> Job {
    job(move || async move {
        steps.push(number);
        yield_now().await;
        Ok(steps.push(-number))
    })
}

#[apply(on_both_runtimes)]
async fn joined_calls_run_in_order_whichever_transactors_they_reach() {
    let (one, other, host) = (account(0), account(0), account(0));
    let all = move |steps| async move {
        let (a, b) = (one.write(1, step(steps, 1)), other.read(step(steps, 2)));
        tokio::try_join!(a, b, one.write(1, step(steps, 3))).map(drop)
    };
    let (in_block, in_method) = (log(), log());
    atomic(|| all(in_block)).await.unwrap();
    host.write(0, job(move || all(in_method))).await.unwrap();
    assert_eq!([in_block.entries(), in_method.entries()], [[1, -1, 2, -2, 3, -3]; 2]);
    assert_eq!(balance(one).await, 4);
}

#[apply(on_both_runtimes)]
async fn each_joined_call_fails_alone() {
    let (one, other, shared) = (account(0), account(0), account(0));
    let via_shared = |fails| {
        job(move || async move {
            shared.deposit(1).await?;
            yield_now().await;
            refuse_if(fails)
        })
    };
    let calls = || [one.write(1, via_shared(true)), other.write(1, via_shared(false))];
    let outcomes = atomic(|| join_all(calls()).map(Ok)).await.unwrap();
    assert!(matches!(outcomes[..], [Err(_), Ok(())]));
    assert_eq!(join_all([one, other, shared].map(balance)).await, [0, 1, 1]);
}

#[apply(on_both_runtimes)]
async fn calls_and_asks_take_turns_with_each_other() {
    let (account, server, steps) = (account(0), server().await, log());
    let ask = move |number| server.call(move || step(steps, number).run());
    let call = move |number| account.write(1, step(steps, number));
    let block = atomic(|| async { tokio::try_join!(ask(1), call(2), ask(3), call(4)) });
    block.await.unwrap();
    let steps = steps.entries();
    assert!(steps.len() == 8 && steps.chunks(2).all(|pair| pair[0] == -pair[1]), "{steps:?}");
}

#[apply(on_both_runtimes)]
async fn a_call_that_is_dropped_in_the_queue_or_at_its_head_holds_up_no_other() {
    let account = account(0);
    let block = atomic(|| async {
        let mut head = account.write(100, passing(gate())).boxed();
        let (mut second, mut third) = (account.deposit(10).boxed(), account.deposit(1).boxed());
        for call in [&mut head, &mut second, &mut third] {
            assert!(futures::poll!(call).is_pending());
        }
        drop((second, head));
        third.await
    });
    block.await.unwrap();
    assert_eq!(balance(account).await, 1);
}

#[apply(on_both_runtimes)]
async fn a_queued_call_that_nobody_polls_holds_up_no_other() {
    let (one, other) = (account(0), account(0));
    let block = atomic(|| async {
        let mut calls: FuturesUnordered<_> = (0..5).map(|_| one.write(1, yielding())).collect();
        while calls.next().await.transpose()?.is_some() {
            tokio::try_join!(other.write(1, yielding()), other.deposit(1))?;
        }
        Ok(())
    });
    block.await.unwrap();
    assert_eq!((balance(one).await, balance(other).await), (5, 10));
}

#[apply(on_both_runtimes)]
async fn a_joined_call_that_retries_takes_the_block_with_it() {
    let (empty, other) = (account(0), account(0));
    let both = move || async move { tokio::try_join!(other.write(1, yielding()), empty.take(1)) };
    let block = start(atomic(both)).await;
    assert_eq!(balance(other).await, 0);
    empty.deposit(1).await.unwrap();
    block.await.unwrap();
    assert_eq!((balance(empty).await, balance(other).await), (0, 1));
}

#[apply(on_both_runtimes)]
async fn ten_thousand_calls_can_be_joined() {
    let account = account(0);
    let calls = || (0..10_000).map(|_| account.write(1, yielding()));
    atomic(|| try_join_all(calls())).await.unwrap();
    assert_eq!(balance(account).await, 10_000);
}
