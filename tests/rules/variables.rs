//! Who may see a write, and when.

use std::panic::AssertUnwindSafe;

use futures::FutureExt;

use crate::support::*;

#[apply(on_both_runtimes)]
async fn a_block_sees_its_own_writes_but_load_gives_the_committed_value() {
    for x in [var(1), chained(1)] {
        let block = atomic(|| async {
            x.set(2).await;
            x.clone().apply(|x| *x *= 10).await;
            let old = x.update(|x| std::mem::replace(x, *x + 1)).await;
            Ok((old, x.with(|x| *x).await, x.load()))
        });
        assert_eq!((block.await.unwrap(), x.load()), ((20, 21, 1), 21));
    }
}

#[apply(on_paused_clock)]
async fn others_wait_for_a_running_writer_and_then_see_its_outcome() {
    for commits in [false, true] {
        let (x, seen) = (var(0), log());
        let writer = hold(async || Ok(x.set(1).await)).await;
        let reader = start(atomic(async || Ok(seen.push(x.get().await)))).await;
        assert_eq!((seen.entries(), x.load()), (vec![], 0));
        match commits {
            true => writer.commit().await,
            false => writer.abort().await,
        }
        reader.await.unwrap();
        assert_eq!(seen.entries(), [i64::from(commits)]);
    }
}

#[apply(on_paused_clock)]
async fn even_a_linked_block_does_not_see_a_running_writers_value() {
    let (x, (addr, inbox), seen) = (var(0), channel(), log());
    let writer = hold(move || async move {
        x.set(1).await;
        addr.send(()).await
    })
    .await;
    let reader = start(atomic(move || async move {
        inbox.receive().await?;
        seen.push(x.get().await);
        Ok(())
    }))
    .await;
    assert!(!seen.entries().contains(&1));
    writer.commit().await;
    reader.await.unwrap();
    assert_eq!(seen.entries().last(), Some(&1));
}

#[apply(on_paused_clock)]
async fn readers_hold_up_neither_writers_nor_each_other() {
    let (x, began) = (var(0), Instant::now());
    let read = async || Ok(x.get().await);
    let readers = [hold(read).await, hold(read).await];
    assert!(readers.iter().all(|reader| reader.runs().get() == 1));
    x.set(1).await;
    assert_eq!((x.load(), began.elapsed()), (1, Duration::ZERO));
}

#[apply(on_paused_clock)]
async fn a_call_outside_a_block_runs_its_closure_once_on_a_committed_value() {
    for x in [var(0), chained(0)] {
        let seen = log();
        let writer = hold(async || Ok(x.set(1).await)).await;
        let with = start(x.with(|x| seen.push(*x))).await;
        let update = start(x.update(|x| seen.push(*x))).await;
        let apply = start(x.apply(|x| seen.push(*x))).await;
        writer.abort().await;
        join_all([with, update, apply]).await;
        assert_eq!(seen.entries(), [0; 3]);
    }
}

#[apply(on_both_runtimes)]
async fn a_closure_that_panics_halfway_leaves_the_variable_as_it_was() {
    for x in [var(0), chained(0)] {
        let half = |x: &mut i64| {
            *x = 1;
            crash()
        };
        let outside = AssertUnwindSafe(x.update(half)).catch_unwind();
        assert!(outside.await.is_err());
        let inside = AssertUnwindSafe(atomic(|| x.update(half))).catch_unwind();
        assert!(inside.await.is_err());
        add(x, 10).await;
        assert_eq!(x.load(), 10);
    }
}

#[apply(on_both_runtimes)]
async fn no_increment_is_lost_between_blocks_and_calls() {
    for x in [var(0), chained(0)] {
        let workers = [(); 8].map(|()| {
            task(async move {
                for _ in 0..100 {
                    add(x, 1).await;
                    let slow = atomic(|| async {
                        let seen = x.get().await;
                        yield_now().await;
                        x.set(seen + 1).await;
                        Ok(())
                    });
                    slow.await.unwrap();
                }
            })
        });
        join_all(workers).await;
        assert_eq!(x.load(), 1600);
    }
}

#[apply(on_both_runtimes)]
async fn parties_that_write_one_variable_after_a_barrier_all_commit() {
    let (n, barrier) = (var(0), leak(Barrier::new(10)));
    let party = move || async move {
        barrier.wait().await?;
        add(n, 1).await;
        Ok(n.get().await)
    };
    for round in 0..20 {
        let parties = (0..10).map(|_| task(atomic(party)));
        let mut seen = try_join_all(parties).await.unwrap();
        seen.sort_unstable();
        assert_eq!(seen, Vec::from_iter(round * 10 + 1..=round * 10 + 10));
    }
}

/// Leaves a block ended: it has set `x` to 1 and sent on `out`, and waits for the returned one.
async fn ended_writer(x: &'static TVar<i64>, out: &'static Addr<()>) -> Held<()> {
    let (addr, inbox) = channel();
    let root = hold_send(addr, ()).await;
    start(atomic(move || async move {
        inbox.receive().await?;
        x.set(1).await;
        out.send(()).await
    }))
    .await;
    root
}

#[apply(on_paused_clock)]
async fn a_linked_block_overwrites_an_ended_blocks_value_and_an_outsider_waits() {
    let (x, (addr, inbox), linked, outside) = (var(0), channel(), log(), log());
    let root = ended_writer(x, addr).await;
    let follower = start(atomic(move || async move {
        inbox.receive().await?;
        add(x, 10).await;
        linked.push(x.get().await);
        Ok(())
    }))
    .await;
    let outsider = start(atomic(async || Ok(outside.push(x.get().await)))).await;
    assert_eq!((linked.entries(), outside.entries()), (vec![11], vec![]));
    assert_eq!(x.load(), 0);
    root.commit().await;
    try_join_all([follower, outsider]).await.unwrap();
    assert_eq!(x.load(), 11);
}

#[apply(on_paused_clock)]
async fn reading_an_ended_blocks_value_makes_the_reader_depend_on_it() {
    let (x, (addr, inbox), seen) = (var(0), channel(), log());
    let root = hold(async || addr.send(1).await.and(addr.send(2).await)).await;
    let writer = start(atomic(async || Ok(x.set(inbox.receive().await?).await))).await;
    // Linked to the writer only through their common sender.
    let reader = start(atomic(move || async move {
        inbox.receive().await?;
        seen.push(x.get().await);
        Ok(x.get().await)
    }))
    .await;
    assert_eq!(seen.entries(), [1]);
    writer.cancel().await;
    root.commit().await;
    assert_eq!((reader.await.unwrap(), x.load()), (0, 0));
}

#[apply(on_paused_clock)]
async fn undoing_an_overwrite_brings_back_the_ended_blocks_value() {
    let (x, (addr, inbox)) = (var(0), channel());
    let root = ended_writer(x, addr).await;
    let follower = hold(async || inbox.receive().await.and(Ok(x.set(2).await))).await;
    follower.cancel().await;
    root.commit().await;
    settle().await;
    assert_eq!(x.load(), 1);
}
