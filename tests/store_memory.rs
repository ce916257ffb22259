//! A store's memory grows neither with how much it holds, nor with how large that is.
//! `STORE_ROUNDS=10` makes that a million rows, or 256 states of 16 MB.
//!
//! The allocator's counts are for the whole process, so one test runs the cases in turn.

#[expect(dead_code, reason = "the store's other tests use more of it")]
#[path = "store/support/server.rs"]
mod server;

use std::alloc::System;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures::StreamExt;
use futures::future::{BoxFuture, try_join_all};
use serde::{Deserialize, Serialize};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use tokio::runtime::Handle;
use transactors::__private::{Fault, Faults};
use transactors::{Error, Store, transactor};

use crate::server::Server;

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// The most that the small store can give.
const FEW: usize = 1000;

static RUN: AtomicUsize = AtomicUsize::new(0);
static HANDLED: AtomicUsize = AtomicUsize::new(0);

/// Lets handlers run as far ahead of each write as they may. How far they would get otherwise, and
/// so the peak, depends on the disk.
struct SlowDisk;

impl Faults for SlowDisk {
    fn write(&self) -> BoxFuture<'static, Fault> {
        let mut last = usize::MAX;
        while std::mem::replace(&mut last, RUN.load(SeqCst)) != last {
            std::thread::sleep(Duration::from_millis(10));
        }
        Box::pin(std::future::ready(Fault::None))
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Counter(u64);

#[transactor(stored = "counter")]
impl Counter {
    pub fn clear(&mut self) {
        self.0 = 0;
    }

    #[mail]
    pub fn bump(&mut self) {
        self.0 += 1;
        RUN.fetch_add(1, SeqCst);
        transactors::on_commit(|| _ = HANDLED.fetch_add(1, SeqCst));
    }
}

/// Starts to count bytes and `HANDLED` anew, once the tasks of stores that have closed can change neither.
async fn start_counting() -> Region<'static, System> {
    while Handle::current().metrics().num_alive_tasks() > 0 {
        tokio::task::yield_now().await;
    }
    HANDLED.store(0, SeqCst);
    Region::new(ALLOCATOR)
}

/// The most bytes in use, from opening a store with `count` such rows until some are dealt with.
async fn peak(table: &str, columns: &str, count: usize) -> usize {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("store.db");
    let url = format!("sqlite:{}", file.display());
    let mut builder = Store::builder().with::<Counter>().cache(100);
    if ["mail", "timers"].contains(&table) {
        builder = builder.__faults(Arc::new(SlowDisk));
    }
    let open = || builder.clone().open(&url);
    open().await.unwrap().close().await.unwrap();
    let fill = format!(
        "WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids LIMIT {count})
         INSERT INTO transactors_{table} SELECT {columns} FROM ids"
    );
    rusqlite::Connection::open(&file).unwrap().execute_batch(&fill).unwrap();

    let (region, mut peak) = (start_counting().await, 0);
    let store = open().await.unwrap();
    let outbox = store.outbox::<u8>("out");
    let delivery =
        outbox.deliver(|_, _| async { Ok::<_, Error>(_ = HANDLED.fetch_add(1, SeqCst)) });
    let handle = |_| async { Ok(_ = HANDLED.fetch_add(1, SeqCst)) };
    let worker = store.outbox::<u8>("jobs").worker().run(handle);
    let mut events = store.feed::<u8>("feed").follow(0);
    let watch = async {
        // The large store goes on for longer, so that anything that piles up shows.
        while HANDLED.load(SeqCst) < count.min(5 * FEW) {
            match table {
                "states" => store.get::<Counter>(HANDLED.load(SeqCst)).bump().await.unwrap(),
                "events" => HANDLED.store(events.next().await.unwrap().unwrap().0 as usize, SeqCst),
                _ => tokio::task::yield_now().await,
            }
            let change = region.change();
            peak = peak.max(change.bytes_allocated.saturating_sub(change.bytes_deallocated));
        }
    };
    tokio::select! {
        () = watch => {}
        ended = delivery => panic!("{ended:?}"),
        ended = worker => panic!("{ended:?}"),
    }
    store.close().await.unwrap();
    peak
}

fn rounds() -> usize {
    std::env::var("STORE_ROUNDS").map_or(1, |factor| factor.parse().unwrap())
}

