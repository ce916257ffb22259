//! A parked block does not hold others up for long.

use crate::support::*;

/// How long a write to `x` has to wait.
async fn delay(x: &TVar<i64>) -> Duration {
    let began = Instant::now();
    add(x, 1).await;
    began.elapsed()
}

#[track_caller]
fn assert_one_patience(delay: Duration) {
    assert!((50 * MS..=250 * MS).contains(&delay), "{delay:?}");
}

#[apply(on_paused_clock)]
async fn a_block_idle_in_receive_gives_way_at_once_and_sleeps_until_mail_comes() {
    let (x, (addr, inbox)) = (var(0), channel());
    let idle = hold(move || async move {
        add(x, 100).await;
        inbox.receive().await
    })
    .await;
    for _ in 0..5 {
        assert_eq!(delay(x).await, Duration::ZERO);
        sleep(SECOND).await;
    }
    assert_eq!(idle.runs().get(), 1);
    addr.send(7).await.unwrap();
    assert_eq!((idle.commit().await, x.load()), (7, 105));
}

#[apply(on_paused_clock)]
async fn a_block_gives_way_as_it_goes_idle_to_one_that_already_waits() {
    let (x, (_, inbox), go_idle) = (var(0), channel::<()>(), gate());
    let _idle = hold(move || async move {
        add(x, 100).await;
        go_idle.pass().await;
        inbox.receive().await
    })
    .await;
    let waiter = start(delay(x)).await;
    go_idle.open();
    assert_eq!(waiter.await, Duration::ZERO);
}

#[apply(on_paused_clock)]
async fn an_idle_block_that_gave_way_wakes_when_its_mailbox_closes() {
    let (x, (addr, inbox)) = (var(0), mailbox::<()>());
    let inbox = leak(inbox);
    let idle = start(atomic(move || async move {
        add(x, 100).await;
        inbox.receive().await
    }))
    .await;
    add(x, 1).await;
    drop(addr);
    assert_fails!(idle.await, Error::Closed);
}

#[apply(on_paused_clock)]
async fn an_idle_block_woken_by_a_timer_is_no_longer_pushed_aside_at_once() {
    let (x, (_, inbox)) = (var(0), channel::<()>());
    let block = start(atomic(move || async move {
        add(x, 1_000_000).await;
        Ok(tokio::time::timeout(SECOND, inbox.receive()).await.is_err())
    }))
    .await;
    let began = Instant::now();
    while x.load() < 1_000_000 {
        add(x, 1).await;
        sleep(10 * MS).await;
        assert!(began.elapsed() < 30 * SECOND, "the block starves");
    }
    assert!(block.await.unwrap());
}

#[apply(on_paused_clock)]
async fn a_block_that_has_sent_gives_way_only_after_the_patience() {
    let (x, (addr, _), (_, inbox)) = (var(0), channel(), channel::<()>());
    let _parked = hold(move || async move {
        add(x, 100).await;
        addr.send(()).await?;
        inbox.receive().await
    })
    .await;
    assert_one_patience(delay(x).await);
    assert_eq!(x.load(), 1);
}

#[apply(on_paused_clock)]
async fn a_block_at_a_barrier_gives_way_only_after_the_patience() {
    let (x, barrier) = (var(0), leak(Barrier::new(2)));
    let party = start(atomic(move || async move {
        add(x, 100).await;
        barrier.wait().await
    }))
    .await;
    assert_one_patience(delay(x).await);
    barrier.wait().await.unwrap();
    party.await.unwrap();
    assert_eq!(x.load(), 101);
}

#[apply(on_paused_clock)]
async fn an_ended_block_that_waits_for_its_sender_gives_way_after_the_patience() {
    let (x, (addr, inbox)) = (var(0), channel());
    let sender = hold_send(addr, 100).await;
    let ended = start(atomic(async || Ok(add(x, inbox.receive().await?).await))).await;
    assert_one_patience(delay(x).await);
    sender.commit().await;
    ended.await.unwrap();
    assert_eq!(x.load(), 101);
}

#[apply(on_paused_clock)]
async fn the_patience_doubles_each_time() {
    let x = var(0);
    let _parked = hold(async || Ok(add(x, 100).await)).await;
    let mut last = delay(x).await;
    assert_one_patience(last);
    for _ in 0..4 {
        sleep(10 * MS).await;
        let next = delay(x).await;
        assert!(next.abs_diff(2 * last) <= last / 4, "{last:?}, {next:?}");
        last = next;
    }
}

#[apply(on_paused_clock)]
async fn a_slow_writer_finishes_among_quick_ones() {
    for x in [var(0), chained(0)] {
        let slow = start(atomic(move || async move {
            add(x, 1_000_000).await;
            sleep(3 * SECOND).await;
            Ok(())
        }))
        .await;
        let mut quick = 0;
        while slow.is_waiting().await {
            atomic(async || Ok(add(x, 1).await)).await.unwrap();
            quick += 1;
            sleep(10 * MS).await;
        }
        slow.await.unwrap();
        assert_eq!(x.load(), 1_000_000 + quick);
    }
}

#[apply(on_paused_clock)]
async fn a_block_whose_future_is_no_longer_polled_still_gives_way() {
    for x in [var(0), chained(0)] {
        let resume = gate();
        let mut neglected = Box::pin(atomic(|| async {
            add(x, 100).await;
            resume.pass().await;
            Ok(())
        }));
        assert!(unless_stuck(&mut neglected).await.is_none());
        assert_one_patience(delay(x).await);
        resume.open();
        neglected.await.unwrap();
        assert_eq!(x.load(), 101);
    }
}

#[apply(on_paused_clock)]
async fn an_open_manual_writer_gives_way_after_the_patience() {
    let x = var(0);
    let mut step = manual::Transaction::begin();
    step.write(x, 100).unwrap();
    assert_one_patience(delay(x).await);
    assert!(step.commit().is_err());
    assert_eq!(x.load(), 1);
}

#[apply(on_paused_clock)]
async fn a_block_whose_ask_was_undone_has_sent_nothing_and_gives_way_at_once() {
    let (server, x, (_, inbox)) = (server().await, var(0), channel::<()>());
    start(atomic(move || async move {
        assert_refused(server.call(async || refuse()).await);
        add(x, 1).await;
        inbox.receive().await
    }))
    .await;
    assert!(unless_stuck(x.set(5)).await.is_some());
}
