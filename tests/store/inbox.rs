//! Mail that other programs insert with SQL.

use crate::support::*;

const INSERT: &str = "INSERT INTO transactors_inbox (type, key, method, arguments)";

fn note(number: i64) -> String {
    format!("{INSERT} VALUES ('account', '0', 'note', '{{\"number\": {number}}}')")
}

#[apply(on_lasting_stores)]
async fn rows_that_commit_are_handled_once_and_in_order(place: &Place) {
    place.open().await.close().await.unwrap();
    place.sql(&format!(
        "WITH RECURSIVE numbers (n) AS (VALUES (0) UNION ALL SELECT n + 1 FROM numbers WHERE n < 2499) \
         {INSERT} SELECT 'account', '0', 'note', '{{\"number\": ' || n || '}}' FROM numbers"
    ));
    let store = place.open().await;
    let _second = if place.kind == Kind::Postgres { place.open().await } else { store.clone() };
    place.sql(&format!("BEGIN; {}; ROLLBACK", note(-1)));
    place.sql(&note(2500));
    let notes = store.get::<Account>(0).has_notes(2501).await.unwrap();
    assert_eq!(notes, Vec::from_iter(0..=2500));
    assert_eq!((place.count("inbox"), place.count("mail")), (0, 0));
}

#[apply(on_postgres)]
async fn a_row_that_commits_after_later_ones_is_not_missed(place: &Place) {
    let store = place.open().await;
    let (account, slow) =
        (store.get::<Account>(0), crate::postgres::deployment::connect(&place.url).await);
    slow.batch_execute(&format!("BEGIN; {}", note(1))).await.unwrap();
    place.sql(&note(2));
    assert_eq!(account.has_notes(1).await.unwrap(), [2]);
    slow.batch_execute("COMMIT").await.unwrap();
    assert_eq!(account.has_notes(2).await.unwrap(), [2, 1]);
}

#[apply(on_lasting_stores)]
async fn malformed_json_is_a_dead_letter_and_an_unknown_method_waits(place: &Place) {
    let store = place.open().await;
    place.sql(&format!(
        "{INSERT} VALUES ('account', '0', 'note', '{{number: 1}}'), ('account', '0', 'note', '[1]'), \
         ('account', 'zoë\\', 'unknown', '{{}}'), ('unknown', '0', 'note', '{{}}'); {}",
        note(3)
    ));
    assert_eq!(store.get::<Account>(0).has_notes(1).await.unwrap(), [3]);
    let dead = dead_letters(&store).await;
    assert_eq!(Vec::from_iter(dead.iter().map(StoredLetter::arguments)), ["{number: 1}", "[1]"]);
    assert!(
        dead[0].error().contains("not a JSON object") && dead[0].recipient() == ("account", "0")
    );
    assert_eq!((place.count("inbox"), place.count("mail")), (0, 2));
}

#[apply(on_lasting_stores)]
async fn a_block_can_insert_one_too(place: &Place) {
    let store = place.open().await;
    let insert = store.sql(
        "INSERT INTO transactors_inbox (type, key, method, arguments) \
         VALUES ('account', $1, 'deposit', '{\"amount\": 5}')",
    );
    let key = "it's \\ zoë";
    insert.clone().bind(key).execute().await.unwrap();
    assert_eq!(store.get::<Account>(key).reaches(5).await.unwrap(), 5);
    let refusal = insert.bind("x".repeat(1025)).execute().await.unwrap_err();
    assert_eq!(refusal.store_kind(), Some(StoreErrorKind::Rejected), "{refusal}");
}

#[apply(on_sqlite)]
async fn values_of_other_types_than_text_hold_up_no_mail(place: &Place) {
    let store = place.open().await;
    place.sql(&format!(
        "{INSERT} VALUES ('account', 7, 'deposit', '{{\"amount\": 5}}'), \
         ('account', '0', 'note', CAST(x'ff00' AS TEXT)); {}",
        note(1)
    ));
    assert_eq!(store.get::<Account>(7).reaches(5).await.unwrap(), 5);
    assert_eq!(store.get::<Account>(0).has_notes(1).await.unwrap(), [1]);
    assert_eq!(dead_letters(&store).await.len(), 1);
}
