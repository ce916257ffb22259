//! Indexes that are added to, changed in and dropped from a store that has states.

use StoreErrorKind::{Duplicate, NewerVersion, Undecodable};
use futures::future::BoxFuture;
use transactors::__private::Faults;

use super::item::*;
use crate::support::child::{arguments, report, signal};

/// Enough for three steps.
const ITEMS: i64 = 600;

fn full(number: i64, code: impl ToString) -> Item {
    let tags = vec![format!("t{}", number % 7), format!("t{}", number % 3)];
    Item { label: format!("l{}", number % 5), rank: number, tags, ..coded(code) }
}

/// With a program that has no index.
async fn prepare(place: &Place, special: &[(&str, Item)]) {
    let store = &place.open_with(unindexed()).await;
    let all = (0..ITEMS).map(|number| (number.to_string(), full(number, number)));
    let all = &Vec::from_iter(
        all.chain(special.iter().map(|(key, item)| (key.to_string(), item.clone()))),
    );
    let set =
        async |(key, item): &(String, Item)| store.get::<Unindexed>(key).set(item.clone()).await;
    atomic(|| try_join_all(all.iter().map(set))).await.unwrap();
    store.clone().close().await.unwrap();
}

async fn churn(store: Store, seed: u64, is_over: TVar<bool>) {
    let mut random = fastrand::Rng::with_seed(seed);
    while !is_over.load() {
        let key = random.i64(0..ITEMS + 100);
        let outcome = match random.u8(..4) {
            0 => store.remove::<Item>(key).await.map(drop),
            1 => store.get::<Item>(key).add(1).await,
            _ => put(&store, key, full(random.i64(0..1000), random.i64(0..2 * ITEMS))).await,
        };
        assert!(
            outcome.as_ref().err().is_none_or(|e| e.store_kind() == Some(Duplicate)),
            "{outcome:?}"
        );
    }
}

#[apply(on_every_store)]
async fn a_build_races_with_writes_and_removals(place: &Place) {
    prepare(place, &[]).await;
    let mut stores = vec![place.open_with(items().cache(50)).await];
    match place.kind {
        Kind::Memory => fill(&stores[0], 0..ITEMS).await,
        Kind::Sqlite => {}
        Kind::Postgres => stores.push(place.open_with(items()).await),
    }
    let is_over = TVar::new(false);
    let writer =
        |seed: usize| churn(stores[seed % stores.len()].clone(), seed as u64, is_over.clone());
    let writers = Vec::from_iter((0..8).map(writer).map(tokio::spawn));
    try_join_all(stores.iter().map(Store::ready)).await.unwrap();
    is_over.set(true).await;
    try_join_all(writers).await.unwrap();
    assert_indexes_are_right(&stores[0]).await;
}

/// Lets so many writes through. Then it tells its parent, and the next never begins.
struct Fuse(AtomicUsize);

impl Faults for Fuse {
    fn write(&self) -> BoxFuture<'static, Fault> {
        if self.0.fetch_sub(1, SeqCst) > 0 {
            return async { Fault::None }.boxed();
        }
        report("stopped");
        std::future::pending().boxed()
    }
}

#[test]
#[ignore = "it is run as a child"]
fn builder() {
    let Some([url]) = arguments() else { return };
    run(async move || {
        let fuse = Arc::new(Fuse(1.into()));
        let store = items().timeout(2 * SECOND).__faults(fuse).open(&url).await.unwrap();
        store.ready().await.unwrap();
        report("built");
    });
}

#[apply(on_sqlite)]
async fn a_build_that_is_killed_at_each_step_goes_on_from_there(place: &Place) {
    prepare(place, &[]).await;
    // Each process gets one write further than the last.
    let mut kills = 0;
    loop {
        let mut child = Child::start("index::builds::builder", &[&place.url]);
        if child.next().await.unwrap() == "built" {
            assert!(child.succeeds().await);
            break;
        }
        signal(child.id(), "KILL");
        assert!(!child.succeeds().await);
        kills += 1;
    }
    assert_eq!(kills, 4 * 4 - 1, "four indexes, each of an activation and three steps");
    assert_eq!(place.count("index_builds"), 0);
    assert_indexes_are_right(&place.open_with(items()).await).await;
}

