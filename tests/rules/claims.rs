//! How a block that has lost protects its reads, and what that does to others.

use crate::support::*;

/// Starts a block that loses `defeats` conflicts over a variable of its own, and then runs `body`.
async fn veteran<T, F>(
    defeats: usize,
    body: impl Fn() -> F + Copy + Send + Sync + 'static,
) -> Task<Result<T>>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
{
    let (decoy, runs) = (var(0), counter());
    let block = start(atomic(move || async move {
        if runs.bump() <= defeats {
            decoy.get().await;
            pending::<()>().await;
        }
        body().await
    }))
    .await;
    while runs.get() <= defeats {
        add(decoy, 1).await;
        sleep(5 * MS).await;
    }
    block
}

#[apply(on_paused_clock)]
async fn a_writer_gets_past_two_parked_readers_that_have_lost_twice() {
    let (setting, barrier) = (var(0), leak(Barrier::new(3)));
    let party = move || async move {
        setting.get().await;
        barrier.wait().await
    };
    let early = [task(atomic(party)), task(atomic(party))];
    for value in 1..=3 {
        sleep(SECOND).await;
        tokio::time::timeout(SECOND, setting.set(value)).await.expect("the writer starves");
    }
    atomic(party).await.unwrap();
    try_join_all(early).await.unwrap();
}

#[apply(on_paused_clock)]
async fn an_older_receiver_does_not_take_a_variable_back_while_its_sender_waits_for_a_reserver() {
    let (x, (addr, inbox), [receive, send, finish]) = (var(0), channel(), [(); 3].map(|()| gate()));
    let receiver = hold(move || async move {
        receive.pass().await;
        x.update(|x| *x *= 10).await;
        inbox.receive().await
    })
    .await;
    let reserver =
        veteran(2, move || async move { Ok((x.get().await, finish.pass().await)) }).await;
    let sender = start(atomic(move || async move {
        addr.send(()).await?;
        send.pass().await;
        Ok(add(x, 1).await)
    }))
    .await;
    for step in [receive, send, finish] {
        step.open_and_settle().await;
    }
    futures::future::try_join(reserver, sender).await.unwrap();
    let runs = receiver.runs();
    receiver.commit().await;
    assert_eq!((runs.get(), x.load()), (2, 10));
}

#[apply(on_paused_clock)]
async fn a_writer_waits_one_patience_for_any_number_of_parked_reservers() {
    let x = var(0);
    for _ in 0..50 {
        veteran(2, move || async move { Ok((x.get().await, pending::<()>().await)) }).await;
    }
    let began = Instant::now();
    x.set(1).await;
    assert!((100 * MS..300 * MS).contains(&began.elapsed()), "{:?}", began.elapsed());
}

#[apply(on_paused_clock)]
async fn parties_that_only_read_meet_although_the_variable_has_changed_four_times() {
    let (setting, barrier) = (var(0), leak(Barrier::new(5)));
    let party = move || async move {
        setting.get().await;
        barrier.wait().await
    };
    let early: Vec<_> = (0..4).map(|_| task(atomic(party))).collect();
    for value in 1..=4 {
        sleep(SECOND).await;
        setting.set(value).await;
    }
    let last = task(atomic(party));
    try_join_all(early).await.unwrap();
    last.await.unwrap();
}

#[apply(on_paused_clock)]
async fn parties_that_have_lost_four_times_do_not_wait_for_each_others_reads() {
    let (x, barrier, go) = (var(0), leak(Barrier::new(50)), gate());
    let mut parties = Vec::new();
    for _ in 0..50 {
        let party = move || async move {
            go.pass().await;
            x.get().await;
            barrier.wait().await
        };
        parties.push(veteran(4, party).await);
    }
    let started = Instant::now();
    go.open();
    try_join_all(parties).await.unwrap();
    assert_eq!(started.elapsed(), Duration::ZERO);
}

#[apply(on_paused_clock)]
async fn a_cycle_through_the_second_claim_on_a_variable_is_broken_at_once() {
    let (x, y, slow, go) = (var(0), var(0), gate(), gate());
    let _first = veteran(2, move || async move {
        x.get().await;
        Ok(slow.pass().await)
    })
    .await;
    let second = veteran(2, move || async move {
        x.get().await;
        go.pass().await;
        Ok(y.get().await)
    })
    .await;
    let _writer = start(atomic(move || async move {
        y.set(1).await;
        Ok(x.set(1).await)
    }))
    .await;
    let started = Instant::now();
    go.open();
    second.await.unwrap();
    assert_eq!(started.elapsed(), Duration::ZERO);
}

#[apply(on_paused_clock)]
async fn a_cycle_through_a_claim_made_after_the_writer_parked_is_broken_at_once() {
    let (x, y, slow, go) = (var(0), var(0), gate(), gate());
    let _first = veteran(2, move || async move {
        x.get().await;
        Ok(slow.pass().await)
    })
    .await;
    let second = veteran(2, move || async move {
        go.pass().await;
        Ok(x.get().await + y.get().await)
    })
    .await;
    let _writer = start(atomic(move || async move {
        y.set(1).await;
        Ok(x.set(1).await)
    }))
    .await;
    let started = Instant::now();
    go.open();
    second.await.unwrap();
    assert_eq!(started.elapsed(), Duration::ZERO);
}

#[apply(on_paused_clock)]
async fn a_block_that_has_lost_once_does_not_stall_in_a_line_that_keeps_moving() {
    let x = var(0);
    let step = move || async move {
        add(x, 1).await;
        Ok(sleep(90 * MS).await)
    };
    let line: Vec<_> = (0..400).map(|_| task(atomic(step))).collect();
    veteran(1, step).await.await.unwrap();
    try_join_all(line).await.unwrap();
}

#[apply(on_paused_clock)]
async fn two_losses_with_a_long_wait_between_them_are_no_stall() {
    let (x, go) = (var(0), gate());
    let block = veteran(1, move || async move {
        let seen = x.get().await;
        go.pass().await;
        Ok(seen)
    })
    .await;
    sleep(HOUR).await;
    x.set(1).await;
    go.open();
    assert_eq!(block.await.unwrap(), 1);
}

#[apply(on_paused_clock)]
async fn a_block_that_has_lost_twice_spares_a_writer_whom_its_partner_follows() {
    let (first, second, barrier) = (chained(0), chained(0), leak(Barrier::new(2)));
    let (go, finish, runs) = (gate(), gate(), counter());
    let senior = veteran(2, move || async move {
        go.pass().await;
        barrier.wait().await?;
        Ok(add(first, 1).await)
    })
    .await;
    let writer = start(atomic(move || async move {
        runs.bump();
        add(first, 1).await;
        add(second, 1).await;
        Ok(finish.pass().await)
    }))
    .await;
    let partner = start(atomic(move || async move {
        add(second, 1).await;
        barrier.wait().await
    }))
    .await;
    go.open_and_settle().await;
    finish.open();
    try_join_all([senior, writer, partner]).await.unwrap();
    assert_eq!((runs.get(), first.load(), second.load()), (1, 2, 2));
}
