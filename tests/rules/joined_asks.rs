//! Asks that one block races, or leaves behind.

use futures::stream::{FuturesUnordered, StreamExt};

use crate::support::*;

#[apply(on_both_runtimes)]
async fn the_losers_of_a_race_of_asks_may_be_dropped_after_another_await() {
    let (server, x) = (server().await, var(0));
    let block = atomic(|| async {
        let asks = (0..4).map(|_| Box::pin(server.add(x, 1)));
        let (winner, _, _losers) = futures::future::select_all(asks).await;
        settle().await;
        winner
    });
    assert_eq!((block.await.unwrap(), x.load()), (1, 1));
}

#[apply(on_both_runtimes)]
async fn the_block_sees_each_result_of_many_joined_asks_before_the_next_begins() {
    let servers = [server().await, server().await];
    for _ in 0..500 {
        let (x, seen) = (var(0), counter());
        let block = atomic(|| async {
            let handler = move || async move {
                add(x, 1).await;
                Ok(x.get().await as usize - seen.get())
            };
            let mut asks: FuturesUnordered<_> =
                (0..6).map(|at| servers[at % 2].call(handler)).collect();
            for _ in 0..3 {
                assert_eq!(asks.next().await.unwrap()?, 1, "a handler began early");
                seen.bump();
            }
            Ok(())
        });
        block.await.unwrap();
        assert_eq!(x.load(), 3);
    }
}

#[apply(on_paused_clock)]
async fn a_request_that_outlives_its_ask_is_not_overtaken_by_the_next() {
    let ((addr, inbox), order) = (channel::<(i32, Reply<()>)>(), log());
    assert!(unless_stuck(inbox.receive()).await.is_none());
    let block = start(atomic(move || async move {
        let first = tokio::time::timeout(MS, addr.ask(|reply| (1, reply))).await;
        assert!(first.is_err());
        addr.ask(|reply| (2, reply)).await
    }))
    .await;
    sleep(SECOND).await;
    let _server = task(inbox.serve(move |(number, reply)| async move {
        order.push(number);
        Ok(reply.send(()))
    }));
    block.await.unwrap();
    settle().await;
    assert!(order.entries().is_sorted(), "{:?}", order.entries());
}
