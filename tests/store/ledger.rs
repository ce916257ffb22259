//! Drives the real `billing`, `ledger`, `savings` and `tpcc` examples.

use std::path::PathBuf;
use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::programs::{Ledger, example, post, program};
use crate::support::*;

fn deposit(amount: u64) -> Value {
    json!({ "account": "ann", "amount": amount })
}

fn transfer(amount: u64) -> Value {
    json!({ "from": "ann", "to": "bob", "amount": amount })
}

#[apply(on_lasting_stores)]
async fn money_keys_and_timers_outlast_any_way_of_stopping(place: &Place) {
    for (how, round) in ["KILL", "TERM", "INT"].into_iter().zip(1..) {
        let ledger = Ledger::start(&place.url, &[]).await;
        assert_eq!(
            ledger.post("deposit", Some("first"), deposit(10)).await,
            (200, json!({ "balance": 10 }))
        );
        assert_eq!(ledger.post("transfer", None, transfer(1000)).await.0, 409);
        assert_eq!(ledger.post("transfer", None, transfer(1)).await.0, 200);
        for _ in 0..2 {
            let later = json!({ "account": "bob", "amount": 100, "after_ms": 200 });
            assert_eq!(ledger.post("deposit", None, later).await.0, 200);
        }
        ledger.stop(how).await;
        let ledger = Ledger::start(&place.url, &[]).await;
        eventually(|| async { ledger.audit().await == json!([10 - round, 201 * round]) }).await;
        ledger.stop("TERM").await;
    }
}

