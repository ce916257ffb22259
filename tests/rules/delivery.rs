//! Pending, stable and annihilated messages, and the order they arrive in.

use crate::support::*;

#[apply(on_both_runtimes)]
async fn a_plain_receiver_wakes_when_a_pending_message_turns_stable() {
    let (addr, inbox) = channel();
    let early = start(inbox.receive()).await;
    let senders = [hold_send(addr, 1).await, hold_send(addr, 1).await];
    let late = start(inbox.receive()).await;
    assert!(early.is_waiting().await && late.is_waiting().await);
    join_all(senders.map(Held::commit)).await;
    assert_eq!(try_join_all([early, late]).await.unwrap(), [1, 1]);
}

#[apply(on_both_runtimes)]
async fn nobody_receives_the_messages_of_an_aborted_block() {
    let (addr, inbox) = channel();
    let sender = atomic(|| async {
        addr.send(1).await?;
        addr.try_send(2)?;
        refuse()
    });
    assert_refused(sender.await);
    addr.send(3).await.unwrap();
    assert_eq!(atomic(|| inbox.receive()).await.unwrap(), 3);
    assert!(drain(inbox).await.is_empty());
}

#[apply(on_both_runtimes)]
async fn a_pending_message_wakes_the_receiver_that_may_take_it() {
    let ((addr, inbox), seen) = (channel(), log());
    let plain = start(inbox.receive()).await;
    let _in_block = hold(async || Ok(seen.push(inbox.receive().await?))).await;
    let _sender = hold_send(addr, 1).await;
    assert_eq!(seen.entries(), [1]);
    assert!(plain.is_waiting().await);
}

#[apply(on_both_runtimes)]
async fn a_cascade_is_over_before_the_failed_block_returns() {
    let ((addr, inbox), (far_addr, far_inbox)) = (channel(), channel());
    let (side, side_inbox) = channel();
    let linked = gate();
    side.send(9).await.unwrap();
    let _relay = hold(move || async move { far_addr.send(inbox.receive().await?).await }).await;
    let _far = hold(move || async move {
        far_inbox.receive().await?;
        side_inbox.receive().await?;
        linked.open();
        Ok(())
    })
    .await;
    let origin = atomic(|| async {
        addr.send(()).await?;
        linked.pass().await;
        refuse()
    });
    assert_refused(origin.await);
    side.try_send(10).unwrap();
    assert_eq!(side_inbox.receive().await.unwrap(), 9);
}

#[apply(on_both_runtimes)]
async fn a_cascade_is_over_before_the_restarted_block_runs_again() {
    let ((addr, inbox), (side, side_inbox)) = (channel(), channel());
    let (linked, runs) = (gate(), counter());
    side.send(9).await.unwrap();
    side.send(10).await.unwrap();
    let _receiver = hold(move || async move {
        inbox.receive().await?;
        side_inbox.receive().await?;
        linked.open();
        Ok(())
    })
    .await;
    let origin = atomic(|| async {
        if runs.bump() > 1 {
            return side_inbox.receive().await;
        }
        addr.send(()).await?;
        linked.pass().await;
        restart().await
    });
    assert_eq!(origin.await.unwrap(), 9);
}

#[apply(on_both_runtimes)]
async fn each_senders_messages_arrive_in_order_in_and_out_of_blocks() {
    let (addr, inbox) = channel();
    for sender in 0..4 {
        task(async move {
            for n in (0..600).step_by(3) {
                addr.send((sender, n)).await.unwrap();
                let pair = atomic(|| async {
                    addr.send((sender, n + 1)).await?;
                    yield_now().await;
                    addr.send((sender, n + 2)).await
                });
                pair.await.unwrap();
            }
        });
    }
    let mut next = [0; 4];
    for turn in 0..2400 {
        let (sender, n) = match turn % 2 {
            0 => inbox.receive().await.unwrap(),
            _ => atomic(|| inbox.receive()).await.unwrap(),
        };
        assert_eq!(n, next[sender]);
        next[sender] += 1;
    }
}

#[apply(on_both_runtimes)]
async fn a_pending_message_does_not_hold_up_another_senders() {
    let (addr, inbox) = channel();
    let slow = hold_send(addr, 1).await;
    addr.send(2).await.unwrap();
    assert_eq!(drain(inbox).await, [2]);
    slow.commit().await;
    assert_eq!(drain(inbox).await, [1]);
}

