//! Who commits when, and who aborts with whom.

use crate::support::*;

/// Holds `size` blocks, each of which has marked its variable and received from the one before.
async fn ring(size: usize) -> (Vec<Held<()>>, Vec<&'static TVar<i64>>) {
    let channels: Vec<_> = (0..size).map(|_| channel()).collect();
    let marks: Vec<_> = (0..size).map(|_| var(0)).collect();
    let mut members = Vec::new();
    for (index, &mark) in marks.iter().enumerate() {
        let (next, inbox) = (channels[(index + 1) % size].0, channels[index].1);
        let member = hold(move || async move {
            add(mark, 1).await;
            next.send(()).await?;
            inbox.receive().await
        });
        members.push(member.await);
    }
    (members, marks)
}

#[apply(on_both_runtimes)]
async fn a_receiver_commits_only_after_its_sender() {
    let ((addr, inbox), x) = (channel(), var(0));
    let sender = hold_send(addr, 7).await;
    let receiver = start(atomic(move || async move {
        x.set(inbox.receive().await?).await;
        Ok(())
    }))
    .await;
    assert!(receiver.is_waiting().await);
    assert_eq!(x.load(), 0);
    sender.commit().await;
    receiver.await.unwrap();
    assert_eq!(x.load(), 7);
}

#[apply(on_both_runtimes)]
async fn a_receiver_waits_for_every_one_of_its_senders() {
    let (addr, inbox) = channel();
    let (first, second) = (hold_send(addr, 1).await, hold_send(addr, 2).await);
    let sum = move || async move { Ok(inbox.receive().await? + inbox.receive().await?) };
    let receiver = start(atomic(sum)).await;
    first.commit().await;
    assert!(receiver.is_waiting().await);
    second.commit().await;
    assert_eq!(receiver.await.unwrap(), 3);
}

#[apply(on_both_runtimes)]
async fn a_ring_commits_when_its_last_member_ends_whichever_that_is() {
    for last in 0..4 {
        let (mut members, marks) = ring(4).await;
        let last = members.remove(last);
        for member in &members {
            member.end().await;
        }
        assert!(marks.iter().all(|mark| mark.load() == 0));
        last.commit().await;
        assert!(marks.iter().all(|mark| mark.load() == 1));
        join_all(members.into_iter().map(Held::commit)).await;
    }
}

#[apply(on_both_runtimes)]
async fn one_failing_member_sends_the_whole_ring_back() {
    let (mut members, marks) = ring(4).await;
    let failing = members.remove(2);
    for member in &members {
        member.end().await;
    }
    failing.abort().await;
    for member in &members {
        assert!(member.is_waiting().await);
        assert!(member.runs().get() > 1);
    }
    assert!(marks.iter().all(|mark| mark.load() == 0));
}

#[apply(on_both_runtimes)]
async fn two_members_that_end_at_the_same_moment_both_commit() {
    let (left, right) = (channel(), channel());
    let swap = |out: &'static Addr<u32>, inbox: &'static Mailbox<u32>| async move {
        for round in 0..2000 {
            let received = atomic(|| async {
                out.send(round).await?;
                inbox.receive().await
            });
            assert_eq!(received.await.unwrap(), round);
        }
    };
    join_all([task(swap(left.0, right.1)), task(swap(right.0, left.1))]).await;
}

#[apply(on_both_runtimes)]
async fn a_block_may_receive_its_own_message() {
    let (addr, inbox) = channel();
    let received = atomic(|| async {
        addr.send(1).await?;
        inbox.receive().await
    });
    assert_eq!(received.await.unwrap(), 1);
    assert!(drain(inbox).await.is_empty());
}

#[apply(on_both_runtimes)]
async fn a_cycle_waits_for_a_sender_outside_it() {
    let ((addr, inbox), barrier) = (channel(), leak(Barrier::new(2)));
    let outsider = hold_send(addr, ()).await;
    let direct = start(atomic(move || async move {
        inbox.receive().await?;
        barrier.wait().await
    }))
    .await;
    let indirect = start(atomic(|| barrier.wait())).await;
    assert!(direct.is_waiting().await && indirect.is_waiting().await);
    outsider.commit().await;
    try_join_all([direct, indirect]).await.unwrap();
}

