//! Honest waiting lasts for ever and costs nothing; other lack of progress becomes an error.

use std::future::poll_fn;

use crate::support::*;

/// Asserts that `block`, once parked, is hardly polled for an hour.
async fn parked_for_an_hour<T: Send + 'static>(
    block: impl Future<Output = T> + Send + 'static,
) -> Task<T> {
    let (mut block, polls) = (Box::pin(block), counter());
    let task = start(poll_fn(move |cx| {
        polls.bump();
        block.as_mut().poll(cx)
    }))
    .await;
    let before = polls.get();
    sleep(HOUR).await;
    // An ask checks at ever longer intervals whether it can still be received.
    assert!(polls.get() - before <= 5, "{} polls", polls.get());
    task
}

#[apply(on_paused_clock)]
async fn waiting_for_a_message_has_no_limit() {
    let (addr, inbox) = channel();
    let receiver = parked_for_an_hour(atomic(|| inbox.receive())).await;
    addr.send(1).await.unwrap();
    assert_eq!(receiver.await.unwrap(), 1);
}

#[apply(on_paused_clock)]
async fn waiting_in_retry_has_no_limit() {
    let x = var(0);
    let waiter = parked_for_an_hour(atomic(async || wait_until(x.get().await == 1).await)).await;
    x.set(1).await;
    waiter.await.unwrap();
}

#[apply(on_paused_clock)]
async fn waiting_at_a_barrier_has_no_limit() {
    let barrier = leak(Barrier::new(2));
    let early = parked_for_an_hour(atomic(|| barrier.wait())).await;
    barrier.wait().await.unwrap();
    early.await.unwrap();
}

#[apply(on_paused_clock)]
async fn waiting_for_a_slow_reply_has_no_limit() {
    let (addr, inbox) = channel::<Reply<i32>>();
    let answer = gate();
    start(atomic(move || async move {
        let reply = inbox.receive().await?;
        answer.pass().await;
        reply.send(1);
        Ok(())
    }))
    .await;
    let asker = parked_for_an_hour(atomic(|| addr.ask(|reply| reply))).await;
    answer.open();
    assert_eq!(asker.await.unwrap(), 1);
}

#[apply(on_paused_clock)]
async fn waiting_for_a_slow_or_busy_handler_has_no_limit() {
    let (server, answer) = (server().await, gate());
    let ask = move || server.call(move || async move { Ok(answer.pass().await) });
    let handled = parked_for_an_hour(atomic(ask)).await;
    let queued = start(atomic(ask)).await;
    sleep(HOUR).await;
    answer.open();
    try_join_all([handled, queued]).await.unwrap();
}

#[apply(on_paused_clock)]
async fn an_ask_to_a_mailbox_read_outside_blocks_stalls_after_thirty_seconds() {
    let (warnings, x, (addr, inbox)) = (warnings(), var(0), channel::<Reply<i32>>());
    start(async { inbox.receive().await.unwrap().send(1) }).await;
    let began = Instant::now();
    let asker = atomic(|| async {
        x.set(1).await;
        addr.ask(|reply| reply).await
    });
    let error = asker.await.unwrap_err();
    assert!(matches!(error, Error::Stalled(..)), "{error:?}");
    assert_eq!((began.elapsed().as_secs(), x.load()), (30, 0));
    let text = error.to_string();
    assert!(text.contains("Reply<i32>"), "names the mailbox: {text}");
    assert!(text.contains("serve"), "names the way out: {text}");
    assert_ne!(warnings.text(), "");
}

#[apply(on_paused_clock)]
async fn the_stall_limit_can_be_set_and_catches_a_reader_that_comes_late() {
    let (addr, inbox) = channel::<Reply<i32>>();
    let limited = Block::new().stall_limit(SECOND);
    let asker = start(limited.run(|| addr.ask(|reply| reply))).await;
    let began = Instant::now();
    start(inbox.receive()).await;
    assert_fails!(asker.await, Error::Stalled(..));
    assert!(began.elapsed() < 3 * SECOND);
}

