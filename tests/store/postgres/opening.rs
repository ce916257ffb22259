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
    place.load_kept_store(1);
    crate::copies::assert_filled(&place.open().await).await;
}

#[apply(on_postgres)]
async fn a_store_is_in_the_first_schema_of_the_path_and_never_in_a_later_one(place: &Place) {
    let odd = r#""it's a $$ ""stage""{schema}""#;
    place.sql(&format!("CREATE SCHEMA {odd} AUTHORIZATION app"));
    let live = place.open().await;
    live.get::<Account>(0).deposit(5).await.unwrap();
    place.sql(&format!("ALTER DATABASE {} SET search_path = {odd}, public", place.database));
    let staging = place.open().await;
    assert_eq!(staging.get::<Account>(0).deposit(1).await.unwrap(), 1);
    // Its new connections have the new path too.
    place.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = current_database() AND usename = 'app'");
    assert_eq!(live.get::<Account>(0).deposit(1).await.unwrap(), 6);

    staging.close().await.unwrap();
    place.sql(&format!("ALTER SCHEMA {odd} RENAME TO renamed"));
    place.sql(&format!("ALTER DATABASE {} SET search_path = renamed, public", place.database));
    assert_eq!(place.open().await.get::<Account>(0).deposit(1).await.unwrap(), 2);
}

#[apply(on_postgres)]
async fn a_store_of_format_1_later_in_the_path_is_neither_taken_nor_hidden(place: &Place) {
    place.load_kept_store(1);
    place.sql("CREATE SCHEMA app AUTHORIZATION app");
    assert_fails!(bank().open(&place.url).await, Error::Store(_), "\"app\"", "\"public\"");
    assert_eq!(place.sql("SELECT format FROM transactors_store"), "1");
}

#[apply(on_postgres)]
async fn a_role_that_may_only_use_the_tables_can_run_a_store_that_its_owner_has_migrated(
    place: &Place,
) {
    let (role, owners_url) = (format!("user_of_{}", place.database), &place.url);
    place.load_kept_store(1);
    place.sql(&format!(
        "CREATE ROLE {role} LOGIN PASSWORD '{PASSWORD}'; \
         GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO {role}"
    ));
    let url = owners_url.replace("//app", &format!("//{role}"));
    assert_eq!(bank().open(&url).await.unwrap_err().store_kind(), Some(StoreErrorKind::Setup));
    Store::builder().open(owners_url).await.unwrap().close().await.unwrap();
    crate::copies::assert_filled(&bank().open(&url).await.unwrap()).await;
    assert_eq!(
        place.sql(&format!(
            "SELECT has_table_privilege('{role}', 'transactors_suspects', 'INSERT')"
        )),
        "t"
    );
}
