//! Feeds, the application's SQL and workers.

use std::future::ready;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use fastrand::Rng;
use futures::future::try_join_all;
use futures::{FutureExt, StreamExt, TryStreamExt};
use rusqlite::Connection;
use tokio::sync::watch;
use transactors::{Store, StoreErrorKind, atomic, on_commit, wait_until};

use crate::load::{Account, Bench, Workload, pick_two};
use crate::postgres::rate_of;
use crate::server::Server;
use crate::{heading, is_row_wanted, row, row_of_pairs};

const SAMPLE: Duration = Duration::from_secs(1);
const CLIENTS: usize = 256;
const ACCOUNTS: u32 = 10_000;
const JOBS: u64 = 16_000;
const TABLE: &str = "CREATE TABLE transfers (payer bigint, amount bigint CHECK (amount > 0))";
const TAKE_JOB: &str = "BEGIN;
SELECT id, item FROM jobs ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED \\gset
DELETE FROM jobs WHERE id = :id;
COMMIT;";

pub fn compare() -> Result<()> {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let file = folder.path().join("effects.db");
    Connection::open(&file)?.execute_batch(TABLE)?;
    heading("Effects on SQLite", "Beside");
    transfers(&format!("sqlite:{}", file.display()))?;
    backlogs()?;

    let Some(server) = Server::start("", &[("job.sql", TAKE_JOB)]) else {
        return Ok(());
    };
    let database = server.database();
    server.sql(&database, &format!("SET ROLE app; {TABLE}"));
    heading("Effects on PostgreSQL", "Beside");
    transfers(&server.url(&database))?;
    jobs(&server)
}

#[derive(Clone, Copy)]
enum Effect {
    None,
    Append,
    Insert { rejected_percent: u8 },
}

async fn transfer(store: Store, mut random: Rng, effect: Effect) -> transactors::Result<()> {
    let ((payer, payee), luck) = (pick_two(&mut random, ACCOUNTS), random.u8(..100));
    let (from, to) = (store.get::<Account>(payer), store.get::<Account>(payee));
    let block = atomic(|| async {
        from.add(-1).await.and(to.add(1).await)?;
        match effect {
            Effect::None => Ok(()),
            Effect::Append => store.feed("transfers").append(payer).await,
            Effect::Insert { rejected_percent } => {
                let insert = store.sql("INSERT INTO transfers VALUES ($1, $2)").bind(payer);
                insert.bind(i64::from(luck >= rejected_percent)).execute().await
            }
        }
    });
    match block.await {
        Err(error) if error.store_kind() == Some(StoreErrorKind::Rejected) && luck == 0 => Ok(()),
        outcome => outcome,
    }
}

fn transfers(url: &str) -> Result<()> {
    let bench = Bench::open(url)?;
    bench.fill(ACCOUNTS)?;
    let rate = |effect| {
        bench.rate_of(CLIENTS, SAMPLE, move |store, random| transfer(store, random, effect))
    };
    for (name, effect) in [
        ("transfers that append; plain ones", Effect::Append),
        ("transfers with an `INSERT`; plain ones", Effect::Insert { rejected_percent: 0 }),
        ("the same with one in 100 rejected; plain ones", Effect::Insert { rejected_percent: 1 }),
    ] {
        row(name, || rate(effect), || rate(Effect::None))?;
    }
    row_of_pairs("a follower; its appenders", |at| keep_up(&bench, format!("f{at}"), follow))?;
    row_of_pairs("a consumer; its appenders", |at| keep_up(&bench, format!("c{at}"), consume))?;
    bench.finish(Workload::Transfer(ACCOUNTS))
}

/// The rates at which a new feed is read and appended to. `read` returns at the event `false`.
fn keep_up<F: Future<Output = transactors::Result<u64>> + Send + 'static>(
    bench: &Bench,
    name: String,
    read: impl FnOnce(Store, &'static str) -> F,
) -> Result<(f64, f64)> {
    let (name, began) = (&*name.leak(), Instant::now());
    let reader = bench.runtime.spawn(read(bench.store.clone(), name));
    let append = move |store: Store, _| async move { store.feed(name).append(true).await };
    let appended = bench.rate_of(CLIENTS, 2 * SAMPLE, append)?;
    bench.runtime.block_on(bench.store.feed(name).append(false))?;
    let events = bench.runtime.block_on(reader)??;
    Ok((events as f64 / began.elapsed().as_secs_f64(), appended))
}

