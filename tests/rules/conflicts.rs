//! Who gives way in a conflict, and why nobody starves.

use crate::support::*;

/// A block that takes one variable, stops at a gate, then wants another.
struct Crosser {
    task: Task<Result<()>>,
    cross: Gate,
    runs: Counter,
}

async fn crosser(first: &'static TVar<i64>, second: &'static TVar<i64>) -> Crosser {
    let (cross, runs) = (gate(), counter());
    let task = start(atomic(move || async move {
        runs.bump();
        add(first, 1).await;
        cross.pass().await;
        add(second, 1).await;
        Ok(())
    }))
    .await;
    Crosser { task, cross, runs }
}

/// Lets two writers cross, and says which of them ran again: `[older, younger]`.
async fn who_gives_way(make: fn(i64) -> &'static TVar<i64>, first_across: usize) -> [bool; 2] {
    let (x, y, began) = (make(0), make(0), Instant::now());
    let blocks = [crosser(x, y).await, crosser(y, x).await];
    blocks[first_across].cross.open_and_settle().await;
    blocks[1 - first_across].cross.open();
    let runs = blocks.each_ref().map(|block| block.runs);
    try_join_all(blocks.map(|block| block.task)).await.unwrap();
    assert_eq!((x.load(), y.load(), began.elapsed()), (2, 2, Duration::ZERO));
    runs.map(|runs| runs.get() > 1)
}

#[apply(on_paused_clock)]
async fn of_two_crossing_writers_the_younger_gives_way_at_once() {
    assert_eq!(who_gives_way(var, 0).await, [false, true]);
    assert_eq!(who_gives_way(var, 1).await, [false, true]);
}

#[apply(on_paused_clock)]
async fn of_two_crossing_chains_the_follower_gives_way_at_once() {
    assert_eq!(who_gives_way(chained, 0).await, [true, false]);
    assert_eq!(who_gives_way(chained, 1).await, [false, true]);
}

#[apply(on_paused_clock)]
async fn a_waiting_cycle_of_five_is_broken_at_once() {
    for make in [var, chained] {
        let (vars, began) = ([0; 5].map(make), Instant::now());
        let mut blocks = Vec::new();
        for index in 0..5 {
            blocks.push(crosser(vars[index], vars[(index + 1) % 5]).await);
        }
        blocks.iter().for_each(|block| block.cross.open());
        let tasks = blocks.into_iter().map(|block| block.task);
        try_join_all(tasks).await.unwrap();
        assert_eq!(vars.map(TVar::load), [2; 5]);
        assert_eq!(began.elapsed(), Duration::ZERO);
    }
}

#[apply(on_paused_clock)]
async fn a_block_keeps_its_age_when_it_runs_again() {
    let (x, y, trigger, cross) = (var(0), var(0), channel(), gate());
    let doomed = hold_send(trigger.0, ()).await;
    let runs = counter();
    let older = start(atomic(move || async move {
        runs.bump();
        trigger.1.receive().await?;
        add(x, 1).await;
        cross.pass().await;
        add(y, 1).await;
        Ok(())
    }))
    .await;
    let younger = crosser(y, x).await;
    doomed.abort().await;
    trigger.0.send(()).await.unwrap();
    settle().await;
    younger.cross.open();
    cross.open();
    try_join_all([older, younger.task]).await.unwrap();
    assert_eq!(runs.get(), 2);
    assert!(younger.runs.get() > 1);
}

#[apply(on_paused_clock)]
async fn a_dependent_block_gives_way_even_if_it_is_older() {
    let (x, (addr, inbox), write, runs) = (var(0), channel(), gate(), counter());
    let receiver = hold(move || async move {
        inbox.receive().await?;
        x.update(|x| *x *= 10).await;
        Ok(())
    })
    .await;
    let sender = start(atomic(move || async move {
        runs.bump();
        addr.send(()).await?;
        write.pass().await;
        add(x, 1).await;
        Ok(())
    }))
    .await;
    let began = Instant::now();
    write.open();
    sender.await.unwrap();
    assert_eq!(began.elapsed(), Duration::ZERO, "a sender never waits for its receiver");
    receiver.commit().await;
    assert_eq!((runs.get(), x.load()), (1, 10));
}

/// Adds to `var` every millisecond, for ever.
fn stream_of_writers(var: &'static TVar<i64>, in_blocks: bool) -> Task<()> {
    task(async move {
        loop {
            if in_blocks {
                atomic(async || Ok(add(var, 1).await)).await.unwrap();
            } else {
                add(var, 1).await;
            }
            sleep(MS).await;
        }
    })
}

#[apply(on_paused_clock)]
async fn after_two_losses_a_long_writer_gets_through_short_ones() {
    for make in [var, chained] {
        for in_blocks in [true, false] {
            let (x, runs) = (make(0), counter());
            let writers = stream_of_writers(x, in_blocks);
            let long = atomic(|| async {
                runs.bump();
                let seen = x.get().await;
                sleep(20 * MS).await;
                x.set(seen + 1000).await;
                Ok(())
            });
            long.await.unwrap();
            assert!(runs.get() <= 3, "{} runs", runs.get());
            let after = x.load();
            sleep(10 * MS).await;
            assert!(after >= 1000 && x.load() > after);
            writers.cancel().await;
        }
    }
}

