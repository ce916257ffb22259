//! A mailbox closes only when nothing more can come.

use crate::support::*;

/// A mailbox with these messages and no address left.
fn last_messages(messages: &[i32]) -> &'static Mailbox<i32> {
    let (addr, inbox) = mailbox();
    messages.iter().for_each(|n| addr.try_send(*n).unwrap());
    leak(inbox)
}

/// A mailbox whose last address is gone while the returned block's message is pending.
async fn last_message_pending() -> (Held<()>, &'static Mailbox<i32>) {
    let (addr, inbox) = mailbox();
    let addr = leak(std::sync::Mutex::new(Some(addr)));
    let send = move || async move { Ok(addr.lock().unwrap().take().unwrap().try_send(1)?) };
    (hold(send).await, leak(inbox))
}

#[apply(on_both_runtimes)]
async fn queued_messages_come_before_closed() {
    let inbox = last_messages(&[1, 2]);
    assert_eq!(drain(inbox).await, [1, 2]);
    assert_fails!(inbox.receive().await, Error::Closed);
    assert_fails!(atomic(|| inbox.receive()).await, Error::Closed);
}

#[apply(on_both_runtimes)]
async fn dropping_the_last_address_wakes_every_receiver() {
    let (addr, inbox) = mailbox::<i32>();
    let (copy, inbox) = (addr.clone(), leak(inbox));
    let receivers = [
        start(inbox.receive()).await,
        start(inbox.receive_if(|_| false)).await,
        start(atomic(|| inbox.receive())).await,
    ];
    drop(addr);
    assert!(receivers[0].is_waiting().await);
    drop(copy);
    for receiver in receivers {
        assert_fails!(receiver.await, Error::Closed);
    }
}

#[apply(on_both_runtimes)]
async fn a_filter_that_nothing_left_can_meet_gives_closed() {
    let inbox = last_messages(&[1]);
    assert_fails!(inbox.receive_if(|n| *n == 2).await, Error::Closed);
    assert_eq!(drain(inbox).await, [1]);
}

#[apply(on_both_runtimes)]
async fn a_pending_message_keeps_the_mailbox_open_until_it_is_delivered() {
    let (sender, inbox) = last_message_pending().await;
    let receiver = start(inbox.receive()).await;
    assert!(receiver.is_waiting().await);
    sender.commit().await;
    assert_eq!(receiver.await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn annihilating_the_last_message_closes_the_mailbox() {
    let (sender, inbox) = last_message_pending().await;
    let receiver = start(inbox.receive()).await;
    sender.abort().await;
    assert_fails!(receiver.await, Error::Closed);
}

#[apply(on_both_runtimes)]
async fn a_message_that_may_be_put_back_keeps_the_mailbox_open() {
    let inbox = last_messages(&[1]);
    let holder = hold(|| inbox.receive()).await;
    let receiver = start(atomic(|| inbox.receive())).await;
    assert!(receiver.is_waiting().await);
    holder.abort().await;
    assert_eq!(receiver.await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn consuming_the_last_message_closes_the_mailbox_for_those_who_wait() {
    let inbox = last_messages(&[1]);
    let holder = hold(|| inbox.receive()).await;
    let receivers = [start(inbox.receive()).await, start(atomic(|| inbox.receive())).await];
    holder.commit().await;
    for receiver in receivers {
        assert_fails!(receiver.await, Error::Closed);
    }
}

async fn sum_until_closed(inbox: &Mailbox<i32>) -> Result<i32> {
    let mut sum = 0;
    loop {
        match inbox.receive().await {
            Err(Error::Closed) => return Ok(sum),
            message => sum += message?,
        }
    }
}

#[apply(on_both_runtimes)]
async fn a_block_does_not_wait_for_its_own_put_backs() {
    let inbox = last_messages(&[1, 2, 3]);
    assert_eq!(atomic(|| sum_until_closed(inbox)).await.unwrap(), 6);
}

#[apply(on_paused_clock)]
async fn blocks_that_wait_for_each_others_put_backs_are_parted_at_once() {
    let (inbox, both_hold_one, began) = (last_messages(&[1, 2]), gate(), Instant::now());
    let greedy = move || async move {
        let first = inbox.receive().await.unwrap_or(0);
        both_hold_one.pass().await;
        Ok(first + sum_until_closed(inbox).await?)
    };
    let blocks = [start(atomic(greedy)).await, start(atomic(greedy)).await];
    both_hold_one.open();
    assert_eq!(try_join_all(blocks).await.unwrap(), [3, 0]);
    assert_eq!(began.elapsed(), Duration::ZERO);
}

#[apply(on_both_runtimes)]
async fn sending_to_a_dropped_mailbox_gives_closed() {
    let (addr, _) = mailbox();
    assert_fails!(addr.send(1).await, Error::Closed);
    assert_fails!(atomic(|| addr.send(1)).await, Error::Closed);
    assert_fails!(addr.try_send(7), TrySendError::Closed(7));
}

#[apply(on_both_runtimes)]
async fn a_dropped_mailbox_lets_go_of_its_messages() {
    let (token, (addr, inbox)) = (std::sync::Arc::new(()), mailbox());
    addr.send(token.clone()).await.unwrap();
    drop(inbox);
    assert_eq!(std::sync::Arc::strong_count(&token), 1);
}

#[apply(on_both_runtimes)]
async fn a_sender_commits_although_the_mailbox_went_away_meanwhile() {
    let ((addr, inbox), x) = (mailbox(), var(0));
    let addr = leak(addr);
    let sender = hold(move || async move {
        x.set(1).await;
        addr.send(1).await
    })
    .await;
    drop(inbox);
    sender.commit().await;
    assert_eq!(x.load(), 1);
}
