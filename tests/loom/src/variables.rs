use std::cell::Cell;

use transactors::manual::Transaction;
use transactors::{Error, TSemaphore, TVar, atomic, wait_until};

use crate::{PauseOnce, block_on, model, pause, run, spawn, start};

#[test]
fn a_retry_is_woken_by_the_write_that_it_races_with() {
    model(|| {
        let flag = TVar::new(false);
        let watched = flag.clone();
        let waiter =
            spawn(async move { atomic(|| async { wait_until(watched.get().await).await }).await });
        block_on(flag.set(true));
        waiter.join().unwrap().unwrap();
    });
}

#[test]
fn two_commits_that_overwrite_each_others_reads_do_not_both_pass() {
    model(|| {
        let (x, y) = (TVar::new(0), TVar::new(0));
        let bump = |read: TVar<u8>, written: TVar<u8>| async move {
            atomic(|| async { Ok(written.set(read.get().await + 1).await) }).await.unwrap();
        };
        let other = spawn(bump(x.clone(), y.clone()));
        block_on(bump(y.clone(), x.clone()));
        other.join().unwrap();
        assert_eq!(x.load() + y.load(), 3);
    });
}

#[test]
fn no_attempt_sees_half_of_a_commit() {
    model(|| {
        let (x, y) = (TVar::new(0), TVar::new(0));
        let (read_x, read_y) = (x.clone(), y.clone());
        let reader = spawn(async move {
            atomic(|| async { Ok(consistent(read_y.get().await, read_x.get().await)) }).await
        });
        block_on(atomic(|| async {
            x.set(1).await;
            y.set(1).await;
            Ok(())
        }))
        .unwrap();
        reader.join().unwrap().unwrap();
    });

    /// A panic would only make the block run again, so this ends the process instead.
    fn consistent(y: u8, x: u8) {
        if x != y {
            eprintln!("an attempt saw x = {x} with y = {y}");
            std::process::abort();
        }
    }
}

#[test]
fn writers_in_opposite_order_both_finish() {
    model(|| {
        let (x, y) = (TVar::new(0), TVar::new(0));
        let both = |first: TVar<u8>, second: TVar<u8>| async move {
            let block = atomic(|| async {
                first.update(|n| *n += 1).await;
                second.update(|n| *n += 1).await;
                Ok(())
            });
            block.await.unwrap();
        };
        let other = spawn(both(x.clone(), y.clone()));
        block_on(both(y.clone(), x.clone()));
        other.join().unwrap();
        assert_eq!((x.load(), y.load()), (2, 2));
    });
}

#[test]
fn a_dropped_waiter_hands_on_its_place_in_line() {
    model(|| {
        let x = TVar::new(0);
        let holder = start(atomic(|| async {
            x.set(1).await;
            pause().await;
            Ok(())
        }));
        let (first, second) = (x.clone(), x.clone());
        let quitter = start(async move { first.update(|n| *n += 10).await });
        let stayer = spawn(async move { second.update(|n| *n += 100).await });
        let quitting = run(|| drop(quitter));
        block_on(holder).unwrap();
        stayer.join().unwrap();
        quitting.join().unwrap();
        assert_eq!(x.load(), 101);
    });
}

/// Races a follower against the rollback of the chain's owner.
fn follower_against_rollback<F>(follow: fn(TVar<u8>) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let count = TVar::chained(0);
    let once = PauseOnce::default();
    let owner = start(atomic(|| async {
        count.update(|n| *n += 10).await;
        once.here().await;
        Err::<(), _>(Error::abort("no"))
    }));
    let followed = count.clone();
    let follower = spawn(async move {
        let block = atomic(move || {
            let step = follow(followed.clone());
            async { Ok(step.await) }
        });
        block.await
    });
    assert!(block_on(owner).is_err());
    follower.join().unwrap().unwrap();
    assert_eq!(count.load(), 1);
}