#[apply(on_lasting_stores)]
async fn a_build_that_fails_at_each_step_goes_on_after_writes_and_a_restart(place: &Place) {
    prepare(place, &[]).await;
    for round in 0.. {
        let disk = Disk::default();
        // Only the first write succeeds.
        disk.release(Fault::None);
        disk.always([Fault::LoseAnswer, Fault::Fail, Fault::LoseRequest][round % 3]);
        let store = place.open_with(disk.under(items())).await;
        let outcome = store.ready().await;
        assert!(outcome.as_ref().err().is_none_or(Error::is_outage), "{outcome:?}");
        disk.always(Fault::None);
        let key = round as i64 * 97 % ITEMS;
        store.remove::<Item>(key).await.unwrap();
        store.get::<Item>(ITEMS - key).add(5).await.unwrap();
        if outcome.is_ok() {
            assert!(round > 0);
            return assert_indexes_are_right(&store).await;
        }
        store.close().await.unwrap();
    }
}

#[apply(on_lasting_stores)]
async fn a_program_that_lacks_an_index_may_read_and_may_write_once_it_drops_it(place: &Place) {
    prepare(place, &[]).await;
    let store = place.open_with(items()).await;
    assert_eq!(ItemRef::by_rank(&store).count().await.unwrap(), ITEMS as u64);
    let store = place.reopen(store, unindexed()).await;
    let item = store.get::<Unindexed>(1);
    assert_eq!(item.get().await.unwrap().rank, 1);
    assert_kind(item.set(ranked(0)).await, NewerVersion, &["by_rank", "drop_index"]);
    assert_kind(store.remove::<Unindexed>(1).await, NewerVersion, &["drop_index"]);

    let dropping = unindexed().drop_index::<Unindexed>("by_rank").drop_index::<Unindexed>("other");
    let store = place.reopen(store, dropping).await;
    store.get::<Unindexed>(1).set(ranked(-1)).await.unwrap();
    eventually(|| async { place.count("catalogs") == 0 }).await;
    assert_eq!(place.count("index_entries"), 0);
    assert_indexes_are_right(&place.reopen(store, items().drop_index::<Item>("by_rank")).await)
        .await;
}

#[apply(on_postgres)]
async fn a_running_process_that_lacks_the_index_writes_nothing_behind_its_back(place: &Place) {
    prepare(place, &[]).await;
    let (old, new) = (place.open_with(unindexed()).await, place.open_with(items()).await);
    let written = Gate::default();
    written.open();
    let writer = async |first: i64| {
        for round in 0.. {
            let key = (first + round * 8) % ITEMS;
            old.get::<Unindexed>(key).set(full(round, key)).await?;
            written.pass().await;
        }
        Ok(())
    };
    let (refusals, built) =
        tokio::join!(join_all((0..8).map(writer)), written.has_had(50).then(|()| new.ready()));
    built.unwrap();
    refusals.into_iter().for_each(|refusal| assert_kind(refusal, NewerVersion, &["drop_index"]));
    assert_indexes_are_right(&new).await;
}

macro_rules! later_program {
    ($name:ident, $options:tt, $key:ty, $compute:expr) => {
        #[derive(Clone, Default, Serialize, Deserialize)]
        #[serde(transparent)]
        struct $name(Item);

        #[transactor(stored = "item")]
        impl $name {
            #[index $options]
            fn by_rank(&self) -> $key {
                let compute: fn(i64) -> $key = $compute;
 compute(self.0.rank)
            }

            pub fn add(&mut self, amount: i64) {
                self.0.rank += amount;
            }
        }
    };
}

later_program!(First, (version = 1), i64, |rank| rank);
later_program!(Negated, (version = 2), i64, |rank: i64| -rank);
later_program!(AsText, (version = 2), String, |rank: i64| rank.to_string());

#[apply(on_lasting_stores)]
async fn a_new_version_or_key_type_replaces_an_index_and_is_not_replaced_back(place: &Place) {
    prepare(place, &[]).await;
    let store = open_ready(place, Store::builder().with::<First>()).await;
    let store = place.reopen(store, Store::builder().with::<Negated>()).await;
    store.get::<Negated>(0).add(1000).await.unwrap();
    assert_eq!(NegatedRef::by_rank(&store).first().await.unwrap().unwrap().key, -1000);

    let store = place.reopen(store, Store::builder().with::<First>()).await;
    assert_kind(store.get::<First>(0).add(1).await, NewerVersion, &["version 2", "drop_index"]);
    assert_kind(FirstRef::by_rank(&store).count().await, NewerVersion, &[]);
    assert_kind(store.ready().await, NewerVersion, &[]);

    let store = place.reopen(store, Store::builder().with::<AsText>()).await;
    assert_eq!(AsTextRef::by_rank(&store).rev().first().await.unwrap().unwrap().key, "99");
    let store = place.reopen(store, Store::builder().with::<Negated>()).await;
    assert_kind(store.get::<Negated>(0).add(1).await, NewerVersion, &["String"]);

    let store =
        place.reopen(store, Store::builder().with::<First>().drop_index::<First>("by_rank")).await;
    assert_eq!(FirstRef::by_rank(&store).count().await.unwrap(), ITEMS as u64);
    eventually(|| async { place.count("index_entries") == ITEMS as usize }).await;
}

