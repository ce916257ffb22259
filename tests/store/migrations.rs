//! A store of format 1 is migrated whole or not at all.

use crate::copies::assert_filled;
use crate::postgres::proxy::Proxy;
use crate::support::child::{arguments, report};
use crate::support::*;

fn format(place: &Place) -> String {
    place.sql("SELECT format FROM transactors_store")
}

#[tokio::test]
#[ignore = "another test runs it as a child process"]
async fn open_with_little_room() {
    let Some([url, bytes]) = arguments() else { return };
    rlimit::Resource::FSIZE.set(bytes.parse().unwrap(), bytes.parse().unwrap()).unwrap();
    Store::builder().open(&url).await.unwrap();
    report("opened");
}

#[apply(on_sqlite)]
async fn a_migration_that_is_killed_at_any_page_leaves_the_store_whole(place: &Place) {
    place.load_kept_store(1);
    // Each try gets one page further into the write-ahead log.
    for (kills, bytes) in (32 << 10..).step_by(4096).enumerate() {
        let mut child = Child::start_mortal(
            "migrations::open_with_little_room",
            &[&place.url, &bytes.to_string()],
        );
        if child.next().await.is_some() {
            assert!(kills > 5, "{kills} kills");
            break;
        }
        assert_eq!(place.sql("SELECT * FROM pragma_integrity_check"), "ok");
        assert_eq!((place.count("states"), place.count("timers")), (2, 2));
    }
    assert_filled(&place.open().await).await;
}

#[apply(on_postgres)]
async fn a_migration_that_is_cut_off_at_any_request_leaves_the_store_whole(place: &Place) {
    place.load_kept_store(1);
    let (proxy, mut cuts) = (Proxy::start(place).await, 0);
    while format(place) == "1" {
        proxy.plan.lock().requests_left = Some(cuts);
        drop(Store::builder().open(&proxy.url).await);
        let has_new_table =
            place.sql("SELECT to_regclass('transactors_suspects') IS NOT NULL") == "t";
        assert_eq!(has_new_table, format(place) == "2");
        cuts += 1;
    }
    assert!(cuts > 10, "{cuts} cuts");
    assert_filled(&place.open().await).await;
}

#[apply(on_postgres)]
async fn many_may_migrate_at_once_and_no_statement_of_format_1_works_afterwards(place: &Place) {
    place.load_kept_store(1);
    let old = crate::postgres::deployment::connect(&place.url).await;
    let mut statements = Vec::new();
    for sql in [
        "INSERT INTO transactors_batches (number, mark, last_id, notices) VALUES (9, 9, 9, '[]')",
        "SELECT number, mark, last_id, notices FROM transactors_batches",
        "SELECT id FROM transactors_claims WHERE process = 0",
    ] {
        statements.push(old.prepare(sql).await.unwrap());
    }
    try_join_all((0..6).map(|_| Store::builder().open(&place.url))).await.unwrap();
    for statement in statements {
        // Format 1 would take 23502 for a lost race, and try again for ever.
        assert_eq!(old.execute(&statement, &[]).await.unwrap_err().code().unwrap().code(), "42703");
    }
    assert_filled(&place.open().await).await;
}

#[apply(on_sqlite)]
async fn what_an_operator_has_built_on_the_tables_survives(place: &Place) {
    place.load_kept_store(1);
    place.sql(
        "CREATE VIEW accounts AS SELECT key FROM transactors_states; \
         CREATE INDEX by_version ON transactors_states (version); \
         CREATE TABLE notes (type, key, FOREIGN KEY (type, key) REFERENCES transactors_states ON DELETE CASCADE); \
         CREATE TRIGGER noted AFTER INSERT ON transactors_states \
         BEGIN INSERT INTO notes VALUES (NEW.type, NEW.key); END; \
         INSERT INTO notes VALUES ('account', '0')",
    );
    place.open().await.get::<Account>("new").deposit(1).await.unwrap();
    let count = |source: &str| place.sql(&format!("SELECT count(*) FROM {source}"));
    assert_eq!(
        [count("accounts"), count("notes"), count("sqlite_schema WHERE name = 'by_version'")],
        ["3", "2", "1"]
    );
}
