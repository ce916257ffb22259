//! List-append histories from real threads, checked for strict serializability by `adya`.
//!
//! `HISTORIES` sets how many histories each test records.

mod client;
#[path = "../store/support/index_list.rs"]
mod index_list;
mod journal;
mod store;

use std::sync::Arc;
use std::time::Duration;

use adya::{Report, Valid};
use fastrand::Rng;
use futures::future::{BoxFuture, try_join_all};
use tokio::time::timeout;
use transactors::__private::{Check, Fault, Faults};
use transactors::{StoreBuilder, atomic};

use client::Client;
use client::Style::{self, Bare, Block, Blocking, Joined, Nested, SharingCluster, WholeCluster};
use journal::Journal;
use store::Storage::{self, Chained, Indexed, Methods, Plain, Served, Stored};
use store::{Access, Kept, Store};

const DEFAULT_HISTORIES: u64 = 5;
const CLIENTS: usize = 5;
const HANG: Duration = Duration::from_secs(120);
const ALONE: &[Style] = &[Block, Block, Block, Nested, Blocking, Bare];
const EVERY: &[Style] = &[Block, Nested, Blocking, Bare, WholeCluster, SharingCluster];

/// The styles of transaction that each client draws from.
type Styles = [&'static [Style]; CLIENTS];

async fn check_histories(keys: &[Storage], styles: Styles) {
    let count = std::env::var("HISTORIES")
        .map_or(DEFAULT_HISTORIES, |text| text.parse().expect("HISTORIES must be a whole number"));
    for seed in 0..count {
        let report = timeout(HANG, history(seed, keys, styles)).await;
        let report = report.unwrap_or_else(|_| panic!("history {seed} hangs"));
        if let Some(anomaly) = report.anomalies.values().flatten().next() {
            panic!("history {seed}: {}\n{}\n{}", anomaly.kind, anomaly.explanation, anomaly.detail);
        }
        assert_eq!(report.valid, Valid::True, "history {seed}");
    }
}

/// Its cache is too small, so that lists are evicted and loaded all the time.
fn disk() -> StoreBuilder {
    transactors::Store::builder().with::<Kept>().with::<index_list::Element>().cache(2)
}

async fn history(seed: u64, keys: &[Storage], styles: Styles) -> Report {
    let folder = tempfile::tempdir().unwrap();
    let url = match seed % 2 {
        0 => format!("sqlite:{}", folder.path().join("lists.db").display()),
        _ => "memory:".into(),
    };
    let disk = disk().open(&url).await.unwrap();
    let (store, journal) = (Arc::new(Store::new(keys, &disk)), Arc::new(Journal::default()));
    let mut rng = Rng::with_seed(seed);
    let clients = (1..).zip(styles).map(|(index, styles)| {
        let client = Client::new(index, rng.fork(), Arc::clone(&store), Arc::clone(&journal));
        tokio::spawn(client.run(styles))
    });
    try_join_all(clients).await.expect("a client panicked");
    audit(&store, &journal).await
}

/// Reads everything, which shows the checker the order of the last appends.
async fn audit(store: &Store, journal: &Journal) -> Report {
    let reads: Vec<_> = (0..store.keys()).map(Access::read).collect();
    let counted = async {
        let done = store.perform(&reads).await?;
        let length = |access: &Access| match access {
            Access::Read { list: Some(list), .. } => list.len(),
            _ => 0,
        };
        // The checker is not told of an inner block's appends, so it would miss their survival.
        assert_eq!(done.iter().map(length).sum::<usize>(), journal.committed_appends());
        Ok(done)
    };
    journal.record(0, &reads, counted).await;
    journal.check_strict_serializability()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn plain_variables_are_strictly_serializable() {
    check_histories(&[Plain; 4], [ALONE; CLIENTS]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn chained_variables_are_strictly_serializable() {
    check_histories(&[Chained; 4], [ALONE; CLIENTS]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn served_transactors_are_strictly_serializable() {
    check_histories(&[Served; 4], [ALONE; CLIENTS]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn clusters_are_strictly_serializable() {
    check_histories(&[Plain, Plain, Plain, Served, Served], [EVERY; CLIENTS]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn method_calls_are_strictly_serializable_joined_or_not() {
    let styles = &[Block, Joined, Joined, Nested, Blocking, Bare];
    check_histories(&[Methods; 4], [styles; CLIENTS]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn method_calls_mix_with_asks_variables_and_clusters() {
    check_histories(&[Methods, Methods, Methods, Plain, Served], [EVERY; CLIENTS]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn stored_transactors_are_strictly_serializable() {
    let styles = &[Block, Block, Joined, Nested, Blocking, Bare];
    check_histories(&[Stored; 4], [styles; CLIENTS]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn stored_transactors_mix_with_all_else() {
    check_histories(&[Stored, Stored, Stored, Methods, Plain, Served], [EVERY; CLIENTS]).await;
    let styles = &[Block, Bare, SharingCluster];
    check_histories(&[Stored, Stored, Chained, Chained], [styles; CLIENTS]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn queries_are_strictly_serializable() {
    check_histories(&[Indexed; 4], [ALONE; CLIENTS]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn queries_mix_with_all_else() {
    check_histories(&[Indexed, Indexed, Indexed, Stored, Plain, Served], [EVERY; CLIENTS]).await;
}

/// Chains can tie two clusters into one, whose parts may interleave. So either the members are
/// recorded one by one, as here, or only one client makes clusters, as in the next test.
#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn members_of_chained_clusters_are_strictly_serializable() {
    let styles = &[Block, Bare, SharingCluster, SharingCluster];
    check_histories(&[Plain, Chained, Chained, Chained, Served], [styles; CLIENTS]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn outsiders_see_all_of_a_chained_cluster_or_none() {
    let styles = [&[WholeCluster], ALONE, ALONE, ALONE, ALONE];
    check_histories(&[Plain, Plain, Chained, Chained, Chained, Served], styles).await;
}

/// Two clients each read the other's key and then append to their own. A gate holds both
/// appends back until both reads are made.
async fn write_skew(disk: StoreBuilder, storage: Storage, in_blocks: bool) -> Report {
    let disk = disk.open("memory:").await.unwrap();
    let (store, journal) = (Store::new(&[storage; 2], &disk), Journal::default());
    let reads_made = tokio::sync::watch::Sender::new([false; 2]);
    let client = async |key: usize| {
        let accesses = [Access::read(1 - key), Access::Append { key, element: 1 }];
        let body = || async {
            let read = store.perform(&accesses[..1]).await?;
            reads_made.send_modify(|made| made[key] = true);
            reads_made.subscribe().wait_for(|made| *made == [true; 2]).await.unwrap();
            Ok([read, store.perform(&accesses[1..]).await?].concat())
        };
        match in_blocks {
            true => journal.record(key, &accesses, atomic(body)).await,
            false => journal.record(key, &accesses, body()).await,
        }
    };
    let both = async { tokio::join!(client(0), client(1)) };
    timeout(HANG, both).await.expect("the clients hang");
    audit(&store, &journal).await
}

#[tokio::test]
async fn write_skew_without_blocks_is_caught() {
    for storage in [Plain, Chained, Served, Methods, Stored, Indexed] {
        let report = write_skew(disk(), storage, false).await;
        assert_eq!(report.valid, Valid::False, "{storage:?}");
        assert_eq!(report.anomaly_types, ["G2-item"], "{storage:?}");
    }
}

#[tokio::test]
async fn the_same_interleaving_within_blocks_passes() {
    for storage in [Plain, Chained, Served, Methods, Stored, Indexed] {
        assert_eq!(write_skew(disk(), storage, true).await.valid, Valid::True, "{storage:?}");
    }
}

#[tokio::test]
async fn it_is_caught_within_blocks_too_if_ranges_are_not_validated() {
    struct Phantoms;

    impl Faults for Phantoms {
        fn write(&self) -> BoxFuture<'static, Fault> {
            Box::pin(async { Fault::None })
        }

        fn skipped(&self) -> Option<Check> {
            Some(Check::Ranges)
        }
    }

    let report = write_skew(disk().__faults(Arc::new(Phantoms)), Indexed, true).await;
    assert_eq!(report.anomaly_types, ["G2-item"]);
}
