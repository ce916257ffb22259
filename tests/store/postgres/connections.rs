//! Connections that are lost.

use super::deployment::cancel_statements;
use super::proxy::{Cut, Proxy};
use crate::support::*;

#[apply(on_postgres)]
async fn a_caller_whose_connection_is_cut_at_the_commit_gets_the_true_outcome(place: &Place) {
    cut_at_each_point(place).await;
}

#[apply(on_postgres)]
async fn and_so_it_does_where_each_batch_needs_a_begin(place: &Place) {
    let database = &place.database;
    place.sql(&format!(
        "ALTER DATABASE {database} SET default_transaction_isolation = serializable"
    ));
    cut_at_each_point(place).await;
}

async fn cut_at_each_point(place: &Place) {
    let proxy = Proxy::start(place).await;
    let store = bank().timeout(4 * SECOND).open(&proxy.url).await.unwrap();
    let ([account], count) = (accounts(&store).await, TVar::new(0));
    let cuts = [Cut::Before, Cut::After, Cut::BeforeUnnoticed, Cut::AfterUnnoticed];
    for (cut, balance) in cuts.into_iter().zip(1..) {
        proxy.plan.lock().next = Some(cut);
        let block = atomic(|| async {
            count.update(|count| *count += 1).await;
            store.outbox("out").push(0).await?;
            account.deposit(1).await
        });
        assert_eq!((block.await.unwrap(), count.load()), (balance, balance), "{cut:?}");
        assert_eq!((proxy.plan.lock().next, place.count("outbox") as i64), (None, balance));
    }
    assert_eq!(balances(&place.open().await).await, [4]);
}

#[apply(on_postgres)]
async fn cuts_among_rivals_lose_and_repeat_nothing(place: &Place) {
    let proxy = Proxy::start(place).await;
    let ([cut_off], [rival]) = (
        accounts(&bank().open(&proxy.url).await.unwrap()).await,
        accounts(&place.open().await).await,
    );
    for cut in [Cut::Before, Cut::After].repeat(15) {
        proxy.plan.lock().next = Some(cut);
        tokio::try_join!(cut_off.deposit(1), rival.deposit(1)).unwrap();
    }
    assert_eq!(rival.balance().await.unwrap(), 60);
}

#[apply(on_postgres)]
async fn only_a_server_that_stays_away_leaves_a_doubt_which_a_repeat_settles(place: &Place) {
    let proxy = Proxy::start(place).await;
    let store = bank().timeout(SECOND).open(&proxy.url).await.unwrap();
    let [account] = accounts(&store).await;
    for (cut, balance) in [(Cut::Before, 1), (Cut::After, 2)] {
        let deposit = || store.once(balance, || account.deposit(1));
        *proxy.plan.lock() =
            super::proxy::Plan { next: Some(cut), stays_down: true, ..Default::default() };
        assert_fails!(deposit().await, Error::InDoubt(_));
        assert_fails!(account.balance().await, Error::Store(_));
        proxy.plan.lock().is_down = false;
        eventually(|| account.balance().map(|balance| balance.is_ok())).await;
        assert_eq!(deposit().await.unwrap(), balance);
    }
}

#[apply(on_postgres)]
async fn calls_ride_through_the_end_of_every_connection(place: &Place) {
    let store = place.open().await;
    for key in 0..3 {
        place.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND usename = 'app'");
        assert_eq!(store.get::<Account>(key).deposit(1).await.unwrap(), 1);
    }
    store.close().await.unwrap();
    let connections = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND usename = 'app'";
    eventually(|| async { place.sql(connections) == "0" }).await;
}

#[apply(on_postgres)]
async fn a_write_that_the_server_refuses_is_an_error_and_no_doubt(place: &Place) {
    let store = place.open().await;
    let [account] = accounts(&store).await;
    let block = || async { account.mail().note(1).await.and(account.deposit(1).await) };
    place.sql("ALTER TABLE transactors_mail ADD CONSTRAINT full_up CHECK (false)");
    assert_fails!(atomic(block).await, Error::Store(_), "full_up");
    assert_eq!(place.count("states"), 0);
    place.sql("ALTER TABLE transactors_mail DROP CONSTRAINT full_up");
    assert_eq!(atomic(block).await.unwrap(), 1);
}

#[apply(on_postgres)]
async fn so_is_one_that_it_refuses_only_as_it_commits(place: &Place) {
    let [account] = accounts(&place.open().await).await;
    place.sql(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''too late''; END'; \
         CREATE CONSTRAINT TRIGGER late AFTER INSERT ON transactors_states INITIALLY DEFERRED \
         FOR EACH ROW EXECUTE FUNCTION refuse()",
    );
    assert_fails!(account.deposit(1).await, Error::Store(_), "too late");
    assert_eq!((place.count("states"), account.balance().await.unwrap()), (0, 0));
}

#[apply(on_postgres)]
async fn a_commit_is_synced_although_the_database_says_otherwise(place: &Place) {
    place.open().await.close().await.unwrap();
    place.sql(&format!("ALTER DATABASE {} SET synchronous_commit = off", place.database));
    place.sql(&format!(
        "ALTER DATABASE {} SET default_transaction_isolation = serializable",
        place.database
    ));
    place.sql(
        "ALTER TABLE transactors_states ADD CHECK (current_setting('synchronous_commit') = 'on')",
    );
    place.open().await.get::<Account>(0).deposit(1).await.unwrap();
}