#[test]
fn a_follower_that_read_runs_again_when_its_owner_rolls_back() {
    model(|| follower_against_rollback(|count| async move { count.update(|n| *n += 1).await }));
}

#[test]
fn a_follower_that_applied_is_replayed_when_its_owner_rolls_back() {
    model(|| follower_against_rollback(|count| async move { count.apply(|n| *n += 1).await }));
}

#[test]
fn a_follower_sees_the_last_write_of_an_owner_that_writes_twice() {
    model(|| {
        let count = TVar::chained(1);
        let followed = count.clone();
        let follower =
            spawn(async move { atomic(|| async { Ok(followed.apply(|n| *n *= 2).await) }).await });
        block_on(atomic(|| async {
            count.update(|n| *n += 1).await;
            count.update(|n| *n += 1).await;
            Ok(())
        }))
        .unwrap();
        follower.join().unwrap().unwrap();
        assert!([4, 6].contains(&count.load()), "{}", count.load());
    });
}

#[test]
fn a_manual_transaction_and_a_block_do_not_skew() {
    model(|| {
        let (x, y) = (TVar::new(0), TVar::new(0));
        let (read, written) = (y.clone(), x.clone());
        let block = spawn(async move {
            atomic(|| async { Ok(written.set(read.get().await + 1).await) }).await
        });
        let mut manual = Transaction::begin();
        let stepped = manual.read(&x).and_then(|seen| manual.write(&y, seen + 1));
        let committed = stepped.and(manual.commit()).is_ok();
        block.join().unwrap().unwrap();
        assert_eq!(x.load() + y.load(), if committed { 3 } else { 1 });
    });
}

/// Races a writer against the end of a block that has lost twice, and so reserves what it reads.
fn writer_against_lapsing_reservation(commits: bool) {
    let (x, witness) = (TVar::new(0), TVar::new(0));
    let (attempts, writer) = (Cell::new(0), Cell::new(None));
    let mut loser = start(atomic(|| async {
        attempts.set(attempts.get() + 1);
        witness.get().await;
        if attempts.get() <= 2 {
            pause().await;
            return Ok(());
        }
        // loom remembers only a few stores to an atomic, so `x` has no part in the defeats.
        x.get().await;
        let written = x.clone();
        writer.set(Some(spawn(async move { written.set(10).await })));
        if commits { Ok(()) } else { Err(Error::abort("no")) }
    }));
    block_on(witness.set(1));
    while attempts.get() < 2 {
        drop(start(loser.as_mut()));
    }
    block_on(witness.set(2));
    assert_eq!((block_on(loser).is_ok(), attempts.get()), (commits, 3));
    writer.take().unwrap().join().unwrap();
    assert_eq!(x.load(), 10);
}

#[test]
fn a_reservation_that_lapses_by_a_commit_frees_a_writer_that_is_beginning_to_wait() {
    model(|| writer_against_lapsing_reservation(true));
}

#[test]
fn a_reservation_that_lapses_by_a_rollback_frees_a_writer_that_is_beginning_to_wait() {
    model(|| writer_against_lapsing_reservation(false));
}

#[test]
fn a_release_wakes_a_sleeper_that_is_just_parking() {
    model(|| {
        let permits = TSemaphore::new(0);
        let wanted = permits.clone();
        let sleeper = spawn(async move { wanted.acquire(1).await });
        block_on(permits.release(1)).unwrap();
        sleeper.join().unwrap().unwrap();
        assert_eq!(block_on(permits.available()), 0);
    });
}

#[test]
fn a_sleeper_that_is_dropped_as_it_is_called_hands_the_call_on() {
    model(|| {
        let permits = TSemaphore::new(0);
        let first = start(permits.acquire(1));
        let mut second = start(permits.acquire(1));
        let released = permits.clone();
        let releaser = spawn(async move { released.release(1).await });
        drop(first);
        block_on(second.as_mut()).unwrap();
        releaser.join().unwrap().unwrap();
    });
}
