//! `TQueue`.

use std::sync::Arc;

use futures::future::try_join_all;
use transactors::{TQueue, atomic, or_else};

use crate::support::{gate, leak, on_threads, paused, refuse, sorted, start};

#[test]
fn push_waits_for_room_and_pop_for_an_item() {
    paused(async {
        let queue = leak(TQueue::new(2));
        let popper = start(move || queue.pop()).await;
        assert!(popper.is_waiting().await && queue.is_empty().await?);
        queue.push(1).await?;
        assert_eq!(popper.result().await?, 1);

        queue.push(2).await?;
        queue.push(3).await?;
        let pusher = start(move || queue.push(4)).await;
        assert!(pusher.is_waiting().await);
        assert_eq!((queue.len().await?, queue.capacity()), (2, 2));
        assert_eq!(queue.pop().await?, 2);
        pusher.result().await?;
        assert_eq!((queue.pop().await?, queue.pop().await?), (3, 4));
        Ok(())
    });
}

#[test]
fn a_rollback_restores_the_items_and_their_order() {
    paused(async {
        let queue = TQueue::new(3);
        queue.push(1).await?;
        queue.push(2).await?;
        let failed = atomic(|| async {
            queue.push(queue.pop().await? + 10).await?;
            refuse::<()>()
        });
        assert!(failed.await.is_err());
        assert_eq!((queue.pop().await?, queue.pop().await?, queue.len().await?), (1, 2, 0));
        Ok(())
    });
}

#[test]
fn or_else_wakes_for_either_queue_and_turns_a_wait_into_a_try() {
    paused(async {
        let (first, second) = (leak(TQueue::new(1)), leak(TQueue::new(1)));
        let either = start(move || or_else(|| first.pop(), || second.pop())).await;
        second.push(2).await?;
        assert_eq!(either.result().await?, 2);

        let try_push =
            || or_else(|| async { first.push(1).await.map(|()| true) }, || async { Ok(false) });
        assert!(try_push().await? && !try_push().await?);
        Ok(())
    });
}

#[test]
fn an_open_push_does_not_hold_up_a_pop_of_older_items() {
    paused(async {
        let (queue, held) = (leak(TQueue::new(10)), gate());
        try_join_all((0..3).map(|item| queue.push(item))).await?;
        queue.pop().await?;
        let pusher = start(move || async move {
            queue.push(3).await?;
            held.pass().await;
            Ok(())
        });
        let pusher = pusher.await;
        assert!(!start(move || queue.pop()).await.is_waiting().await);
        held.open().await;
        pusher.first_try().await
    });
}

#[test]
fn pops_joined_in_one_block_take_each_item_once() {
    paused(async {
        let queue = TQueue::new(400);
        for item in 0..400 {
            queue.push(item).await?;
        }
        let popped = atomic(|| try_join_all((0..400).map(|_| queue.pop()))).await?;
        assert!(sorted(popped).into_iter().eq(0..400));
        Ok(())
    });
}

#[test]
fn a_long_queue_frees_popped_items_and_drops_without_recursion() {
    paused(async {
        let (queue, token) = (TQueue::new(usize::MAX), Arc::new(()));
        for _ in 0..50_000 {
            queue.push(token.clone()).await?;
        }
        queue.pop().await?;
        assert_eq!(Arc::strong_count(&token), 50_000);
        drop(queue);
        assert_eq!(Arc::strong_count(&token), 1);
        Ok(())
    });
}

#[test]
fn producers_and_consumers_on_threads_pass_each_item_once_and_in_order() {
    on_threads(async {
        let queue = leak(TQueue::new(4));
        for first in [0, 500] {
            tokio::spawn(async move {
                for item in first..first + 500 {
                    queue.push(item).await.unwrap();
                    assert!(queue.len().await.unwrap() <= 4);
                }
            });
        }
        let consumer = async move || {
            let mut got = Vec::new();
            while got.len() < 500 {
                got.push(queue.pop().await.unwrap());
            }
            got
        };
        let got = try_join_all([(); 2].map(|()| tokio::spawn(consumer()))).await.unwrap();
        assert!(got.iter().all(|own| own.iter().filter(|item| **item < 500).is_sorted()));
        assert!(sorted(got.concat()).into_iter().eq(0..1000));
        Ok(())
    });
}

#[test]
#[should_panic(expected = "capacity of at least 1")]
fn a_capacity_of_zero_is_refused() {
    TQueue::<()>::new(0);
}

#[test]
fn idle_consumers_do_not_wake_each_other() {
    paused(async {
        let queue = leak(TQueue::new(1));
        let poppers = [start(move || queue.pop()).await, start(move || queue.pop()).await];
        for popper in &poppers {
            assert!(popper.is_waiting().await);
            assert_eq!(popper.runs(), 1);
        }
        queue.push(1).await?;
        queue.push(2).await?;
        let [first, second] = poppers;
        assert_eq!(sorted(vec![first.result().await?, second.result().await?]), [1, 2]);
        Ok(())
    });
}
