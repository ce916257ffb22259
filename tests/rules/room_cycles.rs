//! Waiting cycles that run through a full mailbox and the block that reads it.

use futures::{SinkExt, StreamExt};

use crate::support::*;

/// A server's handlers `send` to a mailbox for one, whose reader asks that server about each.
async fn assert_all_are_handled<F>(requests: usize, send: fn(&'static Addr<()>) -> F)
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let ((addr, inbox), server, handled) = (leak(bounded(1)), server().await, var(0));
    let (began, deepest) = (Instant::now(), log());
    let step = move || async move {
        inbox.stream().next().await;
        deepest.push(inbox.len());
        server.add(handled, 1).await
    };
    start(async move { while atomic(step).await.is_ok() {} }).await;
    for _ in 0..requests {
        server.tell(move || send(addr)).await.unwrap();
    }
    atomic(async || wait_until(handled.get().await == requests as i64).await).await.unwrap();
    assert_eq!(began.elapsed(), Duration::ZERO);
    assert!(requests > 3 || deepest.entries().into_iter().all(|depth| depth <= 2));
}

#[apply(on_paused_clock)]
async fn a_handler_that_waits_for_room_from_a_reader_that_asks_its_server_is_let_in() {
    for requests in [3, 500] {
        assert_all_are_handled(requests, |addr| addr.send(())).await;
    }
}

#[apply(on_paused_clock)]
async fn so_is_a_sink() {
    assert_all_are_handled(3, |addr| async { SinkExt::feed(&mut addr.clone(), ()).await }).await;
}

#[apply(on_both_runtimes)]
async fn a_reader_may_send_to_its_own_full_mailbox() {
    let (addr, inbox) = leak(bounded(1));
    addr.send(1).await.unwrap();
    let requeue = atomic(|| async {
        let first = inbox.receive().await?;
        task(addr.send(2)).await?;
        addr.send(first).await
    });
    requeue.await.unwrap();
    assert_eq!(drain(inbox).await, [2, 1]);
}

#[apply(on_paused_clock)]
async fn a_sender_that_keeps_the_reader_from_a_variable_gives_way_or_is_let_in_at_once() {
    let ((addr, inbox), x, began) = (leak(bounded(1)), var(0), Instant::now());
    let step = move || async move {
        inbox.receive().await?;
        yield_now().await;
        Ok(add(x, -1).await)
    };
    start(async move { while atomic(step).await.is_ok() {} }).await;
    for _ in 0..100 {
        let produce = atomic(|| async {
            add(x, 2).await;
            addr.send(()).await?;
            addr.send(()).await
        });
        produce.await.unwrap();
        assert!(addr.len() <= 3, "{} messages in a mailbox for one", addr.len());
    }
    settle().await;
    assert_eq!((x.load(), began.elapsed()), (0, Duration::ZERO));
}

#[apply(on_paused_clock)]
async fn a_sink_stalls_behind_messages_of_blocks_that_wait_for_it() {
    let ((addr, _inbox), barrier) = (leak(bounded(1)), leak(Barrier::new(2)));
    let party = move || async move {
        SinkExt::feed(&mut addr.clone(), ()).await?;
        barrier.wait().await
    };
    start(atomic(party)).await;
    let error = atomic(party).await.unwrap_err();
    assert!(matches!(error, Error::Stalled(_)) && error.to_string().contains("full"), "{error}");
}

#[apply(on_paused_clock)]
async fn a_sink_that_is_no_longer_polled_does_not_stall_its_block() {
    let ((addr, _inbox), barrier) = (leak(bounded(1)), leak(Barrier::new(2)));
    start(atomic(move || async move { addr.send(()).await.and(barrier.wait().await) })).await;
    let gives_up = atomic(|| async {
        let mut sink = addr.clone();
        assert!(futures::poll!(sink.feed(())).is_pending());
        Ok(sleep(HOUR).await)
    });
    gives_up.await.unwrap();
}

#[apply(on_paused_clock)]
async fn a_long_wait_for_room_logs_one_warning_and_goes_on() {
    let (warnings, (addr, inbox)) = (warnings(), leak(bounded(1)));
    addr.send(1).await.unwrap();
    let sender = start(atomic(|| addr.send(2))).await;
    sleep(HOUR).await;
    assert_eq!(warnings.text().matches("is full and is not being read").count(), 1);
    assert_eq!(inbox.receive().await.unwrap(), 1);
    sender.await.unwrap();
}

#[apply(on_paused_clock)]
async fn a_stream_warns_of_a_message_that_its_server_will_not_handle() {
    let (warnings, server, (_, inbox)) = (warnings(), server().await, channel::<()>());
    start(atomic(move || async move {
        server.tell(async || Ok(())).await?;
        Ok(inbox.stream().next().await)
    }))
    .await;
    sleep(HOUR).await;
    assert!(warnings.text().contains("Use `ask`"), "{}", warnings.text());
}
