//! Standbys, failovers and restores.

use super::deployment::Pair;
use crate::outbox::deliver;
use crate::support::*;

const WAITING_FOR_STANDBY: &str = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'";

fn on_own_server(settings: &str, test: impl AsyncFnOnce(Server) + Send + 'static) {
    if let Some(server) = Server::start(settings, &[]) {
        run(async move || test(server).await);
    }
}

/// With a short timeout, which a busy server may exceed while it opens.
async fn open(url: &str) -> Store {
    open_when_possible(bank().timeout(2 * SECOND), url).await
}

#[test]
fn a_commit_that_the_standby_lacks_is_in_doubt_and_one_that_it_gets_in_time_is_not() {
    on_own_server("", async |server| {
        let database = server.database();
        let pair = Pair::synchronous(server);
        let [patient] =
            accounts(&bank().timeout(60 * SECOND).open(&pair.url(&database)).await.unwrap()).await;
        pair.standby.control("stop");
        let deposit = tokio::spawn(async move { patient.deposit(100).await });
        pair.primary.await_sql(&format!("SELECT count(*) {WAITING_FOR_STANDBY}"), "1");
        // The server then says that it has committed, with a warning.
        pair.primary
            .sql("postgres", &format!("SELECT pg_cancel_backend(pid) {WAITING_FOR_STANDBY}"));
        pair.standby.control("start");
        assert_eq!(deposit.await.unwrap().unwrap(), 100);

        let [account] = accounts(&open(&pair.url(&database)).await).await;
        pair.standby.control("stop");
        assert_fails!(account.deposit(50).await, Error::InDoubt(_));
        assert_eq!(account.balance().await.unwrap(), 100);
        assert!(account.deposit(50).await.unwrap_err().is_outage());
        assert_eq!(
            pair.primary.sql("postgres", &format!("SELECT count(*) {WAITING_FOR_STANDBY}")),
            "1"
        );

        pair.primary.control("stop");
        pair.standby.control("start");
        pair.standby.configure("synchronous_standby_names", "");
        pair.standby.control("promote");
        assert_eq!(account.deposit(1).await.unwrap(), 101);
    });
}

#[test]
fn a_commit_whose_backend_is_ended_while_it_waits_for_the_standby_is_written_once() {
    on_own_server("", async |server| {
        let database = server.database();
        let pair = Pair::synchronous(server);
        let [account] =
            accounts(&bank().timeout(60 * SECOND).open(&pair.url(&database)).await.unwrap()).await;
        pair.standby.control("stop");
        let deposit = begin(account.deposit(100)).await;
        pair.primary.await_sql(&format!("SELECT count(*) {WAITING_FOR_STANDBY}"), "1");
        // The statement has given its row by then, and the commit stands.
        pair.primary
            .sql("postgres", &format!("SELECT pg_terminate_backend(pid) {WAITING_FOR_STANDBY}"));
        pair.standby.control("start");
        assert_eq!((deposit.await.unwrap(), account.balance().await.unwrap()), (100, 100));
    });
}

#[test]
fn a_commit_that_is_visible_but_not_confirmed_yields_nothing_in_any_process() {
    on_own_server("", async |server| {
        let database = server.database();
        let pair = Pair::synchronous(server);
        let (here, there) = (open(&pair.url(&database)).await, open(&pair.url(&database)).await);
        let (mut deliveries, _delivery) = deliver(&there);
        // A first read has each confirm the log as it was when it opened.
        let ([near], [_]) = (accounts(&here).await, accounts(&there).await);
        pair.standby.control("stop");
        let block =
            atomic(|| async { here.outbox("out").push(1).await.and(near.deposit(50).await) });
        let block = begin(block).await;
        pair.primary.await_sql(&format!("SELECT count(*) {WAITING_FOR_STANDBY}"), "1");
        pair.primary
            .sql("postgres", &format!("SELECT pg_cancel_backend(pid) {WAITING_FOR_STANDBY}"));
        assert_fails!(block.await, Error::InDoubt(_));
        assert_eq!(pair.primary.sql(&database, "SELECT count(*) FROM transactors_states"), "1");

        let newcomer = open(&pair.url(&database)).await;
        let yields_nothing = async |store: &Store| {
            let (account, mut keys) = (store.get::<Account>(0), store.keys::<Account>(""));
            let (balance, key, refusal, copy) = tokio::join!(
                account.balance(),
                keys.try_next(),
                account.withdraw(60),
                store.copy_to("memory:")
            );
            for error in
                [balance.unwrap_err(), key.unwrap_err(), refusal.unwrap_err(), copy.unwrap_err()]
            {
                assert!(error.is_outage(), "{error}");
            }
        };
        join_all([&here, &there, &newcomer].map(yields_nothing)).await;
        assert!(deliveries.is_empty());
        assert_eq!(
            pair.primary.sql("postgres", &format!("SELECT count(*) {WAITING_FOR_STANDBY}")),
            "1"
        );

        pair.standby.control("start");
        assert_eq!(deliveries.recv().await.unwrap().1, 1);
        assert_eq!(balances(&newcomer).await, [50]);
    });
}

