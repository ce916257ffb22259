//! Behind PgBouncer.

use super::deployment::{Pooler, connect};
use crate::crashes::{CLIENTS, Reports, clients, take_step};
use crate::support::*;

/// What a session has that a new one would not. PgBouncer itself sets the settings that it tracks.
const TRACES: &str = "SELECT name FROM pg_settings WHERE source = 'session' AND name NOT IN \
    ('application_name', 'client_encoding', 'DateStyle', 'TimeZone', 'standard_conforming_strings') \
    UNION ALL SELECT name FROM pg_prepared_statements \
    UNION ALL SELECT locktype FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'advisory'";

#[apply(on_postgres)]
async fn every_feature_works_in_either_mode_and_leaves_nothing_on_a_session(place: &Place) {
    // With one connection, the other client is sure to get the session that the stores have used.
    for (mode, connections) in [("transaction", 1), ("session", 10)] {
        let Some(pooler) = Pooler::start(Server::shared().unwrap(), mode, connections) else {
            return;
        };
        let (url, copy) = (pooler.url(&place.database), Place::new(Kind::Postgres).unwrap());
        let stores = try_join_all((0..2).map(|_| clients().open(&url))).await.unwrap();
        let client = async |key: usize| {
            for _ in 0..5 {
                take_step(&stores[key % 2], key).await.unwrap();
            }
        };
        join_all((0..CLIENTS).map(client)).await;
        stores[0].outbox("large").push("x".repeat(1 << 20)).await.unwrap();
        stores[0].copy_to(&pooler.url(&copy.database)).await.unwrap();
        for database in [&place.database, &copy.database] {
            let traces =
                connect(&pooler.url(database)).await.query_typed(TRACES, &[]).await.unwrap();
            assert_eq!(Vec::from_iter(traces.iter().map(|row| row.get::<_, String>(0))), [""; 0]);
        }
        Reports::default().assert_kept(&stores[1]).await;
        try_join_all(stores.into_iter().map(Store::close)).await.unwrap();
        place.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public AUTHORIZATION app");
    }
}

#[apply(on_postgres)]
async fn a_table_that_stays_locked_harms_no_other_client_of_the_pool(place: &Place) {
    let Some(pooler) = Pooler::start(Server::shared().unwrap(), "session", 10) else { return };
    let (url, locker) = (pooler.url(&place.database), connect(&place.url).await);
    let [account] = accounts(&open_when_possible(bank().timeout(2 * SECOND), &url).await).await;
    locker.batch_execute("BEGIN; LOCK transactors_states").await.unwrap();
    // They take up whatever session the store lets go of.
    let bystander = async |_| loop {
        connect(&url).await.batch_execute("SELECT pg_sleep(0.1)").await.unwrap();
    };
    tokio::select! {
        refusal = account.deposit(1) => assert_eq!(refusal.unwrap_err().sql_state(), Some("55P03")),
        _ = join_all((0..4).map(bystander)) => unreachable!(),
    }
    locker.batch_execute("COMMIT").await.unwrap();
    assert_eq!(account.deposit(1).await.unwrap(), 1);
}
