//! Waiting cycles that run through several servers, chains or full mailboxes.

use crate::support::*;

async fn nothing() -> Result<()> {
    Ok(())
}

#[apply(on_both_runtimes)]
async fn senders_that_wait_for_room_in_two_cycles_at_once_all_get_through() {
    let (one, two) = (server_on(bounded(1)).await, server_on(bounded(1)).await);
    let (first, second) = (gate(), gate());
    let forward = move |gate: Gate, to: Server| async move {
        gate.pass().await;
        to.tell(nothing).await
    };
    let plain = start(two.call(move || forward(first, one))).await;
    let forwarder = start(atomic(move || one.call(move || forward(second, two)))).await;
    let filler = start(atomic(move || async move {
        two.tell(nothing).await?;
        one.call(nothing).await
    }))
    .await;
    first.open_and_settle().await;
    second.open();
    let all = unless_stuck(try_join_all([plain, forwarder, filler])).await;
    all.expect("the blocks wait for each other").unwrap();
}

#[apply(on_paused_clock)]
async fn an_old_ask_is_served_although_two_handlers_cross_in_front_of_it() {
    let (one, two, x) = (server().await, server().await, var(0));
    let (ask, cross) = (gate(), gate());
    let oldest = start(atomic(move || async move {
        add(x, 1).await;
        ask.pass().await;
        one.call(nothing).await
    }))
    .await;
    let reader = start(two.call(move || async move {
        cross.pass().await;
        yield_now().await;
        one.call(move || async move { Ok(_ = x.get().await) }).await
    }))
    .await;
    let youngest = start(one.call(move || two.call(nothing))).await;
    ask.open_and_settle().await;
    cross.open();
    try_join_all([oldest, reader, youngest]).await.unwrap();
}

#[apply(on_paused_clock)]
async fn a_handler_that_follows_its_sender_on_a_chain_and_then_waits_for_it_finishes() {
    let (server, hot, plain) = (server().await, chained(0), var(0));
    let handler = move || async move {
        yield_now().await;
        add(hot, 1).await;
        Ok(add(plain, 1).await)
    };
    server.tell(handler).await.unwrap();
    let block = atomic(|| async {
        add(hot, 1).await;
        add(plain, 1).await;
        server.call(nothing).await
    });
    block.await.unwrap();
    assert_eq!((hot.load(), plain.load()), (2, 2));
}

#[apply(on_paused_clock)]
async fn a_cycle_that_outlives_the_last_writer_of_a_chain_is_broken_at_once() {
    let (server, hot, follow, ask) = (server().await, chained(0), gate(), gate());
    let owner = start(async move {
        let handler = move || async move {
            follow.pass().await;
            Ok(add(hot, 1).await)
        };
        server.tell(handler).await?;
        let block = atomic(|| async {
            add(hot, 1).await;
            ask.pass().await;
            server.call(nothing).await
        });
        block.await
    })
    .await;
    let follower = start(atomic(move || async move { Ok(add(hot, 1).await) })).await;
    follow.open_and_settle().await;
    let started = Instant::now();
    ask.open();
    try_join_all([owner, follower]).await.unwrap();
    assert_eq!(started.elapsed(), Duration::ZERO);
}

#[apply(on_paused_clock)]
async fn a_cycle_is_found_through_a_waiter_that_is_always_polled_late() {
    let (x, (addr, inbox), ask) = (var(0), leak(mailbox()), gate());
    let server = Server(addr);
    let holder = start(atomic(move || async move {
        add(x, 1).await;
        ask.pass().await;
        server.call(nothing).await
    }))
    .await;
    // Each write doubles the holder's patience, until that outlasts the rest of the test.
    for _ in 0..6 {
        add(x, 0).await;
        sleep(10 * MS).await;
    }
    server.tell(move || async move { Ok(add(x, 10).await) }).await.unwrap();

    // As on a host that is overloaded, the handler's clock is due each time that it is polled.
    let mut serving = Box::pin(inbox.serve(Job::run));
    for round in 0..10 {
        assert!(futures::poll!(&mut serving).is_pending());
        if round == 2 {
            ask.open();
        }
        sleep(150 * MS).await;
    }
    assert!(!holder.is_waiting().await, "only the patience breaks the cycle");
    assert_eq!(x.load(), 11);
}
