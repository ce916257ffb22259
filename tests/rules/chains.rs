//! Writers of a chained variable queue instead of waiting.

use crate::support::*;

/// Holds a block that has appended `digit` to `x`, and gives the result.
async fn append(x: &'static TVar<i64>, digit: i64) -> Held<i64> {
    hold(move || async move {
        x.update(|x| *x = *x * 10 + digit).await;
        Ok(x.get().await)
    })
    .await
}

#[apply(on_paused_clock)]
async fn writers_overlap_instead_of_waiting_for_each_other() {
    let (x, began) = (chained(0), Instant::now());
    let writer = move || async move {
        add(x, 1).await;
        sleep(10 * MS).await;
        Ok(())
    };
    let writers = (0..16).map(|_| task(atomic(writer)));
    try_join_all(writers).await.unwrap();
    assert_eq!((x.load(), began.elapsed()), (16, 10 * MS));
}

#[apply(on_paused_clock)]
async fn commits_follow_the_order_of_the_chain() {
    let x = chained(0);
    let [first, second, third] = [append(x, 1).await, append(x, 2).await, append(x, 3).await];
    third.end().await;
    assert_eq!(x.load(), 0);
    assert_eq!((first.commit().await, x.load()), (1, 1));
    assert!(third.is_waiting().await);
    assert_eq!(second.commit().await, 12);
    assert_eq!(third.runs().get(), 1);
    assert_eq!((third.commit().await, x.load()), (123, 123));
}

#[apply(on_paused_clock)]
async fn a_blind_write_keeps_its_place_in_the_chain() {
    let x = chained(0);
    let owner = append(x, 1).await;
    let follower = start(atomic(async || Ok(x.set(7).await))).await;
    owner.commit().await;
    follower.await.unwrap();
    assert_eq!(x.load(), 7);
}

#[apply(on_paused_clock)]
async fn an_abort_in_the_middle_restarts_only_those_behind() {
    let x = chained(0);
    let [first, second, third] = [append(x, 1).await, append(x, 2).await, append(x, 3).await];
    second.cancel().await;
    settle().await;
    assert_eq!((first.runs().get(), third.runs().get()), (1, 2));
    assert_eq!((first.commit().await, third.commit().await), (1, 13));
}

#[apply(on_paused_clock)]
async fn a_reader_of_a_tentative_value_waits_for_its_writer_and_shares_its_fate() {
    for commits in [false, true] {
        let (x, seen) = (chained(0), log());
        let owner = append(x, 1).await;
        let reader = start(atomic(async || Ok(seen.push(x.get().await)))).await;
        assert!(reader.is_waiting().await);
        match commits {
            true => _ = owner.commit().await,
            false => owner.abort().await,
        }
        reader.await.unwrap();
        assert_eq!(seen.entries(), if commits { &[1][..] } else { &[1, 0] });
    }
}

#[apply(on_paused_clock)]
async fn a_follower_runs_again_when_its_owner_writes_again() {
    let (x, again) = (chained(0), gate());
    let owner = hold(move || async move {
        x.set(1).await;
        again.pass().await;
        add(x, 1).await;
        Ok(x.get().await)
    })
    .await;
    let follower = append(x, 5).await;
    again.open_and_settle().await;
    assert_eq!(owner.runs().get(), 1);
    assert_eq!((owner.commit().await, follower.commit().await), (2, 25));
}

#[apply(on_paused_clock)]
async fn an_owner_reads_its_own_value_not_its_followers() {
    let (x, read) = (chained(0), gate());
    let owner = hold(move || async move {
        x.set(1).await;
        read.pass().await;
        Ok(x.get().await)
    })
    .await;
    let follower = append(x, 2).await;
    read.open_and_settle().await;
    assert_eq!(follower.runs().get(), 1);
    assert_eq!((owner.commit().await, follower.commit().await), (1, 12));
}

#[apply(on_paused_clock)]
async fn a_follower_runs_again_when_an_inner_block_of_its_owner_is_undone() {
    let (x, fail) = (chained(0), gate());
    let owner = hold(move || async move {
        x.set(1).await;
        let inner = atomic(|| async {
            x.set(2).await;
            fail.pass().await;
            refuse()
        });
        Ok(inner.await)
    })
    .await;
    let follower = append(x, 5).await;
    fail.open_and_settle().await;
    assert_refused(owner.commit().await);
    assert_eq!(follower.commit().await, 15);
}

#[apply(on_paused_clock)]
async fn a_block_that_has_lost_twice_restarts_a_younger_writer_instead_of_following() {
    let (x, resume, seen) = (chained(0), gate(), log());
    let veteran = start(atomic(move || async move {
        resume.pass().await;
        seen.push(x.get().await);
        add(x, 100).await;
        Ok(())
    }))
    .await;
    let (again, began) = ([gate(), gate(), gate()], Instant::now());
    let fickle = hold(move || async move {
        for gate in again {
            add(x, 1).await;
            gate.pass().await;
        }
        Ok(())
    })
    .await;
    resume.open_and_settle().await;
    again[0].open_and_settle().await;
    again[1].open_and_settle().await;
    veteran.await.unwrap();
    assert_eq!(seen.entries().last(), Some(&0));
    assert_eq!(began.elapsed(), Duration::ZERO);
    again[2].open();
    fickle.commit().await;
    assert_eq!(x.load(), 103);
}