#[tokio::test]
async fn bad_input_is_refused_with_its_cause() {
    let ledger = Ledger::start("memory:", &[]).await;
    assert_eq!(ledger.post("deposit", None, deposit(u64::MAX)).await.0, 200);
    let long = "x".repeat(1025);
    for (route, key, body, cause) in [
        ("deposit", None, "{".into(), "EOF"),
        ("deposit", None, r#"{"account":"ann"}"#.into(), "amount"),
        ("deposit", None, r#"{"account":"ann","amount":-1}"#.into(), "amount"),
        ("deposit", None, r#"{"account":"ann","amount":1,"after":1}"#.into(), "after"),
        ("deposit", None, deposit(1).to_string(), "past"),
        ("transfer", None, json!({ "from": "ann", "to": long, "amount": 1 }).to_string(), "1 KiB"),
        ("transfer", Some(&*long), transfer(1).to_string(), "1 KiB"),
        ("transfer", Some(""), transfer(1).to_string(), "Idempotency-Key"),
        ("audit", None, "[1]".into(), "string"),
    ] {
        let (status, answer) = ledger.post(route, key, body).await;
        assert!(
            (400..500).contains(&status) && answer.to_string().contains(cause),
            "{status} {answer}"
        );
    }
    assert_eq!(ledger.audit().await, json!([u64::MAX, 0]));
}

#[apply(on_lasting_stores)]
async fn accounts_come_richest_first_in_pages_whose_cursors_outlast_a_restart(place: &Place) {
    let ledger = Ledger::start(&place.url, &[]).await;
    for (account, amount) in [("ann", 5), ("bob & co", 9), ("cy", 5), ("di", 7), ("ed", 0)] {
        ledger.give(account, amount).await;
    }
    let (_, first) = ledger.get("accounts?limit=3").await;
    let row = |account, balance| json!({ "account": account, "balance": balance });
    assert_eq!(first["accounts"], json!([row("bob & co", 9), row("di", 7), row("cy", 5)]));
    ledger.stop("KILL").await;
    let ledger = Ledger::start(&place.url, &[]).await;
    let rest = ledger.get(&format!("accounts?after={}", first["next"].as_str().unwrap())).await;
    assert_eq!(rest, (200, json!({ "accounts": [row("ann", 5), row("ed", 0)], "next": null })));
}

#[tokio::test]
async fn a_bad_or_foreign_cursor_is_refused() {
    let store = bank().open("memory:").await.unwrap();
    store.get::<Account>("ann").deposit(1).await.unwrap();
    let foreign = store.all::<Account>().first().await.unwrap().unwrap().cursor();
    let ledger = Ledger::start("memory:", &[]).await;
    for (query, cause) in [
        (&*format!("after={foreign}"), "not one of `by_balance`"),
        ("after=%00", "cursor"),
        ("after=", "cursor"),
        ("limit=0", "limit"),
        ("limit=1001", "limit"),
        ("limit=many", "limit"),
        ("before=1", "before"),
    ] {
        let (status, answer) = ledger.get(&format!("accounts?{query}")).await;
        assert!(status == 400 && answer.to_string().contains(cause), "{status} {answer}");
    }
}

#[apply(on_lasting_stores)]
async fn the_top_ten_follow_the_deposits_and_do_not_hold_up_a_move(place: &Place) {
    let target = Place::new(Kind::Sqlite).unwrap();
    let ledger = Ledger::start(&place.url, &["--move-to", &target.url]).await;
    for amount in 10..21 {
        ledger.give(&format!("saver {amount}"), amount).await;
    }
    let mut tops = ledger.listen().await;
    let top = tops.next().await.unwrap();
    assert_eq!(
        [&top[0]["balance"], &top[9]["balance"], &top[10]],
        [&json!(20), &json!(11), &json!(null)]
    );
    ledger.give("too poor", 1).await;
    ledger.give("ann", 100).await;
    assert_eq!(tops.next().await.unwrap()[0], json!({ "account": "ann", "balance": 100 }));
    ledger.stop("TERM").await;
    assert_eq!(tops.next().await, None);
    let moved = Ledger::start(&target.url, &[]).await;
    assert_eq!(moved.get("accounts?limit=1").await.1["accounts"][0]["account"], "ann");
}

#[apply(on_lasting_stores)]
async fn the_history_has_each_change_that_committed_and_goes_on_after_a_restart(place: &Place) {
    let ledger = Ledger::start(&place.url, &[]).await;
    ledger.give("ann", 10).await;
    assert_eq!(ledger.post("transfer", None, transfer(11)).await.0, 409);
    ledger.stop("KILL").await;
    let ledger = Ledger::start(&place.url, &[]).await;
    assert_eq!(ledger.post("transfer", None, transfer(3)).await.0, 200);
    let event = |number, account, from, to| json!({ "number": number, "change": { "account": account, "from": from, "to": to } });
    for (query, events, next) in [
        ("limit=2", json!([event(1, "ann", 0, 10), event(2, "ann", 10, 7)]), 2),
        ("after=2", json!([event(3, "bob", 0, 3)]), 3),
        ("after=3", json!([]), 3),
    ] {
        let answer = ledger.get(&format!("history?{query}")).await;
        assert_eq!(answer, (200, json!({ "events": events, "next": next })));
    }
    let (status, answer) = ledger.get("history?after=-1").await;
    assert!(status == 400 && answer.to_string().contains("after"), "{status} {answer}");
}

#[apply(on_lasting_stores)]
async fn billing_that_is_killed_and_run_again_charges_each_month_once(place: &Place) {
    let billing = || {
        let mut billing = example("billing");
        billing.args(["--store", &place.url, "--customers", "20", "--months", "2"]);
        billing.current_dir(&place.folder).stderr(Stdio::piped());
        billing
    };
    let mut killed = billing().spawn().unwrap();
    let mut output = BufReader::new(killed.stdout.take().unwrap()).lines();
    while !output.next_line().await.unwrap().unwrap().contains("Renewed") {}
    killed.kill().await.unwrap();
    let output = billing().output().await.unwrap();
    assert!(output.status.success() && output.stdout.ends_with(b"agree.\n"), "{output:?}");
}

#[apply(on_postgres)]
async fn three_wholesalers_load_and_run_one_store_at_once(place: &Place) {
    let flags = ["--store", &place.url, "--shrink", "300", "--clients", "4", "--seconds", "2"];
    let runs = (0..3).map(|_| example("tpcc").args(flags).stderr(Stdio::piped()).output());
    for output in try_join_all(runs).await.unwrap() {
        assert!(output.status.success() && output.stdout.ends_with(b"hold.\n"), "{output:?}");
    }
}

#[apply(on_lasting_stores)]
async fn a_store_that_fails_gives_503(place: &Place) {
    let ledger = Ledger::start(&place.url, &[]).await;
    place.sql("ALTER TABLE transactors_once RENAME TO away");
    assert_eq!(ledger.post("deposit", Some("key"), deposit(1)).await.0, 503);
    place.sql("ALTER TABLE away RENAME TO transactors_once");
    assert_eq!(ledger.post("deposit", Some("key"), deposit(1)).await.0, 200);
}

#[apply(on_postgres)]
async fn a_busy_ledger_moves_from_sqlite_and_three_then_serve_it(place: &Place) {
    let old = Place::new(Kind::Sqlite).unwrap();
    let ledger = Ledger::start(&old.url, &["--move-to", &place.url]).await;
    ledger.post("deposit", Some("first"), deposit(1_000_000)).await;
    let (address, moved, body) = (ledger.address, AtomicUsize::new(0), transfer(1).to_string());
    let client = async |_| {
        while post(address, "transfer", None, &body).await.is_some_and(|(status, _)| status == 200)
        {
            moved.fetch_add(1, SeqCst);
        }
    };
    let stop = eventually(|| async { moved.load(SeqCst) > 100 }).then(|()| ledger.stop("TERM"));
    tokio::join!(join_all((0..8).map(client)), stop);

    let ledgers = join_all((0..3).map(|_| Ledger::start(&place.url, &[]))).await;
    let request = async |(ledger, key): (&Ledger, usize)| {
        assert_eq!(ledger.post("deposit", Some("first"), deposit(1)).await.0, 200);
        assert_eq!(ledger.post("transfer", Some(&key.to_string()), transfer(1)).await.0, 200);
    };
    join_all(ledgers.iter().flat_map(|ledger| (0..40).map(move |key| (ledger, key))).map(request))
        .await;
    let moved = moved.load(SeqCst) + 40;
    for ledger in &ledgers {
        assert_eq!(ledger.audit().await, json!([1_000_000 - moved, moved]));
    }
}

#[apply(on_sqlite)]
async fn the_savings_are_still_there_at_the_next_run(place: &Place) {
    for found in ["Found 0 on hand and 0 saved", "Found 70 on hand and 30 saved"] {
        let output = example("savings").current_dir(&place.folder).output().await.unwrap();
        assert!(
            output.status.success() && output.stdout.starts_with(found.as_bytes()),
            "{output:?}"
        );
    }
}

/// `FORMAT_1_LEDGER` is the path of the `ledger` of the release that wrote format 1.
#[test]
#[ignore = "the long checks build that ledger, and run this"]
fn a_ledger_of_format_1_beside_new_ones_loses_nothing() {
    let old =
        PathBuf::from(std::env::var_os("FORMAT_1_LEDGER").expect("FORMAT_1_LEDGER is not set"));
    let place = Place::new(Kind::Postgres).unwrap();
    run(async move || {
        let old = Ledger::start_program(program(&old), &place.url, &[]).await;
        old.post("deposit", None, deposit(1_000_000)).await;
        let moved = AtomicUsize::new(0);
        // Each makes transfers, and deposits that a timer carries out, until it is refused.
        let client = async |ledger: &Ledger, requests: usize| {
            for _ in 0..requests {
                let later = json!({ "account": "bob", "amount": 1, "after_ms": 50 });
                for (route, body) in [("transfer", transfer(1)), ("deposit", later)] {
                    match ledger.post(route, None, body).await {
                        (200, _) => _ = moved.fetch_add(1, SeqCst),
                        (status, _) => return Some(status),
                    }
                }
            }
            None
        };
        let upgrade = async {
            eventually(|| async { moved.load(SeqCst) > 200 }).await;
            let new = join_all((0..2).map(|_| Ledger::start(&place.url, &[]))).await;
            assert_eq!(join_all(new.iter().map(|new| client(new, 100))).await, [None; 2]);
            new
        };
        let (refusals, new) =
            tokio::join!(join_all((0..8).map(|_| client(&old, usize::MAX))), upgrade);
        assert_eq!(refusals, [Some(503); 8]);
        assert_eq!(old.post("audit", None, json!(["ann"])).await.0, 503);
        eventually(|| async { place.count("timers") == 0 }).await;
        assert_eq!(new[0].audit().await[1], json!(moved.load(SeqCst)));
    });
}
