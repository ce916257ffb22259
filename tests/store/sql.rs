//! The application's own SQL, in the transaction that commits a block.

use std::time::UNIX_EPOCH;

use crate::support::*;

const INSERT: &str = "INSERT INTO invoices (id, amount) VALUES ($1, $2)";

/// Makes tables that belong to the application. `common` is for both databases.
pub fn make_tables(place: &Place, common: &str) {
    match place.kind {
        Kind::Postgres => place.sql(&format!("SET ROLE app; {common}")),
        _ => place.sql(&common.replace("bigint", "INTEGER").replace(");", ") STRICT;")),
    };
}

fn make_invoices(place: &Place) {
    make_tables(
        place,
        "CREATE TABLE payers (id bigint PRIMARY KEY); \
         CREATE TABLE invoices (id bigint PRIMARY KEY, amount bigint NOT NULL CHECK (amount > 0), \
             payer bigint REFERENCES payers DEFERRABLE INITIALLY DEFERRED);",
    );
}

fn invoiced(place: &Place) -> i64 {
    place.sql("SELECT coalesce(sum(amount), 0) FROM invoices").parse().unwrap()
}

/// Deposits in account 0, and runs `statement` in the same block.
async fn deposit_with(store: &Store, amount: i64, statement: Statement) -> Result<i64> {
    let account = store.get::<Account>(0);
    atomic(|| async { statement.clone().execute().await.and(account.deposit(amount).await) }).await
}

fn invoice(store: &Store, id: i64, amount: i64) -> Statement {
    store.sql(INSERT).bind(id).bind(amount)
}

#[track_caller]
fn assert_rejected<T: std::fmt::Debug>(outcome: Result<T>) -> Error {
    let error = outcome.unwrap_err();
    assert_eq!(error.store_kind(), Some(StoreErrorKind::Rejected), "{error}");
    error
}

#[apply(on_lasting_stores)]
async fn statements_commit_with_their_block_in_order_or_not_at_all(place: &Place) {
    make_invoices(place);
    let store = place.open().await;
    let double = store.sql("UPDATE invoices SET amount = amount * $2 WHERE id = $1");
    let block = atomic(|| async {
        invoice(&store, 1, 5).execute().await?;
        let undone = atomic(|| async {
            invoice(&store, 2, 100).execute().await?;
            Err::<(), _>(Error::abort("no"))
        });
        undone.await.unwrap_err();
        double.clone().bind(1).bind(2).expect_rows(1).execute().await
    });
    block.await.unwrap();
    assert_eq!(invoiced(place), 10);

    let failed = atomic(|| async {
        invoice(&store, 3, 1000).execute().await?;
        store.get::<Account>(0).withdraw(1).await
    });
    failed.await.unwrap_err();
    assert_eq!(invoiced(place), 10);
}

#[apply(on_lasting_stores)]
async fn statements_run_in_the_order_of_their_blocks(place: &Place) {
    make_invoices(place);
    let store = place.open().await;
    invoice(&store, 1, 1).execute().await.unwrap();
    let [account] = accounts(&store).await;
    let step = || async {
        let before = account.deposit(1).await?;
        let next = store.sql("UPDATE invoices SET amount = amount + 1 WHERE amount = $1");
        next.bind(before).expect_rows(1).execute().await
    };
    try_join_all((0..1000).map(|_| atomic(step))).await.unwrap();
    assert_eq!(invoiced(place), 1001);
}