#[apply(on_paused_clock)]
async fn an_owner_that_keeps_a_finished_follower_waiting_is_restarted() {
    let x = chained(0);
    let (owner, follower) = (append(x, 1).await, append(x, 2).await);
    sleep(SECOND).await;
    assert_eq!(owner.runs().get(), 1, "the follower has not finished");
    let began = Instant::now();
    assert_eq!(follower.commit().await, 2);
    assert!((50 * MS..SECOND).contains(&began.elapsed()));
    assert_eq!(owner.commit().await, 21);
}

#[apply(on_paused_clock)]
async fn a_follower_that_is_slower_to_run_again_than_its_owner_gets_past_it() {
    let (x, barrier) = (chained(0), leak(Barrier::new(2)));
    let owner = start(atomic(move || async move {
        x.update(|x| *x = *x * 10 + 1).await;
        barrier.wait().await
    }))
    .await;
    let began = Instant::now();
    let follower = atomic(move || async move {
        sleep(5 * MS).await;
        Ok(x.update(|x| *x = *x * 10 + 2).await)
    });
    follower.await.unwrap();
    assert!(began.elapsed() < SECOND, "{:?}", began.elapsed());
    barrier.wait().await.unwrap();
    owner.await.unwrap();
    assert_eq!(x.load(), 21);
}

#[apply(on_paused_clock)]
async fn parties_that_have_all_outlasted_their_patience_on_a_chain_still_meet() {
    let (n, barrier) = (chained(0), leak(Barrier::new(51)));
    let party = move |pause| async move {
        sleep(pause * MS).await;
        add(n, 1).await;
        barrier.wait().await
    };
    let parties = Vec::from_iter((0..50).map(|i| task(atomic(move || party(i * 7 % 10)))));
    atomic(move || async move { Ok((sleep(20 * MS).await, add(n, 100).await)) }).await.unwrap();
    atomic(move || party(0)).await.unwrap();
    try_join_all(parties).await.unwrap();
    assert_eq!(n.load(), 151);
}

#[apply(on_both_runtimes)]
async fn parties_that_write_one_chained_variable_before_a_barrier_all_commit() {
    let (n, barrier) = (chained(0), leak(Barrier::new(5)));
    let party = move || async move {
        add(n, 1).await;
        barrier.wait().await
    };
    for round in 1..=20 {
        let parties = (0..5).map(|_| task(atomic(party)));
        try_join_all(parties).await.unwrap();
        assert_eq!(n.load(), 5 * round);
    }
}

#[apply(on_both_runtimes)]
async fn chains_entered_in_any_order_stay_serializable() {
    let vars = [chained(0), chained(0), chained(0), var(0)];
    let workers = [0, 1, 2, 3, 4, 5].map(|seed| {
        task(async move {
            let (mut random, mut commits) = (fastrand::Rng::with_seed(seed), 0);
            for _ in 0..100 {
                let (mut order, fails) = (vars, random.u8(..5) == 0);
                random.shuffle(&mut order);
                let block = atomic(|| async {
                    let mut seen = Vec::new();
                    for var in order {
                        seen.push(var.update(|n| std::mem::replace(n, *n + 1)).await);
                        yield_now().await;
                    }
                    refuse_if(fails).map(|()| seen)
                });
                match block.await {
                    Ok(seen) => {
                        assert_eq!(seen, [seen[0]; 4]);
                        commits += 1;
                    }
                    refused => assert_refused(refused),
                }
            }
            commits
        })
    });
    let commits: i64 = join_all(workers).await.into_iter().sum();
    assert_eq!(vars.map(TVar::load), [commits; 4]);
}

#[apply(on_paused_clock)]
async fn a_call_that_waits_for_the_chain_does_not_keep_a_partner_from_its_owner() {
    let (x, barrier) = (chained(0), leak(Barrier::new(2)));
    let party = move || async move {
        add(x, 1).await;
        barrier.wait().await
    };
    let owner = start(atomic(party)).await;
    let call = start(x.update(|x| *x *= 10)).await;
    unless_stuck(atomic(party)).await.expect("the partner waits behind the call").unwrap();
    owner.await.unwrap();
    call.await;
    assert_eq!(x.load(), 20);
}

#[apply(on_paused_clock)]
async fn a_parked_reader_of_a_tentative_value_survives_the_commit_of_that_value() {
    let x = chained(0);
    let owner = hold(move || async move { Ok(x.set(1).await) }).await;
    let reader = hold(move || async move { Ok(x.get().await) }).await;
    let runs = reader.runs();
    owner.commit().await;
    assert_eq!((reader.commit().await, runs.get()), (1, 1));
}