async fn follow(store: Store, name: &str) -> transactors::Result<u64> {
    let mut ends = store.feed::<bool>(name).follow(0).try_filter(|(_, more)| ready(!more));
    Ok(ends.try_next().await?.map_or(0, |(number, _)| number))
}

/// Keeps its position as the balance of an account.
async fn consume(store: Store, name: &str) -> transactors::Result<u64> {
    let (feed, position) = (store.feed::<bool>(name), store.get::<Account>(name));
    loop {
        let step = atomic(|| async {
            let events = feed.read(position.balance().await?.cast_unsigned(), 4096).await?;
            wait_until(!events.is_empty()).await?;
            position.add(events.len() as i64).await.map(|_| events.last().copied())
        });
        if let Some((number, false)) = step.await? {
            return Ok(number);
        }
    }
}

/// Jobs a second, until [`JOBS`] have been answered.
fn work(Bench { runtime, store }: &Bench) -> Result<f64> {
    let (began, answered) = (Instant::now(), watch::Sender::new(0));
    let then = |_, _| {
        let answered = answered.clone();
        async move {
            on_commit(move || answered.send_modify(|count| *count += 1));
            Ok(())
        }
    };
    let worker = store.outbox::<u64>("jobs").worker().run_then(|_| ready(Ok(())), then);
    let mut count = answered.subscribe();
    runtime.block_on(async {
        tokio::select! {
            ended = worker => bail!("the worker has ended: {ended:?}"),
            // The count must be unlocked before the worker is dropped, which may run its last actions.
            () = count.wait_for(|count| *count >= JOBS).map(drop) => Ok(()),
        }
    })?;
    Ok(JOBS as f64 / began.elapsed().as_secs_f64())
}

fn jobs(server: &Server) -> Result<()> {
    let database = server.database();
    let url = server.url(&database);
    let bench = Bench::open(&url)?;
    let ours = || {
        let outbox = bench.store.outbox::<u64>("jobs");
        bench.runtime.block_on(try_join_all((0..JOBS).map(|item| outbox.push(item))))?;
        work(&bench)
    };
    let by_hand = || {
        let fill = format!(
            "SET ROLE app; DROP TABLE IF EXISTS jobs; CREATE TABLE jobs (id bigint PRIMARY KEY, item text); \
             INSERT INTO jobs SELECT id, id FROM generate_series(1, {JOBS} + 16) id; ANALYZE jobs"
        );
        server.sql(&database, &fill);
        let each = format!("-t{}", JOBS / 16);
        let flags = ["-Mprepared", "-j2", "-n", "-c16", &each, "--file=data/job.sql", &url];
        rate_of(&server.run("pgbench", &flags))
    };
    row("jobs through `run_then`; `SKIP LOCKED`, 16 clients", ours, by_hand)
}

fn backlogs() -> Result<()> {
    let names @ [jobs, events] =
        ["jobs of a backlog of a million; of 100,000", "events of a million; of 100,000"];
    if !names.into_iter().any(is_row_wanted) {
        return Ok(());
    }
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let open = |count: usize| {
        let file = folder.path().join(format!("{count}.db"));
        let url = format!("sqlite:{}", file.display());
        Bench::open(&url)?.finish(Workload::Transfer(0))?;
        let ids = format!(
            "WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids LIMIT {count})"
        );
        Connection::open(&file)?.execute_batch(&format!(
            "{ids} INSERT INTO transactors_outbox SELECT id, 'jobs', id, id, 0, id, id, NULL FROM ids;
             {ids} INSERT INTO transactors_events SELECT 'events', id, id FROM ids;
             UPDATE transactors_store SET last_id = {count}"
        ))?;
        Bench::open(&url).map(|bench| (bench, count))
    };
    let (large, small) = (open(1_000_000)?, open(100_000)?);
    row(jobs, || work(&large.0), || work(&small.0))?;
    let follow_all = |(Bench { runtime, store }, count): &(Bench, usize)| {
        let began = Instant::now();
        let last = store.feed::<u64>("events").follow(0).skip(count - 1).into_future();
        runtime.block_on(last).0.context("the feed has ended")??;
        Ok(*count as f64 / began.elapsed().as_secs_f64())
    };
    row(events, || follow_all(&large), || follow_all(&small))
}
