//! Handlers that call `retry`.

use crate::support::*;

async fn withdraw(balance: &TVar<i64>, amount: i64) -> Result<()> {
    add(balance, -amount).await;
    wait_until(balance.get().await >= 0).await
}

#[apply(on_both_runtimes)]
async fn a_retrying_message_steps_aside_for_its_own_senders_later_ones() {
    let (server, balance) = (server().await, var(0));
    server.tell(|| withdraw(balance, 5)).await.unwrap();
    assert_eq!(atomic(|| server.add(balance, 3)).await.unwrap(), 3);
    assert_eq!(server.add(balance, 4).await.unwrap(), 7);
    settle().await;
    assert_eq!(balance.load(), 2);
}

#[apply(on_both_runtimes)]
async fn a_message_set_aside_is_tried_again_only_when_something_it_read_changes() {
    let (server, balance, other, runs) = (server().await, var(0), var(0), counter());
    let asker = start(server.call(move || {
        runs.bump();
        withdraw(balance, 5)
    }))
    .await;
    server.add(other, 1).await.unwrap();
    assert!(asker.is_waiting().await);
    assert_eq!(runs.get(), 1);
    balance.set(5).await;
    asker.await.unwrap();
}

#[apply(on_both_runtimes)]
async fn each_of_many_messages_set_aside_is_handled_once() {
    let (server, balance) = (server().await, var(0));
    let askers: Vec<_> = (0..20).map(|_| task(server.call(|| withdraw(balance, 1)))).collect();
    for _ in 0..25 {
        server.add(balance, 1).await.unwrap();
    }
    try_join_all(askers).await.unwrap();
    assert_eq!(server.add(balance, 0).await.unwrap(), 5);
}

#[apply(on_both_runtimes)]
async fn a_message_set_aside_takes_no_room() {
    let (server, balance) = (server_on(bounded(1)).await, var(0));
    for _ in 0..3 {
        server.tell(|| withdraw(balance, 1)).await.unwrap();
    }
    server.add(balance, 3).await.unwrap();
    settle().await;
    assert_eq!(balance.load(), 0);
}

#[apply(on_both_runtimes)]
async fn a_message_set_aside_is_given_up_with_the_last_address() {
    let ((addr, inbox), balance) = (mailbox(), var(0));
    let serving = serve_jobs(inbox).await;
    addr.send(job(|| withdraw(balance, 1))).await.unwrap();
    assert!(serving.is_waiting().await);
    drop(addr);
    serving.await.unwrap();
    balance.set(1).await;
    settle().await;
    assert_eq!(balance.load(), 1);
}

#[apply(on_both_runtimes)]
async fn an_asker_in_a_block_retries_with_its_handler() {
    let (server, balance, effects) = (server().await, var(0), Effects::new());
    let asker = start(atomic(move || async move {
        effects.cause().await?;
        server.call(|| withdraw(balance, 5)).await
    }))
    .await;
    assert_eq!(server.add(balance, 4).await.unwrap(), 4);
    assert!(asker.is_waiting().await);
    server.add(balance, 1).await.unwrap();
    asker.await.unwrap();
    effects.assert_once().await;
}

#[apply(on_both_runtimes)]
async fn or_else_chooses_between_servers_and_waits_for_either() {
    for funded in 0..2 {
        let (servers, balances) = ([server().await, server().await], [var(0), var(0)]);
        let from = move |n: usize| move || servers[n].call(move || withdraw(balances[n], 1));
        let asker = start(atomic(move || or_else(from(0), from(1)))).await;
        assert!(asker.is_waiting().await);
        servers[funded].add(balances[funded], 1).await.unwrap();
        asker.await.unwrap();
        assert_eq!(balances.map(TVar::load), [0, 0]);
    }
}

#[apply(on_both_runtimes)]
async fn a_handler_whose_retry_could_never_wake_gives_misuse() {
    let server = server().await;
    assert_fails!(server.call(retry::<()>).await, Error::Misuse(..));
    assert_fails!(atomic(|| server.call(retry::<()>)).await, Error::Misuse(..));
}