#[apply(on_both_runtimes)]
async fn aborts_put_messages_back_in_their_places_whichever_comes_first() {
    for reversed in [false, true] {
        let (addr, inbox) = channel();
        (1..=6).for_each(|n| addr.try_send(n).unwrap());
        let take = |first, second| {
            hold(move || async move {
                inbox.receive_if(|n| *n == first).await?;
                inbox.receive_if(|n| *n == second).await
            })
        };
        let mut receivers = [take(4, 1).await, take(2, 5).await];
        if reversed {
            receivers.reverse();
        }
        for receiver in receivers {
            receiver.abort().await;
        }
        assert_eq!(drain(inbox).await, [1, 2, 3, 4, 5, 6]);
    }
}

#[apply(on_both_runtimes)]
async fn a_put_back_wakes_a_waiting_receiver() {
    let (addr, inbox) = channel();
    addr.send(1).await.unwrap();
    let first = hold(|| inbox.receive()).await;
    let second = start(inbox.receive()).await;
    first.abort().await;
    assert_eq!(second.await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn a_message_is_put_back_as_it_was_sent() {
    let (addr, inbox) = channel();
    addr.send(vec![1]).await.unwrap();
    let meddler = atomic(|| async {
        inbox.receive().await?.push(2);
        refuse()
    });
    assert_refused(meddler.await);
    assert_eq!(drain(inbox).await, [[1]]);
}

#[apply(on_both_runtimes)]
async fn a_filter_leaves_the_other_messages_in_order() {
    let (addr, inbox) = channel();
    let picky = start(inbox.receive_if(|n| *n == 4)).await;
    for n in 1..=5 {
        addr.send(n).await.unwrap();
        settle().await;
    }
    assert_eq!(picky.await.unwrap(), 4);
    assert_eq!(inbox.receive_if(|n| n % 2 == 0).await.unwrap(), 2);
    assert_eq!(drain(inbox).await, [1, 3, 5]);
}

#[apply(on_both_runtimes)]
async fn a_filter_that_declines_does_not_swallow_the_wake_up() {
    let (addr, inbox) = channel();
    let _picky = start(inbox.receive_if(|n| *n == 9)).await;
    let easy = start(inbox.receive()).await;
    addr.send(1).await.unwrap();
    assert_eq!(easy.await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn a_receive_dropped_after_its_wake_up_hands_the_message_on() {
    let (addr, inbox) = channel();
    let mut dropped = Box::pin(inbox.receive());
    assert!(unless_stuck(&mut dropped).await.is_none());
    let next = start(inbox.receive()).await;
    addr.send(1).await.unwrap();
    drop(dropped);
    assert_eq!(next.await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn the_losing_receive_of_a_race_in_a_block_takes_nothing() {
    let ((left, left_inbox), (right, right_inbox)) = (channel(), channel());
    let racer = start(atomic(move || async move {
        tokio::select! {
            message = left_inbox.receive() => message,
            message = right_inbox.receive() => message,
        }
    }))
    .await;
    left.try_send(1).unwrap();
    right.try_send(2).unwrap();
    let won = racer.await.unwrap();
    let left_over = [drain(left_inbox).await, drain(right_inbox).await].concat();
    assert_eq!(left_over, [3 - won]);
}

#[apply(on_both_runtimes)]
async fn receivers_that_share_a_mailbox_consume_each_message_once() {
    let (addr, inbox) = mailbox();
    let (inbox, consumed) = (leak(inbox), log());
    let receivers = [0, 1, 2, 3].map(|seed| {
        task(async move {
            let mut random = fastrand::Rng::with_seed(seed);
            loop {
                let (in_block, fails) = (random.bool(), random.bool());
                let block = || async move {
                    let message = inbox.receive().await?;
                    yield_now().await;
                    refuse_if(fails).map(|()| message)
                };
                let outcome = match in_block {
                    true => atomic(block).await,
                    false => inbox.receive().await,
                };
                match outcome {
                    Ok(message) => consumed.push(message),
                    Err(Error::Closed) => break,
                    refused => assert_refused(refused),
                }
            }
        })
    });
    for n in 0..1000 {
        atomic(|| addr.send(n)).await.unwrap();
    }
    drop(addr);
    join_all(receivers).await;
    let mut consumed = consumed.entries();
    consumed.sort_unstable();
    assert_eq!(consumed, Vec::from_iter(0..1000));
}
