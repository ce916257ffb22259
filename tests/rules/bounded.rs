//! Room in a bounded mailbox.

use crate::support::*;

fn room_for(capacity: usize) -> (&'static Addr<i32>, &'static Mailbox<i32>) {
    let (addr, inbox) = leak(bounded(capacity));
    (addr, inbox)
}

#[apply(on_both_runtimes)]
async fn a_full_mailbox_makes_senders_wait_in_and_out_of_blocks() {
    let (addr, inbox) = room_for(1);
    addr.send(1).await.unwrap();
    assert_fails!(addr.try_send(9), TrySendError::Full(9));
    let plain = start(addr.send(2)).await;
    let in_block = start(atomic(|| addr.send(2))).await;
    assert!(plain.is_waiting().await && in_block.is_waiting().await);
    assert_eq!(inbox.receive().await.unwrap(), 1);
    assert_ne!(plain.is_waiting().await, in_block.is_waiting().await);
    assert_eq!(drain(inbox).await, [2, 2]);
}

#[apply(on_both_runtimes)]
async fn a_block_never_waits_for_room_that_its_own_messages_take() {
    let (addr, inbox) = room_for(2);
    let sender = atomic(|| async {
        addr.send(1).await?;
        addr.send(2).await?;
        atomic(|| addr.send(3)).await?;
        Ok(addr.try_send(4)?)
    });
    sender.await.unwrap();
    assert_fails!(addr.try_send(5), TrySendError::Full(5));
    assert_eq!(drain(inbox).await, [1, 2, 3, 4]);
}

#[apply(on_paused_clock)]
async fn blocks_that_wait_for_each_others_room_are_parted_at_once() {
    let (left, right, cross, began) = (room_for(1), room_for(1), gate(), Instant::now());
    let send = |first: &'static Addr<i32>, second: &'static Addr<i32>| {
        start(atomic(move || async move {
            first.send(1).await?;
            cross.pass().await;
            second.send(1).await
        }))
    };
    let senders = [send(left.0, right.0).await, send(right.0, left.0).await];
    cross.open();
    for _ in 0..2 {
        tokio::try_join!(left.1.receive(), right.1.receive()).unwrap();
    }
    try_join_all(senders).await.unwrap();
    assert_eq!(began.elapsed(), Duration::ZERO);
}

#[apply(on_both_runtimes)]
async fn a_pending_message_takes_room_until_it_is_annihilated() {
    let (addr, inbox) = room_for(1);
    let doomed = hold_send(addr, 1).await;
    let sender = start(addr.send(2)).await;
    assert!(sender.is_waiting().await);
    doomed.abort().await;
    sender.await.unwrap();
    assert_eq!(drain(inbox).await, [2]);
}

#[apply(on_both_runtimes)]
async fn receiving_frees_room_before_the_commit_so_a_put_back_overfills() {
    let (addr, inbox) = room_for(1);
    addr.send(1).await.unwrap();
    let sender = start(addr.send(2)).await;
    let receiver = hold(|| inbox.receive()).await;
    sender.await.unwrap();
    receiver.abort().await;
    assert_eq!(inbox.receive().await.unwrap(), 1);
    assert_fails!(addr.try_send(3), TrySendError::Full(3));
    assert_eq!(inbox.receive().await.unwrap(), 2);
    addr.try_send(3).unwrap();
}

#[apply(on_both_runtimes)]
async fn a_message_received_and_then_annihilated_frees_its_room_only_once() {
    let (addr, inbox) = room_for(1);
    let doomed = hold_send(addr, 1).await;
    let receiver = hold(|| inbox.receive()).await;
    doomed.abort().await;
    receiver.cancel().await;
    addr.try_send(2).unwrap();
    assert_fails!(addr.try_send(3), TrySendError::Full(3));
}

#[apply(on_both_runtimes)]
async fn a_send_dropped_after_its_wake_up_hands_the_room_on() {
    let (addr, inbox) = room_for(1);
    addr.send(1).await.unwrap();
    let mut dropped = Box::pin(addr.send(2));
    assert!(unless_stuck(&mut dropped).await.is_none());
    let next = start(addr.send(3)).await;
    assert_eq!(inbox.receive().await.unwrap(), 1);
    drop(dropped);
    next.await.unwrap();
    assert_eq!(drain(inbox).await, [3]);
}

#[apply(on_both_runtimes)]
async fn dropping_the_mailbox_wakes_senders_that_wait_for_room() {
    let (addr, inbox) = bounded(1);
    let addr = leak(addr);
    addr.send(1).await.unwrap();
    let senders = [start(addr.send(2)).await, start(atomic(|| addr.send(3))).await];
    drop(inbox);
    for sender in senders {
        assert_fails!(sender.await, Error::Closed);
    }
}

#[apply(on_both_runtimes)]
async fn many_senders_get_everything_through_one_slot() {
    let (addr, inbox) = room_for(1);
    for _ in 0..4 {
        task(async move {
            for _ in 0..100 {
                addr.send(1).await.unwrap();
                let pair = atomic(|| async {
                    addr.send(10).await?;
                    addr.send(100).await
                });
                pair.await.unwrap();
            }
        });
    }
    let mut sum = 0;
    for _ in 0..1200 {
        sum += inbox.receive().await.unwrap();
    }
    assert_eq!(sum, 400 * 111);
}

#[test]
#[should_panic(expected = "capacity")]
fn a_capacity_of_zero_is_refused() {
    bounded::<()>(0);
}

#[apply(on_paused_clock)]
async fn handlers_that_send_to_each_others_full_mailboxes_both_get_on() {
    let (a, b) = (server_on(bounded(1)).await, server_on(bounded(1)).await);
    let (x, cross) = (var(0), gate());
    let count = move || async move { Ok(add(x, 1).await) };
    for (own, other) in [(a, b), (b, a)] {
        let handler = move || async move {
            cross.pass().await;
            other.tell(count).await?;
            own.tell(count).await
        };
        own.tell(handler).await.unwrap();
        own.tell(count).await.unwrap();
    }
    cross.open_and_settle().await;
    assert_eq!(x.load(), 6);
}

#[apply(on_paused_clock)]
async fn a_block_gives_up_any_number_of_sends_that_wait_for_room_in_linear_time() {
    let (addr, _) = leak(bounded(1));
    addr.try_send(()).unwrap();
    let sends = || futures::future::select_all((0..100_000).map(|_| Box::pin(addr.send(()))));
    atomic(async || Ok(assert!(futures::poll!(sends()).is_pending()))).await.unwrap();
    assert_eq!(addr.len(), 1);
}
