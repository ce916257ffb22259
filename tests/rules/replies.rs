//! `ask` and `Reply`, without `serve`.

use crate::support::*;

type Request = Reply<i32>;

/// An asker outside any block, and the `Reply` that it waits on.
async fn open_request() -> (Task<Result<i32>>, Request) {
    let (addr, inbox) = channel();
    let asker = start(addr.ask(|reply| reply)).await;
    (asker, inbox.receive().await.unwrap())
}

async fn hold_answer(reply: Request, answer: i32) -> Held<()> {
    let reply = leak(reply);
    hold(move || async move { Ok(reply.clone().send(answer)) }).await
}

#[apply(on_both_runtimes)]
async fn the_first_answer_wins() {
    let (asker, reply) = open_request().await;
    reply.clone().send(1);
    reply.send(2);
    assert_eq!(asker.await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn an_answer_from_a_block_arrives_when_it_commits() {
    let (asker, reply) = open_request().await;
    let answerer = hold_answer(reply, 1).await;
    assert!(asker.is_waiting().await);
    answerer.commit().await;
    assert_eq!(asker.await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn an_annihilated_answer_leaves_the_request_open() {
    let (asker, reply) = open_request().await;
    hold_answer(reply.clone(), 1).await.abort().await;
    assert!(asker.is_waiting().await);
    reply.send(2);
    assert_eq!(asker.await.unwrap(), 2);
}

#[apply(on_both_runtimes)]
async fn the_next_attempt_answers_whether_or_not_the_asker_is_in_a_block() {
    for in_block in [false, true] {
        let ((addr, inbox), runs) = (channel::<Reply<usize>>(), counter());
        task(atomic(move || async move {
            let reply = inbox.receive().await?;
            let run = runs.bump();
            reply.send(run);
            yield_now().await;
            if run < 3 { restart().await } else { Ok(()) }
        }));
        let ask = || addr.ask(|reply| reply);
        let answer = if in_block { atomic(ask).await } else { ask().await };
        assert_eq!(answer.unwrap(), runs.get());
        assert!(runs.get() >= 3);
    }
}

#[apply(on_both_runtimes)]
async fn dropping_the_last_copy_of_a_reply_gives_no_reply() {
    let (asker, reply) = open_request().await;
    drop(reply.clone());
    assert!(asker.is_waiting().await);
    drop(reply);
    assert_fails!(asker.await, Error::NoReply);
}

#[apply(on_both_runtimes)]
async fn a_request_that_may_be_put_back_can_still_be_answered() {
    let (addr, inbox) = channel::<Request>();
    let asker = start(addr.ask(|reply| reply)).await;
    let careless = hold(async || inbox.receive().await.map(drop)).await;
    assert!(asker.is_waiting().await);
    careless.abort().await;
    inbox.receive().await.unwrap().send(1);
    assert_eq!(asker.await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn a_block_that_ends_without_answering_gives_no_reply() {
    for in_block in [false, true] {
        let (addr, inbox) = channel::<Request>();
        task(atomic(async || inbox.receive().await.map(drop)));
        let ask = || addr.ask(|reply| reply);
        let answer = if in_block { atomic(ask).await } else { ask().await };
        assert_fails!(answer, Error::NoReply);
    }
}

#[apply(on_both_runtimes)]
async fn a_reply_kept_in_a_variable_can_be_answered_later() {
    let ((addr, inbox), kept) = (channel::<Request>(), TVar::new(None));
    let asker = start(addr.ask(|reply| reply)).await;
    let keep = atomic(async || Ok(kept.set(Some(inbox.receive().await?)).await));
    keep.await.unwrap();
    assert!(asker.is_waiting().await);
    kept.update(Option::take).await.unwrap().send(1);
    assert_eq!(asker.await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn a_request_whose_mailbox_is_gone_gives_closed() {
    let (addr, inbox) = mailbox::<Request>();
    let addr = leak(addr);
    let ask = || addr.ask(|reply| reply);
    let queued = [start(ask()).await, start(atomic(ask)).await];
    drop(inbox);
    for asker in queued {
        assert_fails!(asker.await, Error::Closed);
    }
    assert_fails!(ask().await, Error::Closed);
    assert_fails!(atomic(ask).await, Error::Closed);
}

#[apply(on_both_runtimes)]
async fn a_request_already_received_outlives_its_mailbox() {
    let (addr, inbox) = mailbox::<Request>();
    let asker = start(leak(addr).ask(|reply| reply)).await;
    let reply = inbox.receive().await.unwrap();
    drop(inbox);
    assert!(asker.is_waiting().await);
    reply.send(1);
    assert_eq!(asker.await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn answering_an_asker_that_has_left_does_no_harm() {
    let ((asker, reply), x) = (open_request().await, var(0));
    asker.cancel().await;
    let answer = atomic(|| async {
        reply.clone().send(1);
        x.set(1).await;
        Ok(())
    });
    answer.await.unwrap();
    assert_eq!(x.load(), 1);
}

#[apply(on_both_runtimes)]
async fn asker_and_answerer_commit_together_or_not_at_all() {
    let count = var(0);
    let addr = counting_loop(count).await;
    let doomed = hold(|| addr.ask(|reply| reply)).await;
    assert_eq!(count.load(), 0);
    doomed.abort().await;
    assert_eq!(atomic(|| addr.ask(|reply| reply)).await.unwrap(), 1);
    assert_eq!(count.load(), 1);
}

#[apply(on_both_runtimes)]
async fn a_pending_answer_wins_over_a_later_stable_one() {
    let (asker, reply) = open_request().await;
    let first = hold_answer(reply.clone(), 1).await;
    reply.send(2);
    first.commit().await;
    assert_eq!(asker.await.unwrap(), 1);
}