#[apply(on_lasting_stores)]
async fn what_stops_a_build_is_named_and_can_be_mended(place: &Place) {
    let (long, panics) = (vec!["x".repeat(2000)], Item { label: "panic".into(), ..ranked(0) });
    let special = [("x twin", coded(1)), ("y", Item { tags: long, ..ranked(0) }), ("z", panics)];
    prepare(place, &special).await;
    place.sql("UPDATE transactors_states SET state = '7' WHERE key = '400'");
    let store = &place.open_with(items()).await;
    assert_kind(store.ready().await, Undecodable, &["by_rank", "\"400\""]);
    assert_kind(ItemRef::by_tag(store).first().await, Undecodable, &["by_tag", "\"400\""]);
    put(store, "new", coded("new")).await.unwrap();
    assert_kind(put(store, "newer", coded("new")).await, Duplicate, &[]);

    store.remove::<Item>(400).await.unwrap();
    assert_fails!(ItemRef::by_rank(store).first().await, Error::Panicked(_), "by_rank", "\"z\"");
    assert_kind(
        ItemRef::by_code(store).first().await,
        Duplicate,
        &["by_code", "\"x twin\"", "\"1\""],
    );
    assert_fails!(ItemRef::by_tag(store).first().await, Error::Misuse(_), "\"y\"", "too long");
    for key in ["x twin", "y", "z"] {
        put(store, key, coded(key)).await.unwrap();
    }
    store.ready().await.unwrap();
    assert_indexes_are_right(store).await;
}

#[apply(on_lasting_stores)]
async fn removing_a_state_that_cannot_be_decoded_removes_its_entries(place: &Place) {
    prepare(place, &[]).await;
    open_ready(place, items()).await.close().await.unwrap();
    place.sql("UPDATE transactors_states SET state = '7' WHERE key = '59'");
    let store = &place.open_with(items()).await;
    assert!(store.remove::<Item>(59).await.unwrap());
    assert_indexes_are_right(store).await;
}

#[apply(on_lasting_stores)]
async fn those_who_wait_for_a_build_hold_nothing_choose_nothing_and_keep_their_order(
    place: &Place,
) {
    prepare(place, &[]).await;
    let (disk, held) = (Disk::default(), TVar::new(0));
    let store = &place.open_with(disk.under(items())).await;
    disk.hold();
    let waiter = atomic(|| async {
        held.update(|count| *count += 1).await;
        or_else(|| ItemRef::by_rank(store).count(), || async { Ok(0) }).await
    });
    let other = async {
        disk.has_write_waiting().await;
        manual::Transaction::begin().write(&held, 5).expect("nobody holds it");
        disk.release(Fault::None);
    };
    assert_eq!(tokio::join!(waiter, other).0.unwrap(), ITEMS as u64);
    assert_eq!(held.load(), 1);

    let item = store.get::<Item>("new");
    let letters =
        || try_join_all((0..20).map(|rank| item.mail().set(Item { rank, ..coded("new") })));
    atomic(letters).await.unwrap();
    eventually(|| async { place.count("mail") == 0 }).await;
    assert_eq!(item.get().await.unwrap().rank, 19);
}

#[apply(on_every_store)]
async fn a_copy_has_the_indexes(place: &Place) {
    let store = open_ready(place, items()).await;
    try_join_all((0..20).map(|key| put(&store, key, full(key, key)))).await.unwrap();
    for target in [Kind::Sqlite, Kind::Postgres].into_iter().filter_map(Place::new) {
        store.copy_to(&target.url).await.unwrap();
        assert_eq!(target.count("catalogs"), 1);
        assert_indexes_are_right(&target.open_with(items()).await).await;
    }
}
