//! A `&mut self` call holds its transactor, and `&self` calls share it.

use crate::fixtures::*;
use crate::support::*;

#[apply(on_paused_clock)]
async fn others_queue_behind_a_writing_call_from_its_start() {
    let (account, go, runs) = (account(10), gate(), counter());
    let counted = job(move || async move {
        runs.bump();
        Ok(go.pass().await)
    });
    let first = start(account.write(0, counted)).await;
    let (writer, reader) = (start(account.deposit(1)).await, start(account.balance()).await);
    assert!(writer.is_waiting().await && reader.is_waiting().await);
    go.open();
    first.await.unwrap();
    writer.await.unwrap();
    assert_eq!((reader.await.unwrap(), runs.get()), (11, 1));
}

#[apply(on_paused_clock)]
async fn reading_calls_run_side_by_side() {
    let (account, began) = (account(7), Instant::now());
    let both_inside = leak(tokio::sync::Barrier::new(2));
    let meet = job(move || async move { Ok(_ = both_inside.wait().await) });
    let readers = [meet.clone(), meet].map(|meet| task(account.read(meet)));
    assert_eq!(try_join_all(readers).await.unwrap(), [7, 7]);
    assert_eq!(began.elapsed(), Duration::ZERO);
}

#[apply(on_paused_clock)]
async fn a_slow_call_gives_way_and_runs_again() {
    let (account, go) = (account(0), gate());
    let slow = start(account.write(1, passing(go))).await;
    account.deposit(10).await.unwrap();
    go.open();
    slow.await.unwrap();
    assert_eq!(balance(account).await, 11);
}

#[apply(on_paused_clock)]
async fn calls_that_cross_both_finish_at_once() {
    let (one, other, go, began) = (account(0), account(0), gate(), Instant::now());
    let then = |next: &'static AccountRef| {
        job(move || async move {
            go.pass().await;
            next.deposit(10).await
        })
    };
    let calls = [start(one.write(1, then(other))).await, start(other.write(1, then(one))).await];
    go.open();
    try_join_all(calls).await.unwrap();
    assert_eq!((balance(one).await, balance(other).await), (11, 11));
    assert_eq!(began.elapsed(), Duration::ZERO);
}

#[track_caller]
fn assert_deadlock<T: std::fmt::Debug>(outcome: Result<T>, chain: &str) {
    let error = outcome.unwrap_err();
    assert!(matches!(error, Error::Deadlock(_)) && error.to_string().contains(chain), "{error}");
}

#[apply(on_both_runtimes)]
async fn a_chain_that_comes_back_is_named_unless_both_calls_read() {
    let (one, other) = (account(5), account(5));
    let look = job(move || async move { one.balance().await.map(drop) });
    assert_deadlock(one.pay(one, 1).await, ": `Account::pay` -> `Account::deposit`.");
    assert_deadlock(one.write(1, look.clone()).await, ": `Account::write` -> `Account::balance`.");
    assert_deadlock(
        one.read(job(move || other.pay(one, 1))).await,
        ": `Account::read` -> `Account::pay` -> `Account::deposit`.",
    );
    assert_eq!(one.read(look).await.unwrap(), 5);
    assert_eq!((balance(one).await, balance(other).await), (5, 5));
}

#[apply(on_both_runtimes)]
async fn a_chain_through_a_served_mailbox_is_named_too() {
    let (account, server) = (account(0), server().await);
    let back = job(move || server.call(move || account.deposit(1)));
    let error = account.write(1, back).await.unwrap_err().to_string();
    assert!(error.contains("`Account::write` -> an unnamed mailbox"), "{error}");
    assert!(error.contains("-> `Account::deposit`"), "{error}");

    let again = move || job(move || server.call(|| async { Ok(()) }));
    let asked = server.call(move || account.write(1, again())).await;
    assert_deadlock(asked, "-> `Account::write` ->");
}
