//! `copy_to`, from every kind of store to every kind that lasts.

use std::time::UNIX_EPOCH;

use crate::outbox::deliver;
use crate::support::child::{arguments, report};
use crate::support::*;

/// Leaves something in every table.
async fn fill(store: &Store) {
    let [payer, payee] = accounts(store).await;
    payer.mail().withdraw(500).await.unwrap();
    has_dead_letters(store, 1).await;
    store.get::<Account>("zoë\0").note(7).await.unwrap();
    store.once("request", || payer.deposit(5)).await.unwrap();
    payer.mail().pay(payee.clone(), 10).await.unwrap();
    payer.timer("overdue").at(UNIX_EPOCH).pay(payee.clone(), 20).await.unwrap();
    payee.timer("repeating").every(365_000 * DAY).deposit(1).await.unwrap();
    store.outbox("out").push(9).await.unwrap();
}

pub async fn assert_filled(store: &Store) {
    let [payer, payee] = accounts(store).await;
    assert_eq!(store.get::<Account>("zoë\0").notes().await.unwrap(), [7]);
    assert_eq!(store.once("request", || payer.deposit(1000)).await.unwrap(), 5);
    assert_eq!(payer.deposit(525).await.unwrap(), 530);
    assert_eq!(payee.reaches(30).await.unwrap(), 30);
    assert!(payee.timer("repeating").cancel().await.unwrap());
    assert_eq!(deliver(store).0.recv().await.unwrap().1, 9);

    let [dead] = &dead_letters(store).await[..] else { panic!() };
    assert_eq!((dead.recipient(), dead.error()), (("account", "0"), "lack of funds"));
    assert!(store.resend(dead.id()).await.unwrap());
    payer.mail().crash().await.unwrap();
    eventually(|| async { dead_letters(store).await.len() == 1 }).await;
    assert!(dead_letters(store).await[0].id() > dead.id());
    assert_eq!(balances(store).await, [0, 30]);
}

fn targets() -> impl Iterator<Item = Place> {
    [Kind::Sqlite, Kind::Postgres].into_iter().filter_map(Place::new)
}

#[apply(on_every_store)]
async fn a_copy_has_everything_and_only_an_empty_store_takes_one(place: &Place) {
    let store = place.open().await;
    fill(&store).await;
    store.copy_to("memory:").await.unwrap();
    for target in targets() {
        store.copy_to(&target.url).await.unwrap();
        assert_fails!(store.copy_to(&target.url).await, Error::Store(_), "not empty");
        assert_filled(&target.open().await).await;
    }
    if place.kind != Kind::Memory {
        assert_fails!(store.copy_to(&place.url).await, Error::Store(_));
    }
    assert_filled(&store).await;
}

#[apply(on_every_store)]
async fn a_copy_keeps_feeds_cron_timers_and_failed_jobs(place: &Place) {
    let store = place.open().await;
    let (feed, outbox) = (store.feed::<i64>("feed"), store.outbox::<i64>("out"));
    try_join_all((1..=3).map(|event| feed.append(event))).await.unwrap();
    feed.trim(2).await.unwrap();
    let timer = store.get::<Account>(0).timer("t");
    timer.cron("0 0 29 2 *", "Asia/Tokyo").deposit(1).await.unwrap();
    outbox.push(7).await.unwrap();
    tokio::spawn(outbox.worker().attempts(1).run(|_| async { Err("no".into()) }));
    has_dead_letters(&store, 1).await;
    for target in targets() {
        store.copy_to(&target.url).await.unwrap();
        let copy = target.open().await;
        let feed = copy.feed::<i64>("feed");
        feed.append(4).await.unwrap();
        assert!(feed.read(1, 10).await.is_err());
        assert_eq!(feed.read(2, 10).await.unwrap(), [(3, 3), (4, 4)]);
        assert_eq!(target.sql("SELECT zone FROM transactors_timers"), "Asia/Tokyo");
        assert_eq!(dead_letters(&copy).await[0].outbox(), Some("out"));
    }
}

