//! No two transactors have one key in a unique index.

use StoreErrorKind::Duplicate;

use super::item::*;

#[apply(on_every_store)]
async fn the_second_call_fails_alone_and_names_the_index_and_the_key(place: &Place) {
    let store = &place.open_with(items()).await;
    let block = atomic(|| async {
        put(store, "a", coded("X7")).await?;
        assert_kind(put(store, "b", coded("X7")).await, Duplicate, &["by_code", "\"X7\"", "\"a\""]);
        put(store, "a", Item { rank: 1, ..coded("X7") }).await?;
        put(store, "c", coded("X")).await
    });
    block.await.unwrap();
    assert_eq!(keys(store.all::<Item>()).await.unwrap(), ["a", "c"]);
    let handover = atomic(|| async {
        put(store, "a", coded("Y")).await.and(put(store, "b", coded("X7")).await)
    });
    handover.await.unwrap();
    assert_indexes_are_right(store).await;

    store.get::<Item>("d").mail().set(coded("Y")).await.unwrap();
    assert!(has_dead_letters(store, 1).await[0].error().contains("by_code"));
}

#[apply(on_every_store)]
async fn of_a_thousand_racers_in_any_processes_one_wins(place: &Place) {
    let mut stores = vec![place.open_with(items()).await];
    while place.kind == Kind::Postgres && stores.len() < 3 {
        stores.push(place.open_with(items()).await);
    }
    let racer = |key: usize| {
        let store = stores[key % stores.len()].clone();
        tokio::spawn(async move { put(&store, key, coded("prize")).await })
    };
    let mut outcomes = try_join_all((0..1000).map(racer)).await.unwrap();
    outcomes.retain(Result::is_err);
    assert_eq!(outcomes.len(), 999);
    outcomes.into_iter().for_each(|outcome| assert_kind(outcome, Duplicate, &[]));
    assert_eq!(stores[0].all::<Item>().count().await.unwrap(), 1);
}

#[apply(on_every_store)]
async fn a_duplicate_of_a_write_that_is_lost_does_not_come_out(place: &Place) {
    let (disk, gate) = (Disk::default(), Gate::default());
    let store = &open_ready(place, disk.under(items())).await;
    disk.hold();
    gate.open();
    let second = disk
        .has_write_waiting()
        .then(|()| atomic(|| async { (put(store, 2, coded("X")).await, gate.pass().await).0 }));
    let failure = gate.has_had(1).map(|()| disk.release(Fault::Fail));
    let (first, second, ()) = tokio::join!(put(store, 1, coded("X")), second, failure);
    assert!(first.unwrap_err().is_outage());
    second.unwrap();
}

#[apply(on_every_store)]
async fn of_two_partners_one_gets_the_key(place: &Place) {
    let (store, barrier) = (&open_ready(place, items()).await, &Barrier::new(2));
    let partner = |key| {
        atomic(move || async move {
            barrier.wait().await?;
            Ok(put(store, key, coded("X")).await.is_ok())
        })
    };
    let (one, other) = tokio::try_join!(partner(1), partner(2)).unwrap();
    assert_ne!(one, other);
    assert_indexes_are_right(store).await;
}
