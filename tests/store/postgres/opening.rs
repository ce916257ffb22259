//! URLs, and what keeps a store from opening.

use crate::support::*;

async fn assert_refused(url: &str, why: &str) {
    let error = bank().timeout(DAY).open(url).await.unwrap_err();
    let shown = format!("{error} {error:?}");
    assert!(shown.contains(why) && !shown.contains("s3cr3t"), "{shown}");
}

#[apply(on_postgres)]
async fn each_obstacle_gives_a_prompt_error_that_names_it_and_not_the_password(place: &Place) {
    let (url, port) = (&place.url, Server::shared().unwrap().port.to_string());
    // Bound, and so nobody else's, but not listening.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let closed_port = closed.local_addr().unwrap().port().to_string();
    assert_refused(&url.replace(PASSWORD, "s3cr3t-wrong"), "password authentication failed").await;
    assert_refused(&format!("{url}x"), "does not exist").await;
    assert_refused(&url.replace(&port, &closed_port), "refused").await;
    assert_refused(&url.replace(&port, "none"), "`port`").await;
    assert_refused(&url.replace(PASSWORD, "a/s3cr3t"), "percent-encoded").await;
    assert_refused(&format!("{url}?colour=red"), "`colour`").await;
    assert_refused(&format!("{url}?sslmode=maybe"), "`sslmode`").await;
    assert_refused(&format!("{url}?sslmode=require"), "TLS").await;
    assert_refused(&format!("{url}?sslmode=verify-ca&sslrootcert=missing.crt"), "missing.crt")
        .await;
    assert!(!format!("{:?}", place.open().await).contains(PASSWORD));
}

#[apply(on_postgres)]
async fn a_server_that_takes_no_writes_is_not_even_read_from(place: &Place) {
    place.open().await.close().await.unwrap();
    place.sql(&format!("ALTER DATABASE {} SET default_transaction_read_only = on", place.database));
    assert_refused(&place.url, "does not allow writes").await;
}

#[tokio::test]
async fn a_server_that_never_answers_is_given_up_after_the_timeout() {
    let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("postgres://app@{}/db", silent.local_addr().unwrap());
    assert_fails!(bank().timeout(100 * MS).open(&url).await, Error::Store(_), "timeout");
}

#[apply(on_postgres)]
async fn a_url_can_take_each_form_that_libpq_knows(place: &Place) {
    let (Server { port, folder, .. }, database) = (Server::shared().unwrap(), &place.database);
    let (socket, password) = (folder.display().to_string(), PASSWORD.replace('-', "%2D"));
    let passwords = place.folder.path().join("passwords");
    std::fs::write(&passwords, format!("*:*:*:other:no\n127.0.0.1:{port}:*:app:{PASSWORD}"))
        .unwrap();
    let urls = [
        format!(
            "postgres://app@127.0.0.1:{port}/{database}?gssencmode=disable&passfile={}",
            passwords.display()
        ),
        format!(
            "postgresql://app:{password}@localhost:{port}/{database}?connect_timeout=5&application_name=a%20'b"
        ),
        format!("postgres:///{database}?host=127.0.0.1&port={port}&user=app&password={PASSWORD}"),
        format!("postgres://app@{}:{port}/{database}?sslmode=require", socket.replace('/', "%2F")),
        format!("postgres://app@:{port}?dbname={database}&host={socket}"),
        format!(
            "postgres://app:{PASSWORD}@[::1]:{port},127.0.0.1:{port}/{database}?target_session_attrs=read-write"
        ),
    ];
    for (url, count) in urls.iter().zip(1..) {
        let store = bank().open(url).await.unwrap();
        assert_eq!(store.get::<Account>(0).deposit(1).await.unwrap(), count);
    }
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