#[apply(on_every_store)]
async fn a_copy_of_a_busy_store_is_of_one_instant(place: &Place) {
    const ACCOUNTS: usize = 6000;
    let store = place.open().await;
    let account = |key| store.get::<Account>(key);
    try_join_all((0..ACCOUNTS).map(|key| async move { account(key).deposit(1).await }))
        .await
        .unwrap();
    let transfer = |step: usize| {
        let (from, to) = (account(step * 7 % ACCOUNTS), account(ACCOUNTS - 1 - step % ACCOUNTS));
        async move {
            atomic(|| async { from.deposit(-3).await.and(to.deposit(3).await.map(drop)) }).await
        }
    };
    for target in targets() {
        let load = futures::stream::iter(0..).map(transfer).buffer_unordered(8).try_collect::<()>();
        tokio::select! {
            copied = store.copy_to(&target.url) => copied.unwrap(),
            failed = load => panic!("{failed:?}"),
        }
        let json = if target.kind == Kind::Sqlite { "state" } else { "state::json" };
        let sum =
            format!("SELECT sum(CAST({json} ->> 'balance' AS bigint)) FROM transactors_states");
        assert_eq!(target.sql(&sum), ACCOUNTS.to_string());
    }
}

#[tokio::test]
async fn a_store_that_closes_meanwhile_gives_no_empty_copy() {
    let (store, target) =
        (bank().open("memory:").await.unwrap(), Place::new(Kind::Sqlite).unwrap());
    fill(&store).await;
    let copying = begin(store.copy_to(&target.url)).await;
    store.clone().close().await.unwrap();
    assert_fails!(copying.await, Error::Closed);
}

#[apply(on_postgres)]
async fn a_copy_outlasts_the_timeouts_that_the_server_has_for_its_sessions(place: &Place) {
    let (target, store) = (Place::new(Kind::Postgres).unwrap(), place.open().await);
    // More than the sockets between the two servers hold, so that the source waits for the target.
    try_join_all(
        (0..16).map(|_| async { store.outbox("padding").push("x".repeat(1 << 20)).await }),
    )
    .await
    .unwrap();
    fill(&store).await;
    target.open().await.close().await.unwrap();
    target.sql(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS \
         'BEGIN PERFORM pg_sleep(0.7); RETURN NULL; END'; \
         CREATE TRIGGER slow AFTER INSERT ON transactors_states EXECUTE FUNCTION slow()",
    );
    for place in [place, &target] {
        let timeouts = "SELECT name FROM pg_settings WHERE name LIKE '%transaction%timeout'";
        for name in place.sql(timeouts).lines().chain(["statement_timeout"]) {
            place.sql(&format!("ALTER DATABASE {} SET {name} = 500", place.database));
        }
    }
    store.copy_to(&target.url).await.unwrap();
    target.sql(&format!(
        "DROP TRIGGER slow ON transactors_states; ALTER DATABASE {} RESET ALL",
        target.database
    ));
    assert_filled(&target.open().await).await;
    assert_eq!(
        target.sql("SELECT count(*) FROM transactors_outbox WHERE outbox = 'padding'"),
        "16"
    );
}

#[tokio::test]
#[ignore = "another test runs it as a child process"]
async fn copy_to_a_small_disk() {
    let Some([folder, outside]) = arguments() else { return };
    let store = bank().open("memory:").await.unwrap();
    try_join_all((0..30).map(|_| async { store.outbox("out").push("x".repeat(100_000)).await }))
        .await
        .unwrap();
    let outcome = store.copy_to(&format!("sqlite:{folder}/copy.db")).await;
    std::fs::copy(format!("{folder}/copy.db"), outside).unwrap();
    report(outcome.map_or_else(|error| format!("{:?}", error.store_kind()), |()| "copied".into()));
}

#[apply(on_sqlite)]
async fn a_copy_to_a_disk_with_little_room_is_whole_or_an_error(place: &Place) {
    let (disk, file) = (tempfile::tempdir().unwrap(), place.folder.path().join("store.db"));
    let arguments = [disk.path(), &file].map(|path| path.to_str().unwrap());
    for (room, outcome, items) in [("4m", "copied", 30), ("2m", "Some(Unavailable)", 0)] {
        let Some(mut child) =
            Child::start_with_small_disk("copies::copy_to_a_small_disk", &arguments, room)
        else {
            return;
        };
        assert_eq!(child.next().await.unwrap(), outcome);
        assert_eq!(place.sql("SELECT * FROM pragma_integrity_check"), "ok");
        assert_eq!(place.count("outbox"), items);
    }
}
