//! Workers: attempts, timeouts, dead letters, and the answer that commits once.

use std::future::{pending, ready};

use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::sync::{Barrier, Notify};
use tokio::task::JoinHandle;
use tokio::time::Instant;
use transactors::outbox::{Failure, Job, Worker};

use crate::support::*;

fn worker(store: &Store) -> Worker<i64> {
    store.outbox::<i64>("out").worker().backoff(MS, MS)
}

/// Reports each attempt as it starts.
fn start<F: Future<Output = Result<(), Failure>> + Send + 'static>(
    worker: Worker<i64>,
    handler: impl Fn(Job<i64>) -> F + Send + Sync + 'static,
) -> (UnboundedReceiver<Job<i64>>, JoinHandle<Result<()>>) {
    let (report, reports) = unbounded_channel();
    let running = worker.run(move |job| {
        let _ = report.send(job.clone());
        handler(job)
    });
    (reports, tokio::spawn(running))
}

/// Deposits each answer in account 0, and notes the item of each failure there.
fn record<F: Future<Output = Result<i64, Failure>> + Send + 'static>(
    store: &Store,
    worker: Worker<i64>,
    handler: impl Fn(Job<i64>) -> F + Send + Sync + 'static,
) -> JoinHandle<Result<()>> {
    let account = store.get::<Account>(0);
    tokio::spawn(worker.run_then(handler, move |job, answer| {
        let account = account.clone();
        async move {
            match answer {
                Ok(amount) => account.deposit(amount).await.map(drop),
                Err(_) => account.note(job.item).await,
            }
        }
    }))
}

#[apply(on_every_store)]
async fn after_its_last_attempt_a_job_is_a_dead_letter_and_a_resend_keeps_its_id(place: &Place) {
    let store = place.open().await;
    store.outbox("out").push(7).await.unwrap();
    let fail = |job: Job<i64>| ready(Err(Failure::retry(format_args!("no {}", job.attempt))));
    let (mut jobs, _) = start(worker(&store).attempts(3), fail);
    let mut ids = Vec::new();
    for _ in 0..2 {
        for attempt in 1..=3 {
            let job = jobs.recv().await.unwrap();
            assert_eq!((job.attempt, job.item), (attempt, 7));
            ids.push(job.id);
        }
        let [dead] = &has_dead_letters(&store, 1).await[..] else { panic!() };
        assert_eq!((dead.outbox(), dead.arguments(), dead.error()), (Some("out"), "7", "no 3"));
        assert!(jobs.is_empty() && ids.iter().all(|id| id == dead.recipient().1));
        assert!(store.resend(dead.id()).await.unwrap());
    }
}

#[apply(on_every_store)]
async fn a_permanent_failure_is_final_and_a_panic_or_a_bad_item_is_tried_again(place: &Place) {
    let store = place.open().await;
    for item in [1, 2] {
        store.outbox("out").push(item).await.unwrap();
    }
    store.outbox::<String>("out").push("three".into()).await.unwrap();
    let (jobs, _) = start(worker(&store).attempts(2), async |job| match job.item {
        1 => Err(Failure::permanent("declined")),
        _ => std::panic::resume_unwind(Box::new("on purpose")),
    });
    let dead = has_dead_letters(&store, 3).await;
    for (item, why) in [("1", "declined"), ("2", "on purpose"), ("\"three\"", "cannot be decoded")]
    {
        let letter = dead.iter().find(|letter| letter.arguments() == item).unwrap();
        assert!(letter.error().contains(why), "{letter:?}");
    }
    assert_eq!(jobs.len(), 1 + 2);
}

#[tokio::test(start_paused = true)]
async fn handlers_that_hang_time_out_and_leave_their_places_to_others() {
    let (store, began) = (bank().open("memory:").await.unwrap(), Instant::now());
    let outbox = store.outbox::<i64>("out");
    try_join_all((0..64).map(|_| outbox.push(0))).await.unwrap();
    outbox.push(5).await.unwrap();
    record(&store, outbox.worker().attempts(1), async |job| match job.item {
        0 => pending().await,
        amount => Ok(amount),
    });
    let [account] = accounts(&store).await;
    assert_eq!(account.reaches(5).await.unwrap(), 5);
    assert!((60 * SECOND..61 * SECOND).contains(&began.elapsed()), "{:?}", began.elapsed());
    assert_eq!(account.has_notes(64).await.unwrap(), [0; 64]);
}