#[apply(on_paused_clock)]
async fn a_reader_far_slower_than_the_patience_gets_through_short_writers() {
    for x in [var(0), chained(0)] {
        let writers = stream_of_writers(x, true);
        let long = atomic(|| async {
            let before = x.get().await;
            sleep(2 * SECOND).await;
            Ok(x.get().await - before)
        });
        assert_eq!(long.await.unwrap(), 0);
        writers.cancel().await;
    }
}

#[apply(on_paused_clock)]
async fn calls_and_blocks_get_through_a_chain_that_never_empties() {
    let x = chained(0);
    for length in [3, 5, 7, 11] {
        task(async move {
            loop {
                let link = atomic(|| async {
                    add(x, 1).await;
                    sleep(length * MS).await;
                    Ok(())
                });
                link.await.unwrap();
            }
        });
    }
    sleep(20 * MS).await;
    let calls = async {
        assert!(x.get().await > 0);
        x.set(1_000_000).await;
        add(x, 1_000_000).await;
        x.apply(|x| *x += 1_000_000).await;
        atomic(async || Ok(x.get().await)).await.unwrap()
    };
    let seen = tokio::time::timeout(10 * SECOND, calls).await.unwrap();
    assert_eq!(seen / 1_000_000, 3);
}

#[apply(on_paused_clock)]
async fn a_partner_may_follow_a_twice_beaten_block_parked_at_a_barrier() {
    let (bait, n, barrier, resume) = (var(0), chained(0), leak(Barrier::new(2)), gate());
    let beaten = start(atomic(move || async move {
        bait.get().await;
        resume.pass().await;
        add(bait, 10).await;
        add(n, 1).await;
        barrier.wait().await
    }))
    .await;
    for _ in 0..2 {
        add(bait, 1).await;
        settle().await;
    }
    resume.open_and_settle().await;
    let began = Instant::now();
    let partner = atomic(|| async {
        add(n, 1).await;
        barrier.wait().await
    });
    partner.await.unwrap();
    beaten.await.unwrap();
    assert_eq!((n.load(), began.elapsed()), (2, Duration::ZERO));
}

#[apply(on_both_runtimes)]
async fn linked_blocks_that_keep_losing_to_each_other_take_turns() {
    for make in [var, chained] {
        for parties in [2, 3, 8] {
            let (n, barrier) = (make(0), leak(Barrier::new(parties)));
            let party = move || async move {
                barrier.wait().await?;
                let seen = n.get().await;
                sleep(2 * MS).await;
                n.set(seen + 1).await;
                Ok(())
            };
            let all = (0..parties).map(|_| task(atomic(party)));
            try_join_all(all).await.unwrap();
            assert_eq!(n.load(), parties as i64);
        }
    }
}

#[apply(on_both_runtimes)]
async fn a_block_that_never_waits_lets_other_tasks_run() {
    let (x, runs) = (var(0), counter());
    let others = [(); 2].map(|()| {
        task(atomic(move || async move { if runs.get() == 0 { restart().await } else { Ok(()) } }))
    });
    let spinner = task(async move { while x.get().await == 0 {} });
    yield_now().await;
    runs.bump();
    x.set(1).await;
    try_join_all(others).await.unwrap();
    spinner.await;
}

#[apply(on_paused_clock)]
async fn a_twice_beaten_block_holds_no_writer_up_once_it_retries() {
    let (x, resume, began) = (var(0), gate(), Instant::now());
    let beaten = start(atomic(move || async move {
        let seen = x.get().await;
        resume.pass().await;
        wait_until(seen == 10).await
    }))
    .await;
    for value in 1..=10 {
        x.set(value).await;
        if value == 2 {
            resume.open();
        }
        settle().await;
    }
    beaten.await.unwrap();
    assert_eq!(began.elapsed(), Duration::ZERO);
}

#[apply(on_paused_clock)]
async fn linked_blocks_that_take_turns_may_ask_servers() {
    let (one, other) = (server().await, server().await);
    let (n, m, barrier) = (var(0), var(0), leak(Barrier::new(3)));
    let get = |var: &'static TVar<i64>| move || async move { Ok(var.get().await) };
    let party = move || {
        task(atomic(move || async move {
            barrier.wait().await?;
            let seen = one.call(get(n)).await? + other.call(get(m)).await?;
            sleep(MS).await;
            Ok(n.set(seen + 1).await)
        }))
    };
    try_join_all([party(), party(), party()]).await.unwrap();
    assert_eq!(n.load(), 3);
}

#[apply(on_paused_clock)]
async fn linked_blocks_that_take_turns_may_join_asks() {
    let (one, other) = (server().await, server().await);
    let (n, m, barrier) = (var(0), var(0), leak(Barrier::new(3)));
    let get = |var: &'static TVar<i64>| move || async move { Ok(var.get().await) };
    let party = move || {
        task(atomic(move || async move {
            barrier.wait().await?;
            let (seen, _) = futures::try_join!(one.call(get(n)), other.call(get(m)))?;
            sleep(MS).await;
            Ok(n.set(seen + 1).await)
        }))
    };
    try_join_all([party(), party(), party()]).await.unwrap();
    assert_eq!(n.load(), 3);
}
