//! `status` and `ping` in a program, and the health and metrics of the real `ledger`.

use std::collections::HashMap;
use std::time::UNIX_EPOCH;

use serde_json::json;
use transactors::admin::{Backlog, BacklogKind};
use transactors::outbox::Failure;

use crate::command::{command, overflow};
use crate::support::programs::Ledger;
use crate::support::*;

#[apply(on_every_store)]
async fn status_has_each_backlog_with_its_age_and_the_commonest_errors(place: &Place) {
    let store = place.open().await;
    let ([payer, payee], began) = (accounts(&store).await, store.now());
    payee.deposit(1).await.unwrap();
    try_join_all((0..3).map(|_| payer.mail().withdraw(5))).await.unwrap();
    has_dead_letters(&store, 3).await;
    try_join_all((0..2).map(|_| payer.mail().pay(payee.clone(), 5))).await.unwrap();
    payer.timer("overdue").at(UNIX_EPOCH + DAY).pay(payee.clone(), 5).await.unwrap();
    payer.timer("later").after(DAY).note(0).await.unwrap();
    let outbox = store.outbox::<i64>("out");
    outbox.push(1).await.unwrap();
    tokio::spawn(
        outbox.worker().run(|_| async { Err(Failure::retry_after(DAY, "é".repeat(600))) }),
    );
    eventually(|| async { store.status().await.unwrap().errors.len() == 2 }).await;

    let status = store.status().await.unwrap();
    let brief = |backlog: &Backlog| (backlog.kind, backlog.name.clone(), backlog.size);
    let expected = [
        (BacklogKind::Mail, "account".into(), 2),
        (BacklogKind::Timers, "account".into(), 1),
        (BacklogKind::Outbox, "out".into(), 1),
        (BacklogKind::DeadLetters, "account".into(), 3),
    ];
    assert_eq!(Vec::from_iter(status.backlogs.iter().map(brief)), expected);
    for Backlog { kind, oldest, .. } in &status.backlogs {
        let is_recent = (began..=store.now()).contains(oldest);
        assert!(if *kind == BacklogKind::Timers { *oldest == UNIX_EPOCH + DAY } else { is_recent });
    }
    assert_eq!(
        (status.format, &*status.types[0].name, status.types[0].transactors),
        (2, "account", 1)
    );
    let waiting =
        status.recipients.iter().map(|own| (own.backlog.kind, &*own.key, own.error.is_some()));
    assert!(waiting.eq([(BacklogKind::Timers, "0", false), (BacklogKind::Mail, "0", false)]));
    assert_eq!(
        (&*status.errors[0].method, &*status.errors[0].error),
        ("withdraw", "lack of funds")
    );
    assert_eq!(status.errors[1].error, "é".repeat(512));
    if place.kind != Kind::Memory {
        let listed = command(place, "outbox --failing --name out --json").await.ok();
        assert!(listed.contains(r#""attempts":1"#) && listed.contains(r#""item":1"#), "{listed}");
    }
}

#[apply(on_lasting_stores)]
async fn status_names_a_letter_that_cannot_be_decoded_until_that_is_gone(place: &Place) {
    let store = place.open().await;
    place.sql("INSERT INTO transactors_inbox (type, key, method) VALUES ('account', '0', 'newer')");
    let error = || async { store.status().await.unwrap().recipients.pop()?.error };
    eventually(|| error().map(|error| error.is_some_and(|why| why.contains("`newer`")))).await;
    store.remove::<Account>(0).await.unwrap();
    store.get::<Account>(0).mail().pay(store.get::<Account>(1), 5).await.unwrap();
    assert_eq!(error().await, None);
}

#[apply(on_every_store)]
async fn ping_fails_while_a_block_would(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    disk.release(Fault::Fail);
    assert!(store.ping().await.unwrap_err().is_outage());
    store.ping().await.unwrap();
    assert_fails!(atomic(|| store.ping()).await, Error::Misuse(_), "Store::ping");
    assert_fails!(atomic(|| store.status()).await, Error::Misuse(_), "Store::status");
    store.clone().close().await.unwrap();
    assert_fails!(store.ping().await, Error::Closed);
    assert_fails!(store.status().await, Error::Closed);
}

/// The value of each series. It checks that the text is in Prometheus's format.
async fn scrape(ledger: &Ledger) -> HashMap<String, f64> {
    let is_name = |name: &str| name.chars().all(|own| own.is_ascii_lowercase() || own == '_');
    let (text, mut samples, mut family) = (ledger.get("metrics").await.1, HashMap::new(), None);
    for line in text.as_str().unwrap().lines().filter(|line| !line.is_empty()) {
        match Vec::from_iter(line.splitn(4, ' '))[..] {
            ["#", "HELP", name, _] => assert!(is_name(name) && name.starts_with("transactors_")),
            ["#", "TYPE", name, kind @ ("counter" | "gauge" | "histogram")] => {
                assert_eq!(name.ends_with("_total"), kind == "counter", "{line}");
                family = Some(name);
            }
            [series, value] => {
                let (name, labels) = series.split_once('{').unwrap_or((series, "}"));
                assert!(is_name(name) && name.starts_with(family.unwrap()), "{line}");
                for label in labels.strip_suffix('}').unwrap().split_terminator(',') {
                    let (name, value) = label.split_once('=').unwrap();
                    assert!(
                        is_name(name) && serde_json::from_str::<String>(value).is_ok(),
                        "{line}"
                    );
                }
                assert!(samples.insert(series.into(), value.parse().unwrap()).is_none(), "{line}");
            }
            _ => panic!("{line}"),
        }
    }
    samples
}

#[apply(on_lasting_stores)]
async fn the_metrics_of_the_ledger_agree_with_what_it_has_done(place: &Place) {
    let ledger = Ledger::start(&place.url, &[]).await;
    // The store runs one block of its own as it opens.
    eventually(|| async { scrape(&ledger).await.contains_key("transactors_commits_total") }).await;
    for _ in 0..5 {
        ledger.give("ann", 1).await;
    }
    let transfer = json!({ "from": "ann", "to": "bob", "amount": 6 });
    assert_eq!(ledger.post("transfer", None, transfer).await.0, 409);
    let samples = scrape(&ledger).await;
    for (name, count) in [
        ("commits_total", 1 + 5),
        ("failures_total", 1),
        ("batch_size_sum", 5),
        ("batch_duration_seconds_count", 5),
        ("cache_misses_total", 1),
        ("cache_hits_total", 5),
    ] {
        assert_eq!(samples[&format!("transactors_{name}")], f64::from(count), "{name}");
    }

    assert_eq!(ledger.get("health").await, (200, json!({ "status": "ok" })));
    place.sql("ALTER TABLE transactors_notes RENAME TO away");
    assert_eq!(ledger.get("health").await.0, 503);
    place.sql("ALTER TABLE away RENAME TO transactors_notes");
    let mut tops = ledger.listen().await;
    tops.next().await.unwrap();
    // Nothing shows when the watch has got as far as `retry`, and a change before that is no rerun.
    while !scrape(&ledger).await.contains_key(r#"transactors_reruns_total{cause="retry"}"#) {
        ledger.give("ann", 1).await;
        tops.next().await.unwrap();
    }
    overflow(place, &ledger, "bob", 2).await;
    let dead = r#"transactors_backlog_size{kind="dead_letters",name="account"}"#;
    let age = r#"transactors_backlog_age_seconds{kind="dead_letters",name="account"}"#;
    // The two gauges are set one after the other.
    eventually(|| async {
        let samples = scrape(&ledger).await;
        samples.get(dead) == Some(&2.0) && samples.get(age).is_some_and(|&age| age > 0.0)
    })
    .await;
    let samples = scrape(&ledger).await;
    let total = |name: &str| -> f64 {
        samples.iter().filter(|(series, _)| series.starts_with(name)).map(|(_, value)| value).sum()
    };
    assert_eq!(
        [total("transactors_dead_letters_total"), total("transactors_store_errors_total")],
        [2.0, 1.0]
    );
    assert!(samples.keys().all(|series| !series.contains("bob")));
    command(place, "discard --all --yes").await.ok();
    eventually(|| async { scrape(&ledger).await[dead] == 0.0 }).await;
}
