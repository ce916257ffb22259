//! A query is a read of its range, and an index makes no writers conflict.

use tokio::join;

use super::item::*;

#[apply(on_every_store)]
async fn blocks_that_each_add_one_if_there_are_few_never_make_too_many(place: &Place) {
    let store = open_ready(place, items()).await;
    let add = |key: i64| {
        let store = store.clone();
        tokio::spawn(async move {
            let block = atomic(|| async {
                let is_few = match key % 2 {
                    0 => ItemRef::by_rank(&store).count().await? < 10,
                    _ => store.all::<Item>().count().await? < 10,
                };
                if is_few { put(&store, key, ranked(key)).await.map(|()| 1) } else { Ok(0) }
            });
            block.await.unwrap()
        })
    };
    assert_eq!(try_join_all((0..200).map(add)).await.unwrap().iter().sum::<i32>(), 10);
    assert_eq!(ItemRef::by_rank(&store).count().await.unwrap(), 10);
}

#[apply(on_every_store)]
async fn a_query_reads_up_to_its_last_entry_and_no_further(place: &Place) {
    let store = &open_ready(place, items()).await;
    fill(store, [10, 20, 30, 40]).await;
    for (is_reversed, rank, runs) in [
        (false, 21, 1),
        (false, 4, 1),
        (false, 19, 2),
        (false, 5, 2),
        (true, 29, 1),
        (true, 46, 1),
        (true, 31, 2),
        (true, 45, 2),
    ] {
        let (gate, query) = (Gate::default(), ItemRef::by_rank(store).range(5..=45));
        let query = if is_reversed { query.rev() } else { query };
        let reader = atomic(|| async {
            let page = query.clone().take(2).await?;
            gate.pass().await;
            Ok(page.iter().any(|entry| entry.key == rank))
        });
        let writer = async {
            gate.has_had(1).await;
            put(store, "new", ranked(rank)).await.unwrap();
            gate.open();
        };
        let has_seen_it = join!(reader, writer).0.unwrap();
        assert_eq!((gate.arrivals(), has_seen_it), (runs, runs == 2), "{rank}");
        store.remove::<Item>("new").await.unwrap();
    }
}

#[apply(on_every_store)]
async fn retry_wakes_when_the_range_changes_and_only_then(place: &Place) {
    let (store, gate) = (&open_ready(place, items()).await, Gate::default());
    gate.open();
    let waiter = atomic(|| async {
        let found = keys(ItemRef::by_rank(store).range(100..200)).await?;
        gate.pass().await;
        wait_until(!found.is_empty()).await.map(|()| found)
    });
    let writer = async {
        gate.has_had(1).await;
        fill(store, [99, 200]).await;
        let undone = || async { put(store, 1, ranked(150)).await.and(Err::<(), _>(Error::Full)) };
        atomic(undone).await.unwrap_err();
        fill(store, [199]).await;
    };
    assert_eq!(join!(waiter, writer).0.unwrap(), [199]);
    assert_eq!(gate.arrivals(), 2);
}

#[apply(on_every_store)]
async fn writers_of_one_watched_key_do_not_wait_for_each_other(place: &Place) {
    let (store, gate) = (&open_ready(place, items()).await, Gate::default());
    let mut counts = watch(store, |store| ItemRef::by_rank(store).matching(7).count());
    assert_eq!(counts.try_next().await.unwrap(), Some(0));
    let gate = &gate;
    let writer = |key| {
        atomic(move || async move {
            put(store, key, ranked(7)).await?;
            Ok(gate.pass().await)
        })
    };
    let (count, written, ()) = join!(biased; counts.try_next(), try_join_all((0..20).map(writer)), async {
        gate.has_had(20).await;
        gate.open();
    });
    assert!(written.is_ok() && count.unwrap() > Some(0));
    assert_eq!(gate.arrivals(), 20, "none has run twice");
}

