//! Committed steps have a serial order, and even doomed attempts read consistently.

use crate::support::*;

#[apply(on_both_runtimes)]
async fn a_receiver_never_commits_a_value_older_than_its_senders_write() {
    for x in [var(0), chained(0)] {
        let (go, inbox) = channel();
        let reader = start(atomic(move || async move {
            let seen = x.get().await;
            inbox.receive().await?;
            Ok(seen)
        }))
        .await;
        let writer = hold(move || async move {
            x.set(1).await;
            go.send(()).await
        });
        writer.await.commit().await;
        assert_eq!(reader.await.unwrap(), 1);
    }
}

#[apply(on_both_runtimes)]
async fn a_plain_message_sent_after_a_write_orders_its_receiver_after_that_write() {
    let (x, (go, inbox)) = (var(0), channel());
    let reader = start(atomic(move || async move {
        let seen = x.get().await;
        inbox.receive().await?;
        Ok(seen)
    }))
    .await;
    x.set(1).await;
    go.send(()).await.unwrap();
    assert_eq!(reader.await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn a_write_made_after_the_receiver_ended_still_comes_before_it() {
    let (x, (go, inbox), late) = (var(0), channel(), gate());
    let writer = start(atomic(move || async move {
        go.send(()).await?;
        late.pass().await;
        x.set(1).await;
        Ok(())
    }))
    .await;
    let reader = start(atomic(move || async move {
        inbox.receive().await?;
        Ok(x.get().await)
    }))
    .await;
    late.open();
    writer.await.unwrap();
    assert_eq!(reader.await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn a_member_may_overwrite_what_its_partner_has_only_read() {
    let (x, barrier) = (var(0), leak(Barrier::new(2)));
    let reader = start(atomic(move || async move {
        let seen = x.get().await;
        barrier.wait().await?;
        Ok(seen)
    }))
    .await;
    let writer = atomic(|| async {
        barrier.wait().await?;
        x.set(1).await;
        Ok(())
    });
    writer.await.unwrap();
    assert_eq!((reader.await.unwrap(), x.load()), (0, 1));
}

#[apply(on_both_runtimes)]
async fn members_of_one_cluster_do_not_skew_each_other() {
    let (x, y, barrier) = (var(0), var(0), leak(Barrier::new(2)));
    let copy = |from: &'static TVar<i64>, to: &'static TVar<i64>| {
        task(atomic(move || async move {
            barrier.wait().await?;
            let seen = from.get().await;
            sleep(5 * MS).await;
            to.set(seen + 1).await;
            Ok(())
        }))
    };
    try_join_all([copy(x, y), copy(y, x)]).await.unwrap();
    assert!(matches!((x.load(), y.load()), (1, 2) | (2, 1)));
}

#[apply(on_both_runtimes)]
async fn no_outsider_fits_between_the_members_of_a_cluster() {
    let (x, y, barrier) = (var(0), var(0), leak(Barrier::new(2)));
    let reader = start(atomic(move || async move {
        let seen = x.get().await;
        barrier.wait().await?;
        Ok(seen)
    }))
    .await;
    let outsider = atomic(|| async {
        x.set(1).await;
        Ok(y.get().await)
    });
    assert_eq!(outsider.await.unwrap(), 0);
    let writer = atomic(|| async {
        y.set(1).await;
        barrier.wait().await
    });
    writer.await.unwrap();
    assert_eq!(reader.await.unwrap(), 1, "the outsider came first");
}

#[apply(on_paused_clock)]
async fn a_silent_block_caught_between_two_members_runs_again() {
    let (x, y, barrier) = (chained(0), chained(0), leak(Barrier::new(2)));
    let first = start(atomic(move || async move {
        x.set(1).await;
        barrier.wait().await
    }))
    .await;
    let silent = start(atomic(move || async move {
        let seen = x.get().await;
        y.update(|y| *y = *y * 10 + 1).await;
        Ok(seen)
    }))
    .await;
    let second = atomic(|| async {
        y.update(|y| *y = *y * 10 + 2).await;
        barrier.wait().await
    });
    second.await.unwrap();
    first.await.unwrap();
    let outcome = (silent.await.unwrap(), y.load());
    assert!(matches!(outcome, (0, 12) | (1, 21)), "{outcome:?}");
}

#[apply(on_both_runtimes)]
async fn an_outsider_sees_all_of_a_cluster_or_none() {
    const ROUNDS: i64 = 300;
    for (x, y) in [(var(0), var(0)), (chained(0), chained(0))] {
        let barrier = leak(Barrier::new(2));
        let members = [x, y].map(|own| {
            task(async move {
                for _ in 0..ROUNDS {
                    let round = atomic(|| async {
                        barrier.wait().await?;
                        add(own, 1).await;
                        Ok(())
                    });
                    round.await.unwrap();
                }
            })
        });
        while x.load() < ROUNDS {
            let both = atomic(|| async { Ok((x.get().await, y.get().await)) });
            let (a, b) = both.await.unwrap();
            assert_eq!(a, b);
            assert!(x.load() <= y.load() && y.load() <= x.load());
            yield_now().await;
        }
        join_all(members).await;
    }
}

#[apply(on_both_runtimes)]
async fn two_blocks_that_each_read_what_the_other_writes_do_not_both_win() {
    for (x, y) in [(var(1), var(1)), (chained(1), chained(1))] {
        let both_read = gate();
        let leave = |own: &'static TVar<i64>| {
            start(atomic(move || async move {
                let on_call = x.get().await + y.get().await;
                both_read.pass().await;
                if on_call == 2 {
                    own.set(0).await;
                }
                Ok(())
            }))
        };
        let blocks = [leave(x).await, leave(y).await];
        both_read.open();
        try_join_all(blocks).await.unwrap();
        assert_eq!(x.load() + y.load(), 1);
    }
}

#[apply(on_both_runtimes)]
async fn the_serial_order_respects_real_time() {
    let (x, y, resume) = (var(0), var(0), gate());
    let reader = start(atomic(move || async move {
        let first = x.get().await;
        resume.pass().await;
        Ok((first, y.get().await))
    }))
    .await;
    x.set(1).await;
    y.set(1).await;
    resume.open();
    assert_ne!(reader.await.unwrap(), (0, 1));
}

#[apply(on_both_runtimes)]
async fn an_attempt_never_sees_half_of_a_commit() {
    let (x, y, seen) = (var(0), var(0), log());
    let reader = atomic(|| async {
        let first = x.get().await;
        if first == 0 {
            // The commit falls between two reads in the same poll.
            let write = || async move {
                x.set(1).await;
                y.set(1).await;
                Ok(())
            };
            std::thread::scope(|scope| scope.spawn(|| atomic_blocking(write)).join().unwrap())?;
        }
        let second = y.get().await;
        seen.push((first, second));
        Ok(())
    });
    reader.await.unwrap();
    assert!(seen.entries().iter().all(|(x, y)| x == y));
}

#[apply(on_both_runtimes)]
async fn an_attempt_never_sees_half_of_an_ended_partner() {
    let (x, y, seen) = (var(0), var(0), log());
    let (barrier, read, written) = (leak(Barrier::new(2)), gate(), gate());
    let reader = start(atomic(move || async move {
        barrier.wait().await?;
        let first = x.get().await;
        read.open();
        written.pass().await;
        let second = y.get().await;
        seen.push((first, second));
        Ok(())
    }))
    .await;
    let writer = start(atomic(move || async move {
        barrier.wait().await?;
        read.pass().await;
        x.set(1).await;
        y.set(1).await;
        Ok(())
    }))
    .await;
    written.open();
    try_join_all([reader, writer]).await.unwrap();
    let seen = seen.entries();
    assert!(seen.iter().all(|(x, y)| x == y), "{seen:?}");
}

#[apply(on_paused_clock)]
async fn an_attempt_never_sees_half_of_an_ended_partner_that_it_has_followed_on_a_chain() {
    let (x, y, chain, seen) = (var(0), var(0), chained(0), log());
    let (barrier, write, witness, look) = (leak(Barrier::new(3)), gate(), gate(), gate());
    let reader = start(atomic(move || async move {
        barrier.wait().await?;
        let first = x.get().await;
        look.pass().await;
        chain.get().await;
        Ok(seen.push((first, y.get().await)))
    }))
    .await;
    let writer = start(atomic(move || async move {
        barrier.wait().await?;
        write.pass().await;
        for var in [x, y, chain] {
            var.set(1).await;
        }
        Ok(())
    }))
    .await;
    // Its reads fit with the writer's values, which says nothing of the reader's.
    let third = start(atomic(move || async move {
        barrier.wait().await?;
        witness.pass().await;
        Ok(_ = y.get().await)
    }))
    .await;
    write.open_and_settle().await;
    witness.open_and_settle().await;
    look.open();
    try_join_all([reader, writer, third]).await.unwrap();
    let seen = seen.entries();
    assert!(seen.iter().all(|(x, y)| x == y), "{seen:?}");
}

#[test]
fn no_attempt_on_any_thread_sees_a_wrong_total() {
    within(HANG_LIMIT, || {
        let (accounts, wrong) = ([(); 4].map(|()| var(0)), counter());
        let work = |seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..2000 {
                let (from, to) = (random.usize(..4), random.usize(..4));
                let fails = random.u8(..8) == 0;
                let outcome = atomic_blocking(|| async {
                    let mut total = 0;
                    for account in accounts {
                        total += account.get().await;
                    }
                    if total != 0 {
                        wrong.bump();
                    }
                    add(accounts[from], -1).await;
                    refuse_if(fails)?;
                    add(accounts[to], 1).await;
                    Ok(())
                });
                assert_eq!(outcome.is_err(), fails, "{outcome:?}");
            }
        };
        std::thread::scope(|scope| {
            for seed in 0..4 {
                scope.spawn(move || work(seed));
            }
        });
        assert_eq!(wrong.get(), 0);
        assert_eq!(accounts.iter().map(|a| a.load()).sum::<i64>(), 0);
    });
}

#[apply(on_paused_clock)]
async fn an_attempt_never_sees_an_ended_partner_beside_a_commit_that_skews_with_it() {
    let (x, y, seen, write, look) = (var(0), var(0), log(), gate(), gate());
    let ((to_partner, partner_box), (to_reader, reader_box)) = (channel(), channel());
    let outsider = start(atomic(move || async move {
        let read = x.get().await;
        write.pass().await;
        Ok(y.set(read + 1).await)
    }))
    .await;
    let sender = hold_send(to_partner, ()).await;
    let partner = start(atomic(move || async move {
        partner_box.receive().await?;
        x.set(y.get().await + 1).await;
        to_reader.send(()).await
    }))
    .await;
    let reader = start(atomic(move || async move {
        reader_box.receive().await?;
        let first = x.get().await;
        look.pass().await;
        Ok(seen.push((first, y.get().await)))
    }))
    .await;
    write.open();
    outsider.await.unwrap();
    look.open_and_settle().await;
    sender.commit().await;
    try_join_all([partner, reader]).await.unwrap();
    assert!(seen.entries().iter().all(|pair| *pair == (2, 1)), "{:?}", seen.entries());
}