#[tokio::test]
async fn a_stores_memory_is_bounded() {
    a_large_store_takes_no_more_memory_than_a_small_one().await;
    a_cached_state_takes_little_more_than_its_size().await;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("store.db");
    let run_sql =
        |sql: &str| rusqlite::Connection::open(&file).unwrap().execute_batch(sql).unwrap();
    let url = format!("sqlite:{}", file.display());
    large_states_take_turns(&url, "printf('%.*c', SIZE, 'x')", run_sql).await;
    if let Some(server) = Server::start("", &[]) {
        let database = server.database();
        let run_sql = |sql: &str| drop(server.sql(&database, sql));
        large_states_take_turns(&server.url(&database), "repeat('x', SIZE)", run_sql).await;
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Grid([[u64; 32]; 8]);

#[transactor(stored = "grid")]
impl Grid {
    pub fn mark(&mut self) {
        self.0[0][0] = 1;
    }
}

async fn a_cached_state_takes_little_more_than_its_size() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite:{}", folder.path().join("store.db").display());
    let region = start_counting().await;
    let store = Store::builder().with::<Grid>().open(&url).await.unwrap();
    for key in 0..FEW {
        store.get::<Grid>(key).mark().await.unwrap();
    }
    let change = region.change();
    let each = change.bytes_allocated.saturating_sub(change.bytes_deallocated) / FEW;
    println!("a cached state of {} bytes: {each} bytes", size_of::<Grid>());
    assert!((size_of::<Grid>()..size_of::<Grid>() + 1024).contains(&each), "{each} bytes");
    store.close().await.unwrap();
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Document(String);

#[transactor(stored = "document")]
impl Document {
    #[mail]
    pub fn count(&self) {
        transactors::on_commit(|| _ = HANDLED.fetch_add(1, SeqCst));
    }

    pub fn touch(&mut self) {
        self.count();
    }
}

/// All are called at once, or have a letter waiting, while small calls go on. `padding` is SQL.
async fn large_states_take_turns(url: &str, padding: &str, run_sql: impl Fn(&str)) {
    let (count, bytes) = if rounds() > 1 { (256, 16_000_000) } else { (160, 1_000_000) };
    // Two of the largest are read at once, and each has a few copies on its way to the disk.
    let bound = (80 << 20) + 20 * bytes;
    let builder = Store::builder().with::<Document>().with::<Counter>().cache_bytes(bytes);
    builder.clone().open(url).await.unwrap().close().await.unwrap();
    let ids = format!(
        "WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < {count})"
    );
    let state = format!(r#"'"' || {} || '"'"#, padding.replace("SIZE", &bytes.to_string()));
    run_sql(&format!(
        "{ids} INSERT INTO transactors_states SELECT 'document', id, 1, {state} FROM ids"
    ));
    for by_mail in [false, true] {
        if by_mail {
            run_sql(&format!(
                "{ids} INSERT INTO transactors_mail (type, key, id, method, arguments) SELECT 'document', id, id, 'count', '{{}}' FROM ids"
            ));
        }
        let (region, mut peak, mut small_calls) = (start_counting().await, 0, 0);
        let store = builder.clone().open(url).await.unwrap();
        let documents = (1..=count).filter(|_| !by_mail).map(|key| store.get::<Document>(key));
        let calls = try_join_all(
            documents.map(|own| tokio::spawn(async move { own.touch().await.unwrap() })),
        );
        let watch = async {
            while HANDLED.load(SeqCst) < count {
                store.get::<Counter>(small_calls).clear().await.unwrap();
                let change = region.change();
                peak = peak.max(change.bytes_allocated.saturating_sub(change.bytes_deallocated));
                small_calls += 1;
            }
        };
        tokio::join!(calls, watch).0.unwrap();
        store.close().await.unwrap();
        println!(
            "{count} states of {bytes} bytes, by mail {by_mail}: {peak} bytes, {small_calls} small calls"
        );
        assert!(peak < bound && small_calls >= 3, "{peak} bytes, {small_calls} small calls");
    }
}

async fn a_large_store_takes_no_more_memory_than_a_small_one() {
    let many = 100_000 * rounds();
    for (table, columns) in [
        ("states", "'counter', id, 1, '0'"),
        ("mail", "'counter', 'one', id, 'bump', '{}', 0"),
        ("mail", "'counter', id, id, 'bump', '{}', 0"),
        ("mail", "'counter', id % 500, id, 'bump', '{}', 0"),
        ("timers", "'counter', 'one', id, id, id, NULL, 'bump', '{}', NULL, NULL"),
        ("timers", "'counter', id, 'one', id, id, NULL, 'bump', '{}', NULL, NULL"),
        ("outbox", "id, 'out', id, '0', 0, id, id, NULL"),
        ("outbox", "id, 'jobs', id, '0', 0, id, id, NULL"),
        ("events", "'feed', id, '0'"),
    ] {
        let both = async { (peak(table, columns, FEW).await, peak(table, columns, many).await) };
        let (small, large) = tokio::time::timeout(Duration::from_secs(300), both).await.unwrap();
        println!("{table} ({columns}): {small} and {large} bytes");
        assert!(large <= 2 * small, "{table} ({columns}): {small} and {large} bytes");
    }
}