fn bad_statements(place: &Place, store: &Store) -> Vec<Statement> {
    let mut all = vec![
        invoice(store, -1, 0),
        invoice(store, 0, 1),
        store.sql("INSERT INTO invoices VALUES (-1, 1, 404)"),
        store.sql("UPDATE invoices SET amount = amount + 1000 WHERE id = 0").expect_rows(2),
        store.sql(INSERT).bind(-1).bind("many"),
        store.sql(INSERT).bind(-1),
        invoice(store, -1, 1).bind(1),
        store.sql("COMMIT"),
        store.sql("/* INSERT */ ROLLBACK"),
        store.sql("DROP TABLE invoices"),
        store.sql("INSERT INTO invoices VALUES (-1, 1, NULL); COMMIT"),
        store.sql("INSERT INTO invoices VALUES (-1, 1, NULL); DELETE FROM invoices"),
        store.sql("INSERT INTO nowhere VALUES (1)"),
        store.sql("INSERT nonsense"),
    ];
    if place.kind == Kind::Sqlite {
        all.push(store.sql("INSERT OR ROLLBACK INTO invoices VALUES (0, 1, NULL)"));
        all.push(store.sql("INSERT OR FAIL INTO invoices VALUES (-1, 1, NULL), (0, 1, NULL)"));
    }
    all
}

#[apply(on_lasting_stores)]
async fn bad_statements_among_many_on_a_hot_transactor_fail_their_own_blocks_alone(place: &Place) {
    const GOOD: i64 = 600;
    make_invoices(place);
    let store = place.open().await;
    deposit_with(&store, 1, invoice(&store, 0, 1)).await.unwrap();
    let bad = bad_statements(place, &store);
    let (mut blocks, mut next_bad) = (Vec::new(), bad.iter().cycle());
    for id in 1..GOOD {
        blocks.push((1, invoice(&store, id, 1)));
        if id % 10 == 0 {
            blocks.push((1000, next_bad.next().unwrap().clone()));
        }
    }
    let run = |(amount, statement): (i64, Statement)| {
        let store = store.clone();
        tokio::spawn(async move { (amount, deposit_with(&store, amount, statement).await) })
    };
    let mut seen = Vec::new();
    for (amount, outcome) in try_join_all(blocks.into_iter().map(run)).await.unwrap() {
        match amount {
            1 => seen.push(outcome.unwrap()),
            _ => drop(assert_rejected(outcome)),
        }
    }
    seen.sort_unstable();
    assert_eq!(seen, Vec::from_iter(2..=GOOD), "no block has seen what a rejected one wrote");
    assert_eq!(balances(&place.reopen(store, bank()).await).await, [GOOD]);
    assert_eq!(invoiced(place), GOOD);
}

#[apply(on_lasting_stores)]
async fn a_rejection_has_the_code_and_the_statement_but_not_the_values(place: &Place) {
    make_invoices(place);
    let store = place.open().await;
    let error = assert_rejected(store.sql(INSERT).bind(1).bind(None::<i64>).execute().await);
    assert_eq!(error.sql_state(), Some(if place.kind == Kind::Sqlite { "1299" } else { "23502" }));
    assert!(error.to_string().contains(INSERT), "{error}");
    let error = assert_rejected(store.sql("DELETE FROM invoices").expect_rows(1).execute().await);
    assert!(error.to_string().contains("0 rows"), "{error}");
}

#[apply(on_lasting_stores)]
async fn a_deferred_constraint_need_only_hold_at_the_end_of_each_block(place: &Place) {
    make_invoices(place);
    let store = place.open().await;
    let both = |id: i64| {
        let store = &store;
        atomic(move || async move {
            store.sql("INSERT INTO invoices VALUES ($1, 1, $1)").bind(id).execute().await?;
            store.sql("INSERT INTO payers VALUES ($1)").bind(id).execute().await
        })
    };
    try_join_all((0..100).map(both)).await.unwrap();
    assert_eq!(invoiced(place), 100);
}

#[apply(on_lasting_stores)]
async fn a_rejection_leaves_the_store_able_to_go_on_after_its_dependents_have_run_again(
    place: &Place,
) {
    make_invoices(place);
    let (store, disk) = place.open_on_disk().await;
    let [account] = accounts(&store).await;
    disk.hold();
    let bad = begin(deposit_with(&store, 1000, invoice(&store, 1, 0))).await;
    disk.has_write_waiting().await;
    let dependent = begin(account.deposit(1)).await;
    disk.release(Fault::None);
    let (bad, dependent) = tokio::join!(bad, dependent);
    assert_rejected(bad);
    assert_eq!(dependent.unwrap(), 1);
}