#[tokio::test(start_paused = true)]
async fn the_pause_doubles_with_jitter_up_to_the_longest_unless_the_failure_names_one() {
    let store = bank().open("memory:").await.unwrap();
    store.outbox("out").push(0).await.unwrap();
    let (mut jobs, _) = start(worker(&store).backoff(SECOND, 60 * SECOND), |job| {
        ready(Err(match job.attempt {
            12 => Failure::retry_after(DAY, "busy"),
            _ => Failure::retry("no"),
        }))
    });
    jobs.recv().await.unwrap();
    let mut pauses = Vec::new();
    for _ in 0..12 {
        let began = Instant::now();
        jobs.recv().await.unwrap();
        pauses.push(began.elapsed());
    }
    for (doublings, pause) in pauses[..11].iter().enumerate() {
        let most = (SECOND * (1 << doublings)).min(60 * SECOND);
        assert!((most / 2..most + 5 * MS).contains(pause), "{pauses:?}");
    }
    assert!(pauses[7..11].iter().any(|pause| *pause != pauses[6]), "{pauses:?}");
    assert!((DAY..DAY + 5 * MS).contains(&pauses[11]), "{pauses:?}");
}

#[tokio::test(start_paused = true)]
async fn no_more_attempts_are_in_flight_than_the_concurrency() {
    let store = bank().open("memory:").await.unwrap();
    try_join_all((0..10).map(|_| async { store.outbox("out").push(0).await })).await.unwrap();
    let (jobs, _) = start(worker(&store).concurrency(3), |_| pending());
    sleep(59 * SECOND).await;
    assert_eq!(jobs.len(), 3);
}

#[apply(on_lasting_stores)]
async fn an_attempt_that_is_cut_off_has_counted(place: &Place) {
    let mut store = place.open().await;
    store.outbox("out").push(7).await.unwrap();
    for attempt in 1..=2 {
        let (mut jobs, running) = start(worker(&store).attempts(2), |_| pending());
        assert_eq!(jobs.recv().await.unwrap().attempt, attempt);
        assert_eq!(place.sql("SELECT failures FROM transactors_outbox"), attempt.to_string());
        running.abort();
        store = place.reopen(store, bank()).await;
    }
    let (jobs, _) = start(worker(&store).attempts(2), |_| pending());
    assert!(has_dead_letters(&store, 1).await[0].error().contains("cut off") && jobs.is_empty());
}

#[apply(on_every_store)]
async fn each_answer_commits_once_on_a_hot_transactor(place: &Place) {
    const JOBS: i64 = 2000;
    let (store, runs) = (place.open().await, Arc::new(AtomicUsize::new(0)));
    let (outbox, [account]) = (store.outbox::<i64>("out"), accounts(&store).await);
    let counted = runs.clone();
    let running = record(&store, worker(&store), move |job| {
        counted.fetch_add(1, SeqCst);
        ready(if job.item % 10 == 0 && job.attempt == 1 { Err("flaky".into()) } else { Ok(1) })
    });
    let push = |item| futures::future::try_join(outbox.push(item), account.deposit(0));
    try_join_all((0..JOBS).map(push)).await.unwrap();
    account.reaches(JOBS).await.unwrap();
    running.abort();
    assert_eq!(balances(&place.reopen(store, bank()).await).await, [JOBS]);
    assert_eq!(runs.load(SeqCst) as i64, JOBS + JOBS / 10, "a conflict repeats `then` alone");
}

