//! One block's asks to one server are handled in the order in which they began, whatever they have
//! had to wait for before they could be sent.

use std::pin::pin;
use std::sync::Mutex;

use futures::future::BoxFuture;
use futures::{FutureExt, poll};
use tokio::task::coop::{consume_budget, has_budget_remaining};

use crate::support::*;

/// Begins two asks, but awaits the second before it polls the first again. Each handler counts, so
/// the result is `(1, 2)` if the asks have kept their order.
async fn ask_twice(server: Server, count: &'static TVar<i64>) -> Result<(i64, i64)> {
    let mut first = pin!(server.add(count, 1));
    assert!(poll!(&mut first).is_pending());
    let second = server.add(count, 1).await?;
    Ok((first.await?, second))
}

/// Puts `server` behind a throttle, and returns the parked blocks that have all its places.
async fn fill_throttle(server: Server) -> Vec<BoxFuture<'static, Result<()>>> {
    let x = var(0);
    // A server that has had few jobs forgets its throttle whenever it runs out of work.
    for _ in 0..100 {
        server.tell(async || Ok(())).await.unwrap();
    }
    let asker = move || {
        atomic(move || async move {
            server.call(move || async move { Ok(x.get().await) }).await?;
            pending().await
        })
        .boxed()
    };
    let (mut loser, mut rival) = (asker(), asker());
    assert!(unless_stuck(&mut loser).await.is_none());
    // It loses while the server is in demand.
    assert!(poll!(&mut rival).is_pending());
    x.set(1).await;
    drop(rival);
    let mut inside = vec![loser, asker(), asker(), asker()];
    assert!(unless_stuck(join_all(&mut inside)).await.is_none());
    let probe = atomic(|| server.call(async || Ok(())));
    assert!(unless_stuck(probe).await.is_none(), "the throttle has a place left");
    inside
}

#[apply(on_paused_clock)]
async fn places_that_come_free_between_two_joined_asks_do_not_swap_them() {
    let (server, count) = (server().await, var(0));
    let inside = Mutex::new(fill_throttle(server).await);
    // As the throttle's timer, or a commit on another thread, does in the middle of a poll.
    let free_places = async || Ok(inside.lock().unwrap().clear());
    let block = atomic(|| async {
        tokio::try_join!(biased; server.add(count, 1), free_places(), server.add(count, 1))
    });
    assert_eq!(block.await.unwrap(), (1, (), 2));
}

#[apply(on_paused_clock)]
async fn asks_that_wait_at_a_throttle_keep_their_order() {
    let (server, count) = (server().await, var(0));
    let _inside = fill_throttle(server).await;
    assert_eq!(atomic(|| ask_twice(server, count)).await.unwrap(), (1, 2));
}

#[apply(on_paused_clock)]
async fn asks_that_wait_for_a_turn_keep_their_order() {
    let (server, shared, barrier) = (server().await, var(0), leak(Barrier::new(2)));
    let party = move |count| {
        task(atomic(move || async move {
            barrier.wait().await?;
            let counts = ask_twice(server, count).await?;
            // The parties lose to each other here until they take turns.
            let seen = shared.get().await;
            sleep(MS).await;
            shared.set(seen + 1).await;
            Ok(counts)
        }))
    };
    assert_eq!(try_join_all([party(var(0)), party(var(0))]).await.unwrap(), [(1, 2); 2]);
}

#[apply(on_both_runtimes)]
async fn asks_that_wait_for_room_until_the_server_starts_keep_their_order() {
    let ((addr, inbox), count) = (bounded(1), var(0));
    let server = Server(leak(addr));
    server.tell(async || Ok(())).await.unwrap();
    let block = start(atomic(move || ask_twice(server, count))).await;
    serve_jobs(inbox).await;
    assert_eq!(block.await.unwrap(), (1, 2));
}

#[apply(on_both_runtimes)]
async fn asks_that_wait_for_the_tasks_budget_keep_their_order() {
    let (server, x) = (server().await, var(0));
    // A block looks at the budget only once in so many operations.
    for reads in 0..100 {
        let count = var(0);
        let block = atomic(|| async {
            for _ in 0..reads {
                x.get().await;
            }
            while has_budget_remaining() {
                consume_budget().await;
            }
            ask_twice(server, count).await
        });
        assert_eq!(block.await.unwrap(), (1, 2), "after {reads} reads");
    }
}

#[apply(on_paused_clock)]
async fn an_ask_that_is_dropped_while_it_waits_is_not_sent_by_a_later_one() {
    let (server, count) = (server().await, var(0));
    let _inside = fill_throttle(server).await;
    let block = atomic(|| async {
        assert!(server.add(count, 100).now_or_never().is_none());
        server.add(count, 1).await
    });
    assert_eq!((block.await.unwrap(), count.load()), (1, 1));
}

#[apply(on_paused_clock)]
async fn an_ask_that_a_later_one_has_sent_is_undone_when_it_is_dropped() {
    let (server, (x, y)) = (server().await, (var(0), var(0)));
    let _inside = fill_throttle(server).await;
    let block = atomic(|| async {
        let mut first = Box::pin(server.add(x, 1));
        assert!(poll!(&mut first).is_pending());
        server.add(y, 1).await
    });
    block.await.unwrap();
    assert_eq!((x.load(), y.load()), (0, 1));
}
