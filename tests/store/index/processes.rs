//! Queries in one process, and writes in another.

use super::item::*;

/// Each of two processes adds an item if it finds none. Gives how many there are then.
async fn race_for_an_empty_range(place: &Place, disk: Disk) -> u64 {
    let (one, other) =
        (open_ready(place, disk.under(items())).await, place.open_with(items()).await);
    let gate = Gate::default();
    let add =
        async |store: &Store, key: i64| match ItemRef::by_rank(store).range(0..10).count().await? {
            0 => put(store, key, ranked(key)).await,
            _ => Ok(()),
        };
    // Its writer is held, so that it hears of the other's commit only as it makes its own.
    disk.hold();
    let slow = async {
        disk.has_write_waiting().await;
        atomic(|| async { (add(&one, 1).await, gate.pass().await).0 }).await
    };
    let quick = async {
        gate.has_had(1).await;
        atomic(|| add(&other, 2)).await.map(|()| disk.release(Fault::None))
    };
    gate.open();
    tokio::try_join!(put(&one, "far", ranked(10)), slow, quick).unwrap();
    ItemRef::by_rank(&other).range(0..10).count().await.unwrap()
}

#[apply(on_postgres)]
async fn there_is_no_phantom_unless_range_validation_is_turned_off(place: &Place) {
    assert_eq!(race_for_an_empty_range(place, Disk::default()).await, 1);
    let control = Disk::default();
    control.skip(Check::Ranges);
    assert_eq!(race_for_an_empty_range(&Place::new(place.kind).unwrap(), control).await, 2);
}

#[apply(on_postgres)]
async fn the_server_tests_a_batch_against_just_the_ranges_that_it_has_read(place: &Place) {
    let disk = Disk::default();
    let (own, other) =
        (&open_ready(place, disk.under(items())).await, &place.open_with(items()).await);
    for (rank, runs) in [(9, 1), (10, 2), (19, 2), (25, 2), (30, 1), (40, 2), (41, 1)] {
        let count = AtomicUsize::new(0);
        disk.hold();
        let block = atomic(|| async {
            count.fetch_add(1, SeqCst);
            for range in [40..41, 15..30, 10..20] {
                ItemRef::by_rank(own).range(range).count().await?;
            }
            put(own, "own", ranked(1000 + rank)).await
        });
        let rival = async {
            disk.has_write_waiting().await;
            put(other, rank, ranked(rank)).await.map(|()| disk.release(Fault::None))
        };
        tokio::try_join!(block, rival).unwrap();
        assert_eq!(count.into_inner(), runs, "{rank}");
    }
}

#[apply(on_postgres)]
async fn a_watcher_follows_another_process(place: &Place) {
    let (own, other) = (place.open_with(items()).await, place.open_with(items()).await);
    let mut top =
        watch(&own, |store| ItemRef::by_rank(store).rev().take(1).map(|page| page.map(pairs)));
    let mut all = watch(&own, |store| keys(store.all::<Item>()));
    assert_eq!(top.try_next().await.unwrap().unwrap(), []);
    assert_eq!(all.try_next().await.unwrap().unwrap(), [""; 0]);
    for rank in 1..4 {
        let change = async {
            let replace = || async {
                other.remove::<Item>(rank - 1).await.and(put(&other, rank, ranked(rank)).await)
            };
            atomic(replace).await
        };
        let (top, all, ()) = tokio::try_join!(top.try_next(), all.try_next(), change).unwrap();
        assert_eq!(
            (top.unwrap(), all.unwrap()),
            (vec![(rank, rank.to_string())], vec![rank.to_string()])
        );
    }
}

#[apply(on_postgres)]
async fn a_query_finishes_while_another_process_keeps_writing_its_range(place: &Place) {
    let (own, other) = (open_ready(place, items()).await, place.open_with(items()).await);
    fill(&own, 0..2000).await;
    let (is_over, moves) = (TVar::new(false), Gate::default());
    moves.open();
    let writer = |first: i64| {
        let (other, is_over, moves) = (other.clone(), is_over.clone(), moves.clone());
        tokio::spawn(async move {
            let [from, to] = [first, 1999 - first].map(|key| other.get::<Item>(key));
            while !is_over.load() {
                atomic(|| async { from.add(-1).await.and(to.add(1).await) }).await.unwrap();
                moves.pass().await;
            }
        })
    };
    let writers = Vec::from_iter((0..8).map(writer));
    for round in 1..=rounds(3) {
        moves.has_had(moves.arrivals() + 16).await;
        let ranks = keys(ItemRef::by_rank(&own)).await.unwrap();
        assert_eq!((ranks.len(), ranks.iter().sum()), (2000, (0..2000).sum::<i64>()), "{round}");
    }
    is_over.set(true).await;
    try_join_all(writers).await.unwrap();
}
