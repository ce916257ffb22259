//! What `TMap` holds, and which blocks conflict over it.

use std::collections::BTreeMap;

use futures::future::try_join_all;
use tokio::time::Instant;
use transactors::{Barrier, Result, TMap, TVar, atomic, or_else, retry, wait_until};

use crate::support::{gate, leak, on_threads, paused, refuse, seen, sorted, start};

async fn map_of(keys: std::ops::Range<u32>) -> &'static TMap<u32, u32> {
    let map = leak(TMap::new());
    for key in keys {
        map.insert(key, 0).await.unwrap();
    }
    map
}

#[test]
fn it_agrees_with_a_plain_map_through_commits_and_nested_rollbacks() {
    paused(async {
        let (map, mut model, mut random) =
            (TMap::new(), BTreeMap::new(), fastrand::Rng::with_seed(4));
        for _ in 0..300 {
            let steps = [(); 6].map(|()| (random.u8(..12), random.u8(..4), random.u8(..4) > 0));
            let commits = random.u8(..4) > 0;
            let outcome = atomic(|| async {
                let mut model = model.clone();
                for (key, value, stands) in steps {
                    let step = atomic(|| async {
                        let old = match value {
                            0 | 1 => map.remove(&key).await?,
                            _ => map.insert(key, value).await?,
                        };
                        assert_eq!(old.as_ref(), model.get(&key));
                        if stands { Ok(()) } else { refuse() }
                    });
                    if step.await.is_ok() {
                        _ = if value < 2 { model.remove(&key) } else { model.insert(key, value) };
                    }
                    assert_eq!(map.get(&key).await?.as_ref(), model.get(&key));
                    assert_eq!(map.len().await?, model.len());
                }
                if commits { Ok(model) } else { refuse() }
            });
            model = outcome.await.unwrap_or(model);
            assert_eq!(sorted(map.entries().await?), Vec::from_iter(model.clone()));
            assert_eq!(map.is_empty().await?, model.is_empty());
        }
        Ok(())
    });
}

#[test]
fn hundreds_of_open_blocks_on_different_keys_neither_wait_nor_run_again() {
    paused(async {
        let (map, began) = (map_of(0..200).await, Instant::now());
        let (all_open, runs) = (tokio::sync::Barrier::new(200), seen());
        let (all_open, blocks) = (&all_open, 0..200);
        try_join_all(blocks.map(|key| {
            atomic(move || async move {
                runs.note(key);
                assert!(!map.contains_key(&(key + 5000)).await?);
                map.remove(&key).await?;
                map.insert(key + 1000, 1).await?;
                map.insert(key + 2000, 2).await?;
                all_open.wait().await;
                Ok(())
            })
        }))
        .await?;
        assert_eq!((runs.all().len(), began.elapsed().as_millis()), (200, 0));
        assert_eq!(map.len().await?, 400);
        Ok(())
    });
}

#[test]
fn parties_that_add_keys_before_a_barrier_commit_together() {
    paused(async {
        let (map, barrier) = (map_of(0..0).await, &Barrier::new(20));
        let party =
            |key| atomic(move || async move { map.insert(key, 0).await.and(barrier.wait().await) });
        try_join_all((0..20).map(party)).await?;
        assert_eq!(map.len().await?, 20);
        Ok(())
    });
}

#[test]
fn an_insert_that_was_undone_leaves_no_conflict_with_other_keys() {
    paused(async {
        let (map, held) = (map_of(0..0).await, gate());
        let undone = start(move || async move {
            let attempt = || async { map.insert(1, 0).await.and(retry().await) };
            or_else(attempt, || async {
                held.pass().await;
                Ok(())
            })
            .await
        });
        let undone = undone.await;
        for key in 2..20 {
            map.insert(key, 0).await?;
        }
        held.open().await;
        undone.first_try().await
    });
}

#[test]
fn a_retry_on_an_absent_key_is_woken_by_that_key_alone() {
    paused(async {
        let map = map_of(0..0).await;
        let waiter =
            start(move || async move { wait_until(map.contains_key(&7).await?).await }).await;
        for key in 100..200 {
            map.insert(key, 0).await?;
            map.remove(&key).await?;
        }
        assert_eq!(map.remove(&7).await?, None);
        assert!(waiter.is_waiting().await && waiter.runs() == 1);
        map.insert(7, 0).await?;
        waiter.result().await
    });
}

#[test]
fn a_retry_on_the_length_is_woken_by_keys_but_not_by_values() {
    paused(async {
        let map = map_of(0..1).await;
        let grown = start(move || async move { wait_until(map.len().await? == 2).await }).await;
        let emptied = start(move || async move { wait_until(map.is_empty().await?).await }).await;
        map.insert(0, 9).await?;
        assert!(grown.is_waiting().await && grown.runs() == 1);
        map.insert(1, 0).await?;
        grown.result().await?;
        map.remove(&0).await?;
        map.remove(&1).await?;
        emptied.result().await
    });
}

#[test]
fn a_reader_of_the_length_notices_an_insert_made_beside_many_open_ones() {
    paused(async {
        let map = map_of(0..0).await;
        let waiter = start(move || async move { wait_until(map.len().await? == 1).await }).await;
        let mut open = Vec::new();
        for key in 0..20 {
            let insert = move || async move {
                map.insert(key, 0).await?;
                gate().pass().await;
                Ok(())
            };
            open.push(start(insert).await);
        }
        map.insert(99, 0).await?;
        for block in open {
            block.cancel().await;
        }
        waiter.result().await
    });
}