#[apply(on_every_store)]
async fn a_query_sees_prepared_blocks_and_falls_with_them(place: &Place) {
    let disk = Disk::default();
    let store = &open_ready(place, disk.under(items())).await;
    fill(store, [1, 2]).await;
    assert_eq!(store.all::<Item>().count().await.unwrap(), 2);
    for (fault, expected) in [(Fault::Fail, [1, 2]), (Fault::None, [2, 3])] {
        disk.hold();
        let writer =
            atomic(|| async { store.remove::<Item>(1).await.and(put(store, 3, ranked(3)).await) });
        let gate = Gate::default();
        gate.open();
        let reader = async {
            disk.has_write_waiting().await;
            let block = atomic(|| async {
                let found =
                    (keys(ItemRef::by_rank(store)).await?, keys(store.all::<Item>()).await?);
                if gate.arrivals() == 0 {
                    assert_eq!(found, (vec![2, 3], vec!["2".into(), "3".into()]));
                }
                gate.pass().await;
                Ok(found.0)
            });
            block.await
        };
        let (written, found, ()) =
            join!(writer, reader, gate.has_had(1).map(|()| disk.release(fault)));
        assert_eq!(written.is_ok(), fault == Fault::None);
        assert_eq!(found.unwrap(), expected);
    }
}

#[apply(on_every_store)]
async fn a_write_in_doubt_is_looked_up_again(place: &Place) {
    let disk = Disk::default();
    let store = &open_ready(place, disk.under(items())).await;
    let mut ranks = watch(store, |store| keys(ItemRef::by_rank(store)));
    assert_eq!(ranks.try_next().await.unwrap(), Some(vec![]));
    for (fault, rank) in [(Fault::LoseRequest, 1), (Fault::LoseAnswer, 2)] {
        disk.release(fault);
        assert_fails!(put(store, rank, ranked(rank)).await, Error::InDoubt(_));
    }
    assert_eq!(ranks.try_next().await.unwrap(), Some(vec![2]));
}

#[apply(on_every_store)]
async fn a_key_that_changes_while_a_page_is_on_its_way_is_seen_as_it_is(place: &Place) {
    let disk = Disk::default();
    let store = &open_ready(place, disk.under(items())).await;
    fill(store, [1, 2]).await;
    let reads = disk.reads();
    disk.delay_reads(200 * MS);
    let writer = async {
        eventually(|| async { disk.reads() > reads }).await;
        store.get::<Item>(1).add(2).await.unwrap();
    };
    let gate = Gate::default();
    let reader = atomic(|| async {
        let found = keys(ItemRef::by_rank(store)).await?;
        Ok((found, gate.pass().await).0)
    });
    assert_eq!(join!(reader, writer.map(|()| gate.open())).0.unwrap(), [2, 3]);
}

#[apply(on_every_store)]
async fn long_queries_finish_under_writes_and_every_attempt_sees_one_instant(place: &Place) {
    const ITEMS: i64 = 3000;
    // Each writer moves some rank from one item to another, and yields in between.
    let store = open_ready(place, items()).await;
    fill(&store, 0..ITEMS).await;
    let (is_over, moves) = (TVar::new(false), Arc::new(AtomicUsize::new(0)));
    let writer = |seed| {
        let (store, is_over, moves) = (store.clone(), is_over.clone(), moves.clone());
        tokio::spawn(async move {
            let mut random = fastrand::Rng::with_seed(seed);
            while !is_over.load() {
                let [from, to] = [(); 2].map(|()| store.get::<Item>(random.i64(0..ITEMS)));
                let block = atomic(|| async {
                    from.add(-7).await?;
                    tokio::task::yield_now().await;
                    to.add(7).await
                });
                block.await.unwrap();
                moves.fetch_add(1, SeqCst);
            }
        })
    };
    let writers = Vec::from_iter((0..32).map(writer));
    for round in 0..rounds(5) {
        eventually(|| async { moves.load(SeqCst) > 100 * round }).await;
        let audit = atomic(|| async {
            let ranks = keys(ItemRef::by_rank(&store)).await?;
            assert_eq!((ranks.len() as i64, ranks.iter().sum()), (ITEMS, (0..ITEMS).sum::<i64>()));
            for entry in ItemRef::by_rank(&store).rev().take(20).await? {
                assert_eq!(entry.handle.get().await?.rank, entry.key);
            }
            Ok(())
        });
        audit.await.unwrap();
    }
    is_over.set(true).await;
    try_join_all(writers).await.unwrap();
    assert_indexes_are_right(&store).await;
}