#[apply(on_both_runtimes)]
async fn a_cycle_does_not_wait_for_a_receiver_outside_it() {
    let ((addr, inbox), barrier) = (channel(), leak(Barrier::new(2)));
    let outsider = hold(|| inbox.receive()).await;
    let partner = hold(move || async move {
        addr.send(1).await?;
        barrier.wait().await
    })
    .await;
    let (own, ()) = tokio::join!(atomic(|| barrier.wait()), partner.commit());
    own.unwrap();
    assert_eq!(outsider.commit().await, 1);
}

#[apply(on_both_runtimes)]
async fn a_dependency_added_after_a_partner_has_ended_still_counts() {
    let ((addr, inbox), barrier, late) = (channel(), leak(Barrier::new(2)), gate());
    let early = start(atomic(|| barrier.wait())).await;
    let partner = start(atomic(move || async move {
        barrier.wait().await?;
        late.pass().await;
        inbox.receive().await
    }))
    .await;
    let sender = hold_send(addr, ()).await;
    late.open();
    assert!(early.is_waiting().await);
    sender.commit().await;
    try_join_all([early, partner]).await.unwrap();
}

#[apply(on_both_runtimes)]
async fn a_sender_commits_while_its_receiver_still_runs() {
    let (addr, inbox) = channel();
    let sender = hold_send(addr, 1).await;
    let receiver = hold(|| inbox.receive()).await;
    sender.commit().await;
    let runs = receiver.runs();
    assert_eq!((receiver.commit().await, runs.get()), (1, 1));
}

#[apply(on_both_runtimes)]
async fn a_sender_survives_the_abort_of_its_receiver() {
    let (addr, inbox) = channel();
    let sender = hold_send(addr, 1).await;
    hold(|| inbox.receive()).await.abort().await;
    let runs = sender.runs();
    sender.commit().await;
    assert_eq!((runs.get(), drain(inbox).await), (1, vec![1]));
}

#[apply(on_both_runtimes)]
async fn an_abort_reaches_indirect_receivers_and_nobody_else() {
    let ((addr, inbox), (onward, far_inbox)) = (channel(), channel());
    let doomed = hold_send(addr, 1).await;
    let relay = hold(move || async move { onward.send(inbox.receive().await?).await }).await;
    let far = hold(|| far_inbox.receive()).await;
    let other_sender = hold_send(addr, 2).await;
    let bystander = hold(|| inbox.receive()).await;
    doomed.abort().await;
    settle().await;
    assert_eq!((relay.runs().get(), far.runs().get()), (2, 2));
    assert_eq!((other_sender.runs().get(), bystander.runs().get()), (1, 1));
    addr.send(3).await.unwrap();
    relay.commit().await;
    assert_eq!(far.commit().await, 3);
}

#[apply(on_both_runtimes)]
async fn a_message_passed_over_by_a_filter_is_no_dependency() {
    let (addr, inbox) = channel();
    let doomed = hold_send(addr, 1).await;
    addr.send(2).await.unwrap();
    let receiver = hold(|| inbox.receive_if(|n| *n == 2)).await;
    doomed.abort().await;
    let runs = receiver.runs();
    assert_eq!((receiver.commit().await, runs.get()), (2, 1));
}

#[apply(on_both_runtimes)]
async fn an_aborted_attempt_is_dropped_even_if_it_awaits_something_foreign() {
    let (addr, inbox) = channel();
    let doomed = hold_send(addr, 1).await;
    let receiver = start(atomic(move || async move {
        let message = inbox.receive().await?;
        if message == 1 {
            pending::<()>().await;
        }
        Ok(message)
    }))
    .await;
    doomed.abort().await;
    addr.send(2).await.unwrap();
    assert_eq!(receiver.await.unwrap(), 2);
}