#[test]
fn every_attempt_sees_a_true_length_while_bursts_of_open_inserts_come_and_go() {
    on_threads(async {
        let (map, lengths) = (map_of(0..0).await, seen());
        for wave in 0..20_u32 {
            // Each block adds two keys, so an odd length is a torn one.
            let (gate, arrived) = (gate(), leak(tokio::sync::Semaphore::new(0)));
            let insert = move |key| async move {
                map.insert(wave * 400 + key, 0).await?;
                arrived.add_permits(1);
                gate.pass().await;
                map.insert(wave * 400 + 200 + key, 0).await
            };
            let open = try_join_all((0..200).map(|key| tokio::spawn(atomic(move || insert(key)))));
            drop(arrived.acquire_many(200).await);
            let measure = move || async move { Ok(lengths.note((wave, map.len().await?))) };
            let readers = try_join_all((0..4).map(|_| tokio::spawn(atomic(measure))));
            gate.open().await;
            assert!(open.await.unwrap().iter().all(|old| matches!(old, Ok(None))));
            assert!(readers.await.unwrap().iter().all(Result::is_ok));
            assert_eq!(map.len().await?, (wave as usize + 1) * 400);
        }
        for (wave, length) in lengths.all() {
            let gained = length.checked_sub(wave as usize * 400);
            assert!(gained.is_some_and(|n| n <= 400 && n % 2 == 0), "{length} in wave {wave}");
        }
        Ok(())
    });
}

#[test]
fn a_block_that_names_a_new_key_after_the_length_commits() {
    on_threads(async {
        let map = map_of(0..0).await;
        let append = move || async move {
            let key = map.len().await? as u32;
            tokio::task::yield_now().await;
            map.insert(key, 0).await
        };
        let old = try_join_all((0..100).map(|_| tokio::spawn(atomic(append)))).await.unwrap();
        assert!(old.iter().all(|old| matches!(old, Ok(None))), "{old:?}");
        assert_eq!(map.len().await?, 100);
        Ok(())
    });
}

#[test]
fn inserts_joined_in_one_block_are_all_counted() {
    paused(async {
        let map = map_of(0..0).await;
        atomic(|| try_join_all((0..500).map(|key| map.insert(key, 0)))).await?;
        assert_eq!((map.len().await?, map.entries().await?.len()), (500, 500));
        Ok(())
    });
}

#[test]
fn no_attempt_sees_a_removal_beside_a_value_from_before_it() {
    for by_listing in [false, true] {
        paused(async {
            let (map, is_there, views) = (map_of(0..1).await, leak(TVar::new(true)), seen());
            let remove = move || async move {
                map.remove(&0).await?;
                is_there.set(false).await;
                Ok(())
            };
            atomic(|| async {
                let expected = is_there.get().await;
                if expected {
                    // On another thread and within this poll, so that nothing aborts this attempt.
                    std::thread::spawn(move || transactors::atomic_blocking(remove))
                        .join()
                        .unwrap()?;
                }
                let found = match by_listing {
                    true => !map.entries().await?.is_empty(),
                    false => map.contains_key(&0).await?,
                };
                Ok(views.note((expected, found)))
            })
            .await?;
            assert_eq!(views.all(), [(false, false)]);
            Ok(())
        });
    }
}

#[test]
fn no_attempt_sees_a_key_twice_or_a_wrong_total_while_the_map_grows() {
    on_threads(async {
        let map = map_of(0..0).await;
        let writer = async move |first: u32| {
            map.insert(first, 1000).await?;
            for key in first..first + 300 {
                // The value moves on, and every other step leaves a key behind.
                atomic(|| async {
                    let value = map.remove(&key).await?.unwrap();
                    if key % 2 == 0 {
                        map.insert(key, 0).await?;
                    }
                    map.insert(key + 1, value).await
                })
                .await?;
            }
            transactors::Result::<()>::Ok(())
        };
        let writers = [0, 1000, 2000].map(|first| tokio::spawn(writer(first)));
        let audit = || async {
            let entries = map.entries().await?;
            assert_eq!(BTreeMap::from_iter(entries.clone()).len(), entries.len());
            assert_eq!(map.len().await?, entries.len());
            let started = BTreeMap::from_iter(entries.iter().map(|(key, _)| (key / 1000, ())));
            let total: u32 = entries.iter().map(|(_, value)| value).sum();
            assert_eq!(total, started.len() as u32 * 1000);
            Ok(entries.len())
        };
        while !writers.iter().all(|writer| writer.is_finished()) {
            atomic(audit).await?;
        }
        try_join_all(writers).await.unwrap().into_iter().try_for_each(|done| done)?;
        assert_eq!(atomic(audit).await?, 3 * 151);
        Ok(())
    });
}

#[test]
fn threads_that_add_and_remove_the_same_few_keys_lose_nothing() {
    on_threads(async {
        let map = map_of(0..0).await;
        let toggler = async move |seed| {
            let (mut random, mut added) = (fastrand::Rng::with_seed(seed), 0);
            for _ in 0..1500 {
                let key = random.u32(..3);
                added += match random.bool() {
                    true => i32::from(map.insert(key, 0).await.unwrap().is_none()),
                    false => -i32::from(map.remove(&key).await.unwrap().is_some()),
                };
            }
            added
        };
        let added = try_join_all((0..4).map(|seed| tokio::spawn(toggler(seed)))).await.unwrap();
        let added = added.iter().sum::<i32>() as usize;
        assert_eq!((map.len().await?, map.entries().await?.len()), (added, added));
        Ok(())
    });
}
