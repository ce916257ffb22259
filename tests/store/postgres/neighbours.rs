//! Beside other users of the database, and other processes that share the work.

use super::deployment::connect;
use crate::outbox::deliver;
use crate::support::*;

/// How many index entries of `table` a store reads for `work`, while a snapshot keeps every deleted
/// row in place. Its plans are made while the server knows the tables to be empty.
async fn entries_read(table: &str, work: impl AsyncFnOnce(&Store)) -> usize {
    let place = Place::new(Kind::Postgres).unwrap();
    let (store, dump) = (place.open().await, connect(&place.url).await);
    place.sql("VACUUM ANALYZE");
    dump.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1").await.unwrap();
    work(&store).await;
    drop((store.close().await, dump));
    // A session reports its counts as it ends.
    let sessions = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND usename = 'app'";
    eventually(|| async { place.sql(sessions) == "0" }).await;
    let sql = format!(
        "SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relname = 'transactors_{table}'"
    );
    place.sql(&sql).parse().unwrap()
}

fn assert_linear(
    table: &'static str,
    count: i64,
    work: impl AsyncFn(&Store, i64) + Send + 'static,
) {
    if Server::shared().is_some() {
        run(async move || {
            let count = count * rounds(1) as i64;
            let few = entries_read(table, async |store| work(store, count).await).await;
            let many = entries_read(table, async |store| work(store, 10 * count).await).await;
            assert!(few > 0 && many <= 15 * few, "{few} and {many} entries");
        });
    }
}

#[test]
fn under_an_open_snapshot_ten_times_the_items_take_ten_times_the_reading() {
    assert_linear("outbox", 400, async |store, count| {
        let outbox = store.outbox("out");
        try_join_all((1..=count).map(|item| outbox.push(item))).await.unwrap();
        let (mut deliveries, _delivery) = deliver(store);
        for _ in 0..count {
            deliveries.recv().await.unwrap();
        }
    });
}

#[test]
fn so_do_ten_times_the_letters_to_one_recipient() {
    assert_linear("mail", 25, async |store, count| {
        let [account] = accounts(store).await;
        for number in 1..=count {
            account.mail().count_on(number).await.unwrap();
            account.reaches(number).await.unwrap();
        }
    });
}

#[test]
fn and_ten_times_the_timers() {
    assert_linear("timers", 25, async |store, count| {
        for key in 0..count {
            let account = store.get::<Account>(key);
            account.timer("t").after(Duration::ZERO).deposit(1).await.unwrap();
            account.reaches(1).await.unwrap();
        }
    });
}

#[test]
fn and_ten_times_the_timers_of_one_transactor_among_others_that_are_removed() {
    assert_linear("timers", 15, async |store, count| {
        let [account] = accounts(store).await;
        for name in 1..=count {
            let other = store.get::<Account>(name);
            account.timer(name).after(DAY).deposit(1).await.unwrap();
            other.timer("t").after(DAY).deposit(1).await.unwrap();
            store.remove::<Account>(name).await.unwrap();
        }
    });
}

#[apply(on_postgres)]
async fn a_process_whose_handlers_hang_leaves_all_other_items_to_the_rest(place: &Place) {
    let (full, free) = (place.open().await, place.open().await);
    let outbox = full.outbox("out");
    atomic(|| try_join_all((0..200).map(|_| outbox.push(0)))).await.unwrap();
    let (mut hung, _delivery) = deliver(&full);
    for _ in 0..64 {
        hung.recv().await.unwrap();
    }
    let (sent, mut delivered) = tokio::sync::mpsc::channel(1);
    let outbox = free.outbox::<i64>("out");
    let _delivery = tokio::spawn(async move { outbox.deliver(|id, _| sent.send(id)).await });
    for _ in 64..200 {
        delivered.recv().await.unwrap();
    }
    // The rest follow once the first has gone.
    full.close().await.unwrap();
    for _ in 0..64 {
        delivered.recv().await.unwrap();
    }
}

#[apply(on_postgres)]
async fn loads_that_wait_for_a_locked_table_leave_no_backend_behind(place: &Place) {
    let store = open_when_possible(bank().timeout(SECOND), &place.url).await;
    let locker = connect(&place.url).await;
    locker.batch_execute("BEGIN; LOCK transactors_states").await.unwrap();
    assert!(store.get::<Account>(0).balance().await.unwrap_err().is_outage());
    let waiting = "SELECT count(*) FROM pg_stat_activity \
        WHERE datname = current_database() AND wait_event_type = 'Lock'";
    eventually(|| async { place.sql(waiting) == "0" }).await;
}