#[apply(on_lasting_stores)]
async fn each_kind_of_value_is_bound_under_its_number(place: &Place) {
    let is_postgres = place.kind == Kind::Postgres;
    place.sql(match is_postgres {
        true => {
            "SET ROLE app; CREATE TABLE kinds (b bool, i int2, f float8, t text, y bytea, \
             w timestamptz, n int8, u uuid, d numeric, j jsonb)"
        }
        false => "CREATE TABLE kinds (b, i, f, t, y, w, n, u, d, j)",
    });
    let (store, text) = (place.open().await, "x'); DROP TABLE kinds; -- é");
    let id = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
    let backwards = "INSERT INTO kinds (j, d, u, n, w, y, t, f, i, b) \
                     VALUES ($10, $9, $8, $7, $6, $5, $4, $3, $2, $1)";
    let statement =
        store.sql(backwards).bind(true).bind(7_u64).bind(0.5).bind(text).bind(b"\0\xff");
    let statement = statement.bind(UNIX_EPOCH + DAY + MS).bind(None::<String>);
    statement.bind(id).bind("1.10").bind(Some(r#"{"a": 1}"#)).execute().await.unwrap();
    let (bytes, time) = match is_postgres {
        true => (r"'\x00ff'", "'1970-01-02 00:00:00.001+00'"),
        false => ("x'00ff'", "'1970-01-02 00:00:00.001000'"),
    };
    let found = place.sql(&format!(
        "SELECT t FROM kinds WHERE b AND i = 7 AND f = 0.5 AND y = {bytes} AND w = {time} \
         AND n IS NULL AND u = '{id}' AND d = '1.10' AND j = '{{\"a\": 1}}'"
    ));
    assert_eq!(found, text);
}

#[apply(on_every_store)]
async fn a_value_past_its_limit_and_sql_in_memory_are_misuse(place: &Place) {
    let store = place.open().await;
    let insert = || store.sql(INSERT).bind(1);
    assert_fails!(insert().bind(u64::MAX).execute().await, Error::Misuse(_), "$2", "i64");
    assert_fails!(insert().bind(vec![0; 17 << 20]).execute().await, Error::Misuse(_), "16 MiB");
    let far = UNIX_EPOCH + 10_000_000 * DAY;
    assert_fails!(insert().bind(far).execute().await, Error::Misuse(_), "9999");
    if place.kind == Kind::Memory {
        assert_fails!(insert().bind(1).execute().await, Error::Misuse(_), "memory:");
    }
}

#[apply(on_lasting_stores)]
async fn a_rejected_statement_makes_mail_a_dead_letter(place: &Place) {
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Clerk;

    #[transactor(stored = "clerk")]
    impl Clerk {
        #[mail]
        pub async fn bill(&self, cx: &Context<Self>, id: i64, amount: i64) -> Result<()> {
            invoice(cx.store(), id, amount).execute().await
        }
    }

    make_invoices(place);
    let store = place.open_with(bank().with::<Clerk>()).await;
    let clerk = store.get::<Clerk>("");
    try_join_all((0..50).map(|id| clerk.mail().bill(id, i64::from(id != 20)))).await.unwrap();
    eventually(|| async { place.count("mail") == 0 }).await;
    let [dead] = &dead_letters(&store).await[..] else { panic!() };
    assert!(dead.arguments().contains("20") && dead.error().contains(INSERT), "{dead:?}");
    assert_eq!(invoiced(place), 49);
}

#[apply(on_postgres)]
async fn a_row_that_another_connection_holds_stalls_only_the_blocks_that_need_it(place: &Place) {
    make_invoices(place);
    let store = place.open_with(bank().timeout(60 * SECOND)).await;
    invoice(&store, 1, 1).execute().await.unwrap();
    let other = crate::postgres::deployment::connect(&place.url).await;
    other.batch_execute("BEGIN; UPDATE invoices SET amount = 100").await.unwrap();

    let raise = || store.sql("UPDATE invoices SET amount = amount + 1 WHERE id = 1");
    let waiting = try_join_all((0..20).map(|_| deposit_with(&store, 1, raise())));
    let mut waiting = std::pin::pin!(waiting);
    let unrelated = async {
        for id in 2..102 {
            deposit_with(&store, 0, invoice(&store, id, 1)).await.unwrap();
        }
    };
    tokio::select! {
        outcome = &mut waiting => panic!("{outcome:?}"),
        () = unrelated => other.batch_execute("COMMIT").await.unwrap(),
    }
    waiting.await.unwrap();
    assert_eq!((balances(&store).await, invoiced(place)), ([20], 100 + 20 + 100));
}

#[apply(on_postgres)]
async fn a_row_that_stays_held_makes_its_block_unavailable(place: &Place) {
    make_invoices(place);
    let store = place.open_with(bank().timeout(2 * SECOND)).await;
    let other = crate::postgres::deployment::connect(&place.url).await;
    other.batch_execute("BEGIN; INSERT INTO invoices VALUES (1, 5)").await.unwrap();
    let error = deposit_with(&store, 1, invoice(&store, 1, 1)).await.unwrap_err();
    assert!(error.is_outage() && error.to_string().contains(INSERT), "{error}");
    other.batch_execute("ROLLBACK").await.unwrap();
    assert_eq!(deposit_with(&store, 1, invoice(&store, 1, 1)).await.unwrap(), 1);
}

#[apply(on_sqlite)]
async fn blocks_wait_for_the_write_lock_of_another_connection_and_nothing_is_lost(place: &Place) {
    make_invoices(place);
    let (store, disk) = place.open_on_disk().await;
    let other = rusqlite::Connection::open(place.folder.path().join("store.db")).unwrap();
    other.execute_batch("BEGIN IMMEDIATE; INSERT INTO invoices VALUES (0, 100, NULL)").unwrap();
    let writes = disk.writes();
    let waiting = try_join_all((1..=50).map(|id| deposit_with(&store, 1, invoice(&store, id, 1))));
    let mut waiting = std::pin::pin!(waiting);
    let held = disk.has_had_writes(writes + 1).then(|()| sleep(100 * MS));
    tokio::select! {
        outcome = &mut waiting => panic!("{outcome:?}"),
        () = held => other.execute_batch("COMMIT").unwrap(),
    }
    waiting.await.unwrap();
    assert_eq!((balances(&store).await, invoiced(place)), ([50], 150));
}

#[apply(on_postgres)]
async fn a_statement_runs_once_although_its_batch_loses_to_another_process(place: &Place) {
    make_invoices(place);
    let stores = [place.open().await, place.open().await];
    invoice(&stores[0], 1, 1).execute().await.unwrap();
    let client = async |store: &Store| {
        for _ in 0..100 {
            let raise = store.sql("UPDATE invoices SET amount = amount + 1");
            deposit_with(store, 1, raise).await.unwrap();
        }
    };
    join_all(stores.iter().map(client)).await;
    assert_eq!((balances(&stores[0]).await, invoiced(place)), ([200], 201));
}

#[apply(on_lasting_stores)]
async fn a_copy_leaves_out_the_tables_of_the_application(place: &Place) {
    make_invoices(place);
    let (store, target) = (place.open().await, Place::new(Kind::Sqlite).unwrap());
    deposit_with(&store, 5, invoice(&store, 1, 5)).await.unwrap();
    store.copy_to(&target.url).await.unwrap();
    assert_eq!(target.sql("SELECT count(*) FROM sqlite_schema WHERE name = 'invoices'"), "0");
    assert_eq!(balances(&target.open().await).await, [5]);
}