#[test]
fn after_a_switchover_nothing_is_read_from_the_old_server() {
    on_own_server("", async |server| {
        let database = server.database();
        let pair = Pair::asynchronous(server);
        let first = bank().open(&pair.url(&database)).await.unwrap();
        first.get::<Account>(0).deposit(100).await.unwrap();
        pair.primary.configure("default_transaction_read_only", "on");
        pair.await_replay();
        pair.standby.control("promote");
        let second = bank().open(&pair.url(&database)).await.unwrap();
        second.get::<Account>(0).deposit(50).await.unwrap();
        second.get::<Account>(1).deposit(7).await.unwrap();
        assert_eq!(first.keys::<Account>("").try_collect::<Vec<_>>().await.unwrap(), ["0", "1"]);
        assert_eq!(first.get::<Account>(0).deposit(1).await.unwrap(), 151);
    });
}

#[test]
fn half_of_a_transfer_that_a_failover_has_lost_is_not_written_back() {
    on_own_server("", async |server| {
        let databases = [server.database(), server.database()];
        let pair = Pair::asynchronous(server);
        let mut processes = Vec::new();
        for (database, is_control) in databases.iter().zip([false, true]) {
            let (disk, url) = (Disk::default(), pair.url(database));
            let here = disk.under(bank().timeout(DAY)).open(&url).await.unwrap();
            here.get::<Account>(0).deposit(100).await.unwrap();
            if is_control {
                disk.skip(Check::Reset);
            }
            processes.push((here, disk, url));
        }
        pair.await_replay();
        pair.standby.control("stop");
        let mut deposits = Vec::new();
        for (here, disk, url) in &processes {
            // Its writer is held, so only its load meets the transfer.
            disk.hold();
            let (unrelated, payee) = (here.get::<Account>(2), here.get::<Account>(1));
            deposits.push(tokio::spawn(async move { unrelated.deposit(0).await }));
            disk.has_write_waiting().await;
            let [from, to] = accounts(&bank().open(url).await.unwrap()).await;
            atomic(|| async { from.withdraw(30).await.and(to.deposit(30).await) }).await.unwrap();
            let (seen, mut has_seen) = tokio::sync::watch::channel(0);
            let block = move || {
                let (payee, seen) = (payee.clone(), seen.clone());
                async move { payee.deposit(0).await.inspect(|balance| _ = seen.send(*balance)) }
            };
            deposits.push(tokio::spawn(atomic(block)));
            has_seen.wait_for(|balance| *balance == 30).await.unwrap();
        }
        pair.primary.control("stop");
        pair.standby.control("start");
        pair.standby.control("promote");
        processes.iter().for_each(|(_, disk, _)| disk.release(Fault::None));
        try_join_all(deposits).await.unwrap().into_iter().for_each(|deposit| _ = deposit.unwrap());
        for ((.., url), expected) in processes.iter().zip([[100, 0], [100, 30]]) {
            assert_eq!(balances(&bank().open(url).await.unwrap()).await, expected);
        }
    });
}

#[test]
fn no_reload_makes_commits_unsynced() {
    on_own_server("wal_writer_delay = 10s", async |server| {
        let url = server.url(&server.database());
        let [account] = accounts(&bank().open(&url).await.unwrap()).await;
        account.deposit(0).await.unwrap();
        server.configure("synchronous_commit", "off");
        for _ in 0..10 {
            account.deposit(1).await.unwrap();
        }
        server.control("restart");
        assert_eq!(balances(&bank().open(&url).await.unwrap()).await, [10]);
    });
}

#[apply(on_postgres)]
async fn after_a_restore_a_running_process_and_a_new_one_go_on_from_the_dump(place: &Place) {
    let (server, first) = (Server::shared().unwrap(), place.open().await);
    let ([account], dump) = (accounts(&first).await, format!("{}.dump", place.database));
    account.deposit(5).await.unwrap();
    server.run("pg_dump", &["--format=custom", "--file", &dump, &place.url]);
    for number in 1..=3 {
        account.mail().note(number).await.unwrap();
        account.has_notes(number as usize).await.unwrap();
    }
    account.deposit(1000).await.unwrap();
    server.run("pg_restore", &["--clean", "--single-transaction", "--dbname", &place.url, &dump]);

    // This letter gets an id that a lost one has had.
    account.mail().note(9).await.unwrap();
    assert_eq!(account.has_notes(1).await.unwrap(), [9]);
    let second = place.open().await;
    let deposits = async |store: &Store| {
        for _ in 0..100 {
            store.get::<Account>(0).deposit(1).await.unwrap();
        }
    };
    tokio::join!(deposits(&first), deposits(&second));
    assert_eq!(balances(&first).await, [205]);
}

#[apply(on_postgres)]
async fn an_item_that_gets_the_id_of_a_lost_one_is_delivered(place: &Place) {
    let (store, (sent, mut delivered)) =
        (place.open().await, tokio::sync::mpsc::unbounded_channel());
    let (outbox, may_end) = (store.outbox::<i64>("out"), tokio::sync::Semaphore::new(0));
    let handler = |_, item| (sent.send(item), may_end.acquire().map(|permit| permit.map(drop))).1;
    let test = async {
        outbox.push(1).await.unwrap();
        assert_eq!(delivered.recv().await, Some(1));
        place.sql(
            "DELETE FROM transactors_outbox; UPDATE transactors_batches SET mark = 1, last_id = 0",
        );
        accounts::<1>(&store).await;
        may_end.add_permits(1);
        eventually(|| async { place.count("claims") == 0 }).await;
        outbox.push(2).await.unwrap();
        assert_eq!(delivered.recv().await, Some(2));
    };
    tokio::select! {
        () = test => {}
        ended = outbox.deliver(handler) => panic!("{ended:?}"),
    }
}
