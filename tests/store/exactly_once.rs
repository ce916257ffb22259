//! Processes are killed while they run workers, SQL, mail from SQL, a feed and its consumer.

use std::future::ready;

use transactors::outbox::{Failure, Job};

use crate::feeds::Consumer;
use crate::sql::make_tables;
use crate::support::child::{arguments, report, signal};
use crate::support::*;

const CLIENTS: usize = 4;

fn builder() -> StoreBuilder {
    bank().with::<Consumer>().timeout(2 * SECOND)
}

/// Numbers an order, and has a job, a row, a letter through SQL and an event follow from it.
async fn order(store: &Store) -> Result<i64> {
    let number = store.get::<Account>("orders").deposit(1).await?;
    store.outbox("jobs").push(number).await?;
    store.sql("INSERT INTO effects VALUES ('ordered', $1)").bind(number).execute().await?;
    let mail = store.sql(
        "INSERT INTO transactors_inbox (type, key, method, arguments) \
         VALUES ('account', 'mailed', 'deposit', $1)",
    );
    mail.bind(format!(r#"{{"amount": {number}}}"#)).execute().await?;
    store.feed("feed").append(number).await.map(|()| number)
}

/// Runs the worker and the consumer until the store closes.
async fn serve(store: &Store) {
    let handler = |job: Job<i64>| {
        ready(if job.item % 7 == 0 && job.attempt == 1 {
            Err("flaky".into())
        } else {
            Ok(job.item)
        })
    };
    let then = async |_, answer: Result<i64, Failure>| {
        let number = answer?;
        store.sql("INSERT INTO effects VALUES ('answered', $1)").bind(number).execute().await?;
        store.get::<Account>("answered").deposit(number).await.map(drop)
    };
    let worker = store.outbox("jobs").worker().attempts(1000).backoff(MS, 10 * MS);
    let consumer = store.get::<Consumer>("feed");
    let consume = async { while !matches!(consumer.advance().await, Err(Error::Closed)) {} };
    tokio::join!(worker.run_then(handler, &then), consume).0.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "another test runs it as a child process"]
async fn take_orders() {
    let Some([url]) = arguments() else { return };
    let store = open_when_possible(builder(), &url).await;
    let client = async |_| loop {
        match atomic(|| order(&store)).await {
            Ok(number) => report(number),
            Err(error) if error.is_outage() => sleep(10 * MS).await,
            Err(Error::InDoubt(_)) => {}
            Err(error) => report(error),
        }
    };
    tokio::join!(join_all((0..CLIENTS).map(client)), serve(&store));
}

#[apply(on_lasting_stores)]
async fn whenever_processes_are_killed_each_effect_happens_once(place: &Place) {
    // It has no key, so that a statement which ran twice would show.
    make_tables(place, "CREATE TABLE effects (kind text, number bigint);");
    let (mut random, mut acknowledged) = (fastrand::Rng::with_seed(7), Vec::new());
    let mut acknowledge = |line: String| acknowledged.push(line.parse::<i64>().expect(&line));
    let start = || Child::start("exactly_once::take_orders", &[&place.url]);
    let processes = if place.kind == Kind::Postgres { 3 } else { 1 };
    let mut children = Vec::from_iter((0..processes).map(|_| start()));
    for left in (0..quick_or_long(8, 150)).rev() {
        let mut child = children.remove(0);
        for _ in 0..random.u32(1..60) {
            acknowledge(child.next().await.unwrap());
        }
        sleep(Duration::from_micros(random.u64(..300_000))).await;
        signal(child.id(), "KILL");
        while let Some(line) = child.next().await {
            acknowledge(line);
        }
        children.extend((left >= processes).then(start));
    }

    let store = open_when_possible(builder(), &place.url).await;
    let orders = store.get::<Account>("orders").balance().await.unwrap();
    acknowledged.sort_unstable();
    assert!(acknowledged.is_sorted_by(|a, b| a < b) && acknowledged.last() <= Some(&orders));
    let sum = orders * (orders + 1) / 2;
    let settle = async {
        eventually(|| async { ["inbox", "mail", "outbox"].map(|of| place.count(of)) == [0; 3] })
            .await;
        for key in ["mailed", "answered"] {
            assert_eq!(store.get::<Account>(key).balance().await.unwrap(), sum, "{key}");
        }
        assert_eq!(store.get::<Consumer>("feed").sum_through(orders as u64).await.unwrap(), sum);
    };
    tokio::select! {
        () = serve(&store) => panic!("the store has closed"),
        () = settle => assert!(dead_letters(&store).await.is_empty()),
    }
    let events = store.feed::<i64>("feed").read(0, usize::MAX).await.unwrap();
    assert!(events.into_iter().eq((1..).zip(1..=orders)));
    for kind in ["ordered", "answered"] {
        let totals = "count(*) || ' ' || count(DISTINCT number) || ' ' || sum(number)";
        let totals = place.sql(&format!("SELECT {totals} FROM effects WHERE kind = '{kind}'"));
        assert_eq!(totals, format!("{orders} {orders} {sum}"), "{kind}");
    }
}