#[apply(on_every_store)]
async fn an_outage_repeats_then_alone(place: &Place) {
    let ((store, disk), runs) = (place.open_on_disk().await, Arc::new(AtomicUsize::new(0)));
    store.outbox("out").push(5).await.unwrap();
    let (counted, failing) = (runs.clone(), disk.clone());
    record(&store, worker(&store), move |job| {
        counted.fetch_add(1, SeqCst);
        failing.release(Fault::Fail);
        ready(Ok(job.item))
    });
    let account = store.get::<Account>(0);
    eventually(|| async { account.balance().await.is_ok_and(|balance| balance == 5) }).await;
    // The push, the count of the attempt, and `then` twice.
    assert_eq!((runs.load(SeqCst), disk.writes()), (1, 4));
}

#[apply(on_every_store)]
async fn a_then_that_fails_waits_or_panics_is_undone_and_leaves_a_dead_letter(place: &Place) {
    let store = place.open().await;
    let [account] = accounts(&store).await;
    let outbox = store.outbox::<i64>("out");
    try_join_all((0..3).map(|item| outbox.push(item))).await.unwrap();
    let then = async |job: Job<i64>, _| {
        account.deposit(1).await?;
        match job.item {
            0 => account.withdraw(100).await,
            1 => retry().await,
            _ => std::panic::resume_unwind(Box::new("on purpose")),
        }
    };
    let dead = tokio::select! {
        ended = worker(&store).run_then(|_| ready(Ok(())), &then) => panic!("{ended:?}"),
        dead = has_dead_letters(&store, 3) => dead,
    };
    for (item, why) in [("0", "lack of funds"), ("1", "may not call `retry`"), ("2", "on purpose")]
    {
        let letter = dead.iter().find(|letter| letter.arguments() == item).unwrap();
        assert!(letter.error().contains(why), "{letter:?}");
    }
    assert_eq!(balances(&store).await, [0]);
}

#[apply(on_postgres)]
async fn of_two_processes_that_have_both_run_a_handler_one_commits_the_answer(place: &Place) {
    let (stores, both) = ([place.open().await, place.open().await], Arc::new(Barrier::new(2)));
    stores[0].outbox("out").push(5).await.unwrap();
    for store in &stores {
        let both = both.clone();
        record(store, worker(store), move |job| {
            let both = both.clone();
            async move { Ok(both.wait().map(|_| job.item).await) }
        });
    }
    // As if the first to get the lease had stalled.
    eventually(|| async {
        place.sql("DELETE FROM transactors_claims");
        place.count("outbox") == 0
    })
    .await;
    try_join_all(stores.map(Store::close)).await.unwrap();
    assert_eq!(balances(&place.open().await).await, [5]);
}

#[apply(on_lasting_stores)]
async fn closing_waits_for_the_attempts_in_flight_but_only_for_the_timeout(place: &Place) {
    let store = place.open_with(bank().timeout(2 * SECOND)).await;
    let (outbox, gate) = (store.outbox::<i64>("out"), Arc::new(Notify::new()));
    try_join_all([0, 5].map(|item| outbox.push(item))).await.unwrap();
    let (started, opened) = (Arc::new(Barrier::new(3)), gate.clone());
    let starting = started.clone();
    let running = record(&store, worker(&store), move |job| {
        let (started, gate) = (starting.clone(), opened.clone());
        async move {
            started.wait().await;
            if job.item == 0 {
                pending().await
            } else {
                gate.notified().await
            }
            Ok(job.item)
        }
    });
    started.wait().await;
    let closing = begin(store.close()).await;
    gate.notify_one();
    closing.await.unwrap();
    running.await.unwrap().unwrap();
    assert_eq!((balances(&place.open().await).await, place.count("outbox")), ([5], 1));
}

#[tokio::test]
async fn a_setting_of_zero_and_a_worker_in_a_block_are_misuse() {
    let store = bank().open("memory:").await.unwrap();
    let run = |worker: Worker<i64>| worker.run(|_| ready(Ok(())));
    assert_fails!(run(worker(&store).concurrency(0)).await, Error::Misuse(_), "concurrency");
    assert_fails!(run(worker(&store).attempts(0)).await, Error::Misuse(_), "attempts");
    assert_fails!(run(worker(&store).timeout(Duration::ZERO)).await, Error::Misuse(_), "timeout");
    assert_fails!(atomic(|| run(worker(&store))).await, Error::Misuse(_), "Worker::run");
}