#[apply(on_postgres)]
async fn a_batch_may_have_more_values_than_a_statement_may_have_parameters(place: &Place) {
    let outbox = place.open().await.outbox::<u8>("out");
    let push = atomic(|| async {
        for _ in 0..12_000 {
            outbox.push(0).await?;
        }
        Ok(())
    });
    push.await.unwrap();
    assert_eq!(place.count("outbox"), 12_000);
}

#[apply(on_postgres)]
async fn a_copy_that_is_cut_off_at_its_commit_is_in_doubt(place: &Place) {
    let (store, proxy) = (bank().open("memory:").await.unwrap(), Proxy::start(place).await);
    place.open().await.close().await.unwrap();
    store.get::<Account>(0).deposit(1).await.unwrap();
    proxy.plan.lock().next = Some(Cut::After);
    assert_fails!(store.copy_to(&proxy.url).await, Error::InDoubt(_));
    assert_eq!(balances(&place.open().await).await, [1]);
}

#[apply(on_postgres)]
async fn a_host_that_drops_packets_leaves_time_for_the_next(place: &Place) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let silent = socket.listen(1).unwrap();
    let address = silent.local_addr().unwrap();
    // Once its backlog is full, the kernel ignores whoever else knocks.
    let knock = || std::net::TcpStream::connect_timeout(&address, 200 * MS).ok();
    let _backlog: Vec<_> = std::iter::from_fn(knock).collect();
    let url = place.url.replace('@', &format!("@{address},")) + "?target_session_attrs=primary";
    let store = bank().timeout(4 * SECOND).open(&url).await.unwrap();
    assert_eq!(store.get::<Account>(0).deposit(1).await.unwrap(), 1);
}

#[apply(on_postgres)]
async fn a_batch_that_has_no_begin_or_whose_begin_fails_is_validated_and_written_whole(
    place: &Place,
) {
    place.open().await.close().await.unwrap();
    for (isolation, key) in [("read committed", 0), ("serializable", 1)] {
        let database = &place.database;
        place.sql(&format!(
            "ALTER DATABASE {database} SET default_transaction_isolation = '{isolation}'"
        ));
        let (proxy, disk) = (Proxy::start(place).await, Disk::default());
        let (here, there) =
            (disk.under(bank()).open(&proxy.url).await.unwrap(), place.open().await);
        let (near, far) = (here.get::<Account>(key), there.get::<Account>(key));
        let block = || async { here.outbox("out").push(0).await.and(near.deposit(1).await) };
        for (rivals_deposit, balance) in [(10, 11), (0, 12)] {
            near.balance().await.unwrap();
            disk.hold();
            let deposit = begin(atomic(block)).await;
            disk.has_write_waiting().await;
            if rivals_deposit > 0 {
                far.deposit(rivals_deposit).await.unwrap();
            }
            proxy.plan.lock().spoils_begin = true;
            disk.release(Fault::None);
            assert_eq!(deposit.await.unwrap(), balance);
            let has_sent_begin = !proxy.plan.lock().spoils_begin;
            assert_eq!(has_sent_begin, isolation == "serializable");
        }
        assert_eq!((far.balance().await.unwrap(), place.count("outbox")), (12, 2 * key + 2));
    }
}

#[apply(on_postgres)]
async fn while_statements_are_cancelled_an_error_writes_nothing_and_a_success_all(place: &Place) {
    let stores = [place.open().await, place.open().await];
    let (_canceller, acknowledged) = (cancel_statements(&place.url).await, AtomicUsize::new(0));
    let client = async |store: &Store| {
        for _ in 0..rounds(40) {
            let block = atomic(|| async {
                store.get::<Account>(0).deposit(1).await?;
                store.outbox("out").push(0).await?;
                store.get::<Account>(1).deposit(1).await
            });
            match block.await {
                Ok(_) => _ = acknowledged.fetch_add(1, SeqCst),
                Err(error) => assert!(error.is_outage(), "{error}"),
            }
        }
    };
    join_all(stores.iter().chain(&stores).map(client)).await;
    drop(_canceller);
    let count = acknowledged.load(SeqCst);
    assert!(count > 0);
    assert_eq!((balances(&stores[0]).await, place.count("outbox")), ([count as i64; 2], count));
}

#[apply(on_postgres)]
async fn a_block_that_only_reads_times_out_when_it_is_told_to_although_the_server_is_away(
    place: &Place,
) {
    let proxy = Proxy::start(place).await;
    let store = bank().timeout(DAY).open(&proxy.url).await.unwrap();
    let ([account], commits) = (accounts(&store).await, Arc::new(AtomicUsize::new(0)));
    proxy.plan.lock().is_down = true;
    for key in ["0", "not cached"] {
        let read = Block::new().timeout(50 * MS).run(|| async {
            let commits = commits.clone();
            on_commit(move || _ = commits.fetch_add(1, SeqCst));
            store.get::<Account>(key).balance().await
        });
        assert_fails!(read.await, Error::Timeout);
    }
    proxy.plan.lock().is_down = false;
    assert_eq!((account.deposit(1).await.unwrap(), commits.load(SeqCst)), (1, 0));
}