#[apply(on_paused_clock)]
async fn parties_that_write_one_plain_variable_before_a_barrier_stall_and_name_it() {
    let (warnings, barrier) = (warnings(), leak(Barrier::new(2)));
    let n = leak(TVar::new(0).named("tally"));
    let party = move || async move {
        add(n, 1).await;
        barrier.wait().await
    };
    let began = Instant::now();
    let parties = [task(atomic(party)), task(atomic(party))];
    let error = try_join_all(parties).await.unwrap_err();
    assert!(matches!(error, Error::Stalled(..)), "{error:?}");
    assert!((30 * SECOND..=61 * SECOND).contains(&began.elapsed()));
    let text = error.to_string();
    assert!(text.contains("tally") && text.contains("chained"), "{text}");
    assert!(warnings.text().contains("tally"));
    assert_eq!(n.load(), 0);
}

#[apply(on_paused_clock)]
async fn a_block_that_has_ended_behind_a_chained_writer_stalls_on_time() {
    let (n, barrier) = (leak(TVar::chained(0).named("tally")), leak(Barrier::new(2)));
    let writer = start(Block::new().stall_limit(HOUR).run(move || async move {
        add(n, 1).await;
        barrier.wait().await
    }))
    .await;
    let follow = move || async move { Ok(add(n, 10).await) };
    // Each of these doubles the writer's patience, which so outgrows the stall limit.
    for _ in 0..9 {
        atomic(follow).await.unwrap();
        sleep(SECOND).await;
    }
    let began = Instant::now();
    let error = atomic(follow).await.unwrap_err();
    assert!(matches!(error, Error::Stalled(..)), "{error:?}");
    assert_eq!(began.elapsed().as_secs(), 30);
    let text = error.to_string();
    assert!(text.contains("tally") && text.contains("after any barrier"), "{text}");
    barrier.wait().await.unwrap();
    writer.await.unwrap();
    assert_eq!(n.load(), 91);
}

#[apply(on_both_runtimes)]
async fn a_cluster_with_no_serial_order_stalls_instead_of_committing() {
    let (n, barrier) = (var(0), leak(Barrier::new(2)));
    let party = move || async move {
        let seen = n.get().await;
        barrier.wait().await?;
        n.set(seen + 1).await;
        Ok(())
    };
    let parties = [(); 2].map(|()| task(Block::new().stall_limit(200 * MS).run(party)));
    assert_fails!(try_join_all(parties).await, Error::Stalled(..));
    assert_eq!(n.load(), 0);
}

#[apply(on_paused_clock)]
async fn the_stall_limit_counts_from_the_first_loss_not_from_the_start() {
    let (x, resume) = (var(0), gate());
    let block = start(atomic(move || async move {
        let seen = x.get().await;
        resume.pass().await;
        x.set(seen + 10).await;
        Ok(())
    }))
    .await;
    sleep(HOUR).await;
    x.set(1).await;
    resume.open();
    block.await.unwrap();
    assert_eq!(x.load(), 11);
}

#[apply(on_paused_clock)]
async fn the_stall_limit_counts_anew_after_a_retry() {
    let (x, ready) = (var(0), var(0));
    let block = task(atomic(move || async move {
        let (seen, ready) = (x.get().await, ready.get().await);
        sleep(10 * MS).await;
        x.set(seen + 100).await;
        wait_until(ready == 5).await
    }));
    for round in 1..=5 {
        ready.set(round).await;
        sleep(5 * MS).await;
        add(x, 1).await;
        sleep(HOUR).await;
    }
    block.await.unwrap();
    assert_eq!(x.load(), 105);
}

#[apply(on_paused_clock)]
async fn losses_while_idle_in_receive_do_not_count() {
    let (x, y, (addr, inbox)) = (var(0), var(0), channel());
    let idle = start(atomic(move || async move {
        let seen = x.get().await;
        add(y, 1000).await;
        inbox.receive().await?;
        Ok(seen)
    }))
    .await;
    for _ in 0..100 {
        let began = Instant::now();
        add(x, 1).await;
        add(y, 1).await;
        assert_eq!(began.elapsed(), Duration::ZERO);
        sleep(SECOND).await;
    }
    addr.send(()).await.unwrap();
    assert_eq!((idle.await.unwrap(), y.load()), (100, 1100));
}

#[apply(on_paused_clock)]
async fn a_call_outside_a_block_outwaits_the_stall_limit() {
    let x = var(0);
    let unlimited = Block::new().stall_limit(Duration::MAX);
    let slow = start(unlimited.run(move || async move {
        add(x, 1000).await;
        sleep(200 * SECOND).await;
        Ok(())
    }))
    .await;
    let (mut calls, mut longest) = (0, Duration::ZERO);
    while x.load() < 1000 {
        let began = Instant::now();
        add(x, 1).await;
        (calls, longest) = (calls + 1, longest.max(began.elapsed()));
        sleep(10 * MS).await;
    }
    slow.await.unwrap();
    assert!(longest > 30 * SECOND);
    assert_eq!(x.load(), 1000 + calls);
}