#[apply(on_every_store)]
async fn a_crowd_takes_each_item_off_the_front_once(place: &Place) {
    let store = open_ready(place, items()).await;
    fill(&store, 0..300).await;
    let taker = |_| {
        let store = store.clone();
        tokio::spawn(async move {
            let take = atomic(|| async {
                let first = ItemRef::by_rank(&store).first().await?.ok_or(Error::abort("none"))?;
                first.handle.leave().await.map(|()| first.key)
            });
            take.await.unwrap()
        })
    };
    let mut taken = try_join_all((0..300).map(taker)).await.unwrap();
    taken.sort_unstable();
    assert!(taken.into_iter().eq(0..300));
}

#[apply(on_every_store)]
async fn the_first_query_of_all_waits_for_a_block_that_is_creating_one(place: &Place) {
    let (store, gate) = (&place.open().await, Gate::default());
    let creator = atomic(|| async {
        store.get::<Account>("new").deposit(1).await?;
        Ok(gate.pass().await)
    });
    let waiter = async {
        gate.has_had(1).await;
        let mut waiter = Box::pin(atomic(|| async {
            wait_until(store.all::<Account>().count().await? == 1).await
        }));
        assert!(poll!(&mut waiter).is_pending());
        gate.open();
        waiter.await
    };
    tokio::try_join!(creator, waiter).unwrap();
}

#[apply(on_every_store)]
async fn partners_are_put_in_an_order_that_explains_their_queries(place: &Place) {
    let (store, barrier) = (&open_ready(place, items()).await, &Barrier::new(2));
    let count = || ItemRef::by_rank(store).count();
    let before = atomic(|| async { Ok((count().await?, barrier.wait().await?).0) });
    let writer = atomic(|| async { barrier.wait().await.and(put(store, 1, ranked(1)).await) });
    assert_eq!(tokio::try_join!(before, writer).unwrap().0, 0);

    let after = atomic(|| async { barrier.wait().await.and(count().await) });
    let writer = atomic(|| async { put(store, 2, ranked(2)).await.and(barrier.wait().await) });
    assert_eq!(tokio::try_join!(after, writer).unwrap().0, 2);

    // Each would have to come before the other.
    let skewed = |key| {
        Block::new().timeout(300 * MS).run(move || async move {
            let seen = count().await?;
            barrier.wait().await?;
            put(store, key, ranked(seen as i64)).await
        })
    };
    let outcomes = join!(skewed(3), skewed(4));
    assert!(matches!(outcomes, (Err(Error::Timeout), Err(Error::Timeout))), "{outcomes:?}");
}

#[apply(on_every_store)]
async fn a_commit_reruns_only_the_watchers_of_its_range_and_closing_ends_them(place: &Place) {
    let (store, runs) = (open_ready(place, items()).await, Gate::default());
    fill(&store, [1000]).await;
    runs.open();
    let watcher = |rank: i64| {
        let counts = watch((store.clone(), runs.clone()), move |(store, runs)| async move {
            let count = match rank {
                0 => store.all::<Item>().range("1000"..="1000").count().await? - 1,
                _ => ItemRef::by_rank(&store).matching(rank).count().await?,
            };
            Ok((count, runs.pass().await).0)
        });
        tokio::spawn(counts.collect::<Vec<_>>())
    };
    let watchers = Vec::from_iter((0..100).map(watcher));
    runs.has_had(200).await;
    store.get::<Item>(1000).add(1).await.unwrap();
    fill(&store, [7]).await;
    runs.has_had(202).await;
    assert_eq!(runs.arrivals(), 202);
    store.close().await.unwrap();
    for (rank, mut results) in try_join_all(watchers).await.unwrap().into_iter().enumerate() {
        assert_fails!(results.pop().unwrap(), Error::Closed);
        let counts = Vec::from_iter(results.into_iter().map(Result::unwrap));
        assert_eq!(counts, if rank == 7 { &[0, 1][..] } else { &[0] });
    }
}
