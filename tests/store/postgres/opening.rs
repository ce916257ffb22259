//! What keeps a store from opening.

use crate::support::*;

async fn assert_refused(url: &str, why: &str) {
    let error = bank().timeout(DAY).open(url).await.unwrap_err();
    let shown = format!("{error} {error:?}");
    assert!(shown.contains(why) && !shown.contains("s3cr3t"), "{shown}");
}

#[apply(on_postgres)]
async fn many_can_make_one_store_at_once_beside_other_tables(place: &Place) {
    place.sql("CREATE TABLE states (name text); INSERT INTO states VALUES ('Ohio')");
    let open = async |_| place.open().await.get::<Account>(0).deposit(1).await.unwrap();
    let mut counts = join_all((0..8).map(open)).await;
    counts.sort_unstable();
    assert_eq!((counts, place.sql("SELECT * FROM states")), (Vec::from_iter(1..=8), "Ohio".into()));
}

#[apply(on_postgres)]
async fn each_schema_can_have_a_store_of_its_own(place: &Place) {
    place.sql("CREATE SCHEMA other AUTHORIZATION app");
    let other = bank().open(&format!("{}?options=-csearch_path%3Dother", place.url)).await.unwrap();
    other.get::<Account>(0).deposit(1).await.unwrap();
    assert_eq!(balances(&place.open().await).await, [0]);
}

#[apply(on_postgres)]
async fn tables_that_only_have_a_stores_names_are_refused_and_left_alone(place: &Place) {
    for table in ["transactors_mail", "transactors_store"] {
        place.sql(&format!("CREATE TABLE {table} (own int); ALTER TABLE {table} OWNER TO app"));
        assert_refused(&place.url, "not a store").await;
        assert_eq!(place.sql("SELECT count(*) FROM pg_tables WHERE schemaname = 'public'"), "1");
        place.sql(&format!("DROP TABLE {table}"));
    }
}

// Never write that file again: every release must open it as it is.
#[apply(on_postgres)]
async fn a_store_of_format_1_opens_whole(place: &Place) {
    place.sql(&format!("SET ROLE app; {}", include_str!("../../data/format-1.sql")));
    crate::copies::assert_filled(&place.open().await).await;
}