#[apply(on_paused_clock)]
async fn waiting_for_the_answer_to_a_one_way_message_warns_but_goes_on() {
    let (warnings, server, (addr, inbox)) = (warnings(), server().await, channel());
    let block = start(atomic(move || async move {
        server.tell(|| addr.send(1)).await?;
        inbox.receive().await
    }))
    .await;
    sleep(HOUR).await;
    assert!(warnings.text().contains("ask"), "{}", warnings.text());
    addr.send(2).await.unwrap();
    assert_eq!(block.await.unwrap(), 2);
}

#[apply(on_paused_clock)]
async fn a_second_ask_to_a_hand_written_loop_stalls() {
    let count = var(0);
    let addr = counting_loop(count).await;
    let twice = atomic(async || addr.ask(|reply| reply).await.and(addr.ask(|reply| reply).await));
    assert_fails!(twice.await, Error::Stalled(..));
    assert_eq!(addr.ask(|reply| reply).await.unwrap(), 1);
}

#[apply(on_paused_clock)]
async fn a_block_that_only_ever_restarts_stalls() {
    let block = Block::new().name("fidget").stall_limit(50 * MS).run(restart::<()>);
    let error = block.await.unwrap_err();
    assert!(matches!(error, Error::Stalled(..)) && error.to_string().contains("fidget"));
}

#[apply(on_paused_clock)]
async fn parties_that_send_to_one_slot_before_a_barrier_stall() {
    let ((addr, inbox), barrier) = (leak(bounded::<u8>(1)), leak(Barrier::new(2)));
    task(async move { while inbox.receive().await.is_ok() {} });
    let party = move || {
        task(atomic(move || async move {
            addr.send(1).await?;
            barrier.wait().await
        }))
    };
    assert_fails!(try_join_all([party(), party()]).await, Error::Stalled(..));
}

#[apply(on_paused_clock)]
async fn a_block_in_a_line_that_keeps_moving_does_not_stall() {
    let x = var(0);
    let block = move || async move { Ok((add(x, 1).await, sleep(90 * MS).await)) };
    try_join_all((0..400).map(|_| task(atomic(block)))).await.unwrap();
    assert_eq!(x.load(), 400);
}

#[apply(on_paused_clock)]
async fn an_ask_queued_at_a_slow_hand_written_loop_does_not_stall() {
    let count = var(0);
    let server = counting_loop(count).await;
    // At almost any instant the loop's block has ended, and waits for one caller or another.
    let caller = move || async move {
        server.ask(|reply| reply).await?;
        Ok(sleep(700 * MS).await)
    };
    try_join_all((0..100).map(|_| task(atomic(caller)))).await.unwrap();
    assert_eq!(count.load(), 100);
}

#[apply(on_paused_clock)]
async fn an_ask_stalls_if_its_mailbox_goes_from_served_to_read_outside_blocks() {
    let (addr, inbox) = channel::<Reply<()>>();
    assert!(unless_stuck(inbox.serve(async |_| Ok(()))).await.is_none());
    let asker = start(atomic(move || addr.ask(|reply| reply))).await;
    let _reader = task(async move { inbox.receive().await.map(|reply| reply.send(())) });
    assert_fails!(asker.await, Error::Stalled(..));
}

#[apply(on_paused_clock)]
async fn idling_in_receive_between_losses_stops_the_stall_clock_but_does_not_reset_it() {
    let (n, barrier, (_, inbox)) = (var(0), leak(Barrier::new(2)), channel::<()>());
    let party = move || async move {
        let _ = tokio::time::timeout(SECOND, inbox.receive()).await;
        let seen = n.get().await;
        barrier.wait().await?;
        sleep(SECOND).await;
        Ok(n.set(seen + 1).await)
    };
    let began = Instant::now();
    assert_fails!(try_join_all([(); 2].map(|()| task(atomic(party)))).await, Error::Stalled(..));
    assert!((50 * SECOND..120 * SECOND).contains(&began.elapsed()), "{:?}", began.elapsed());
}
