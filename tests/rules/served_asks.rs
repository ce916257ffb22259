//! An `ask` to a served mailbox is part of the asker's transaction.

use crate::support::*;

#[apply(on_both_runtimes)]
async fn asker_and_handler_see_each_others_writes_over_several_asks() {
    for x in [var(0), chained(0)] {
        let server = server().await;
        let block = atomic(|| async {
            x.set(1).await;
            let first = server.add(x, 10).await?;
            add(x, 100).await;
            Ok((first, server.add(x, 1000).await?, x.load()))
        });
        assert_eq!((block.await.unwrap(), x.load()), ((11, 1111, 0), 1111));
    }
}

#[apply(on_both_runtimes)]
async fn a_handling_commits_or_rolls_back_with_its_asker_through_any_depth() {
    let (front, back) = (server().await, server().await);
    let ask =
        |effects: Effects| hold(move || front.call(move || back.call(move || effects.cause())));
    let (failed, dropped, kept) = (Effects::new(), Effects::new(), Effects::new());
    ask(failed).await.abort().await;
    ask(dropped).await.cancel().await;
    ask(kept).await.commit().await;
    failed.assert_none().await;
    dropped.assert_none().await;
    kept.assert_once().await;
}

#[apply(on_both_runtimes)]
async fn an_ask_made_before_serving_begins_is_still_part_of_its_block() {
    let ((addr, inbox), x) = (mailbox(), var(0));
    let server = Server(leak(addr));
    let twice = move || async move { server.add(x, 1).await.and(server.add(x, 1).await) };
    let asker = start(atomic(twice)).await;
    serve_jobs(inbox).await;
    assert_eq!(asker.await.unwrap(), 2);
}

#[apply(on_paused_clock)]
async fn an_audit_never_sees_half_a_transfer() {
    let (from, to, x, y, resume) = (server().await, server().await, var(10), var(0), gate());
    let transfer = start(atomic(move || async move {
        from.add(x, -10).await?;
        resume.pass().await;
        to.add(y, 10).await
    }))
    .await;
    let audit = move || async move {
        let credit = to.call(async || Ok(y.get().await)).await?;
        Ok(credit + from.call(async || Ok(x.get().await)).await?)
    };
    let audit = start(atomic(audit)).await;
    resume.open();
    assert_eq!(try_join_all([transfer, audit]).await.unwrap(), [10, 10]);
}

#[apply(on_both_runtimes)]
async fn an_ask_returns_when_its_handler_ends_not_when_it_answers() {
    let (server, x, finish) = (server().await, var(0), gate());
    let handler = move |reply: Reply<()>| async move {
        reply.send(());
        finish.pass().await;
        x.set(1).await;
        Ok(())
    };
    let asker = start(atomic(move || async move {
        server.ask(handler).await?;
        Ok(x.get().await)
    }))
    .await;
    finish.open();
    assert_eq!(asker.await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn a_handler_that_ends_without_answering_gives_no_reply() {
    let (server, kept) = (server().await, log());
    let silent = || server.ask(async |_: Reply<()>| Ok(()));
    assert_fails!(silent().await, Error::NoReply);
    assert_fails!(atomic(silent).await, Error::NoReply);
    let keeping =
        atomic(|| server.ask(move |reply: Reply<()>| async move { Ok(kept.push(reply)) }));
    assert_fails!(keeping.await, Error::NoReply);
}

#[apply(on_both_runtimes)]
async fn an_ask_dropped_while_it_is_handled_is_undone_and_frees_the_server() {
    let (server, effects, x, caused) = (server().await, Effects::new(), var(0), gate());
    let stuck = move || async move {
        effects.cause().await?;
        caused.open();
        pending::<Result<()>>().await
    };
    let block = atomic(|| async {
        tokio::select! {
            _ = server.call(stuck) => unreachable!("the handler never ends"),
            () = caused.pass() => server.add(x, 1).await,
        }
    });
    assert_eq!(block.await.unwrap(), 1);
    effects.assert_none().await;
}

#[apply(on_both_runtimes)]
async fn the_abort_of_an_asker_stops_its_running_handler() {
    let (server, x) = (server().await, var(0));
    let asker = hold(move || server.call(pending::<Result<()>>)).await;
    asker.cancel().await;
    assert_eq!(server.add(x, 1).await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn joined_asks_are_handled_one_after_another() {
    let (left, right, x) = (server().await, server().await, var(0));
    let slow_add = move || async move {
        let seen = x.get().await;
        sleep(2 * MS).await;
        x.set(seen + 1).await;
        Ok(())
    };
    let joined = move || try_join_all([left, right, left].map(|server| server.call(slow_add)));
    atomic(joined).await.unwrap();
    assert_eq!(x.load(), 3);
    server().await.call(joined).await.unwrap();
    assert_eq!(x.load(), 6);
}

#[apply(on_both_runtimes)]
async fn one_of_two_joined_asks_may_fail_on_a_shared_variable() {
    let (left, right, x) = (server().await, server().await, var(0));
    let failing = move || async move {
        add(x, 100).await;
        sleep(2 * MS).await;
        refuse()
    };
    let block = atomic(async || Ok(tokio::join!(left.call(failing), right.add(x, 1))));
    let (failed, added) = block.await.unwrap();
    assert_refused(failed);
    assert_eq!((added.unwrap(), x.load()), (1, 1));
}

#[apply(on_paused_clock)]
async fn two_callers_in_opposite_order_both_finish_at_once() {
    let accounts = [(server().await, var(0)), (server().await, var(0))];
    let (cross, began, runs) = (gate(), Instant::now(), [counter(), counter()]);
    let caller = |index: usize| {
        start(atomic(move || async move {
            runs[index].bump();
            let ((first, x), (second, y)) = (accounts[index], accounts[1 - index]);
            first.add(x, 1).await?;
            cross.pass().await;
            second.add(y, 1).await
        }))
    };
    let callers = [caller(0).await, caller(1).await];
    cross.open();
    assert_eq!(try_join_all(callers).await.unwrap(), [1, 2]);
    assert_eq!((runs[0].get(), began.elapsed()), (1, Duration::ZERO));
}

#[apply(on_paused_clock)]
async fn a_second_ask_gets_past_a_handler_that_waits_for_the_first() {
    let (server, x, again, began) = (server().await, var(0), gate(), Instant::now());
    let twice = start(atomic(move || async move {
        server.add(x, 1).await?;
        again.pass().await;
        server.add(x, 1).await
    }))
    .await;
    let plain = start(server.add(x, 10)).await;
    let in_block = start(atomic(move || server.add(x, 10))).await;
    again.open();
    assert_eq!(twice.await.unwrap(), 2);
    try_join_all([plain, in_block]).await.unwrap();
    assert_eq!((x.load(), began.elapsed()), (22, Duration::ZERO));
}

#[apply(on_paused_clock)]
async fn two_handlers_that_ask_each_other_both_finish_at_once() {
    for in_block in [false, true] {
        let (a, b, x, cross) = (server().await, server().await, var(0), gate());
        let call = |own: Server, other: Server| {
            let ask = move || {
                own.call(move || async move {
                    cross.pass().await;
                    other.add(x, 1).await
                })
            };
            start(async move { if in_block { atomic(ask).await } else { ask().await } })
        };
        let (callers, began) = ([call(a, b).await, call(b, a).await], Instant::now());
        cross.open();
        try_join_all(callers).await.unwrap();
        assert_eq!((x.load(), began.elapsed()), (2, Duration::ZERO));
    }
}

#[apply(on_paused_clock)]
async fn a_call_chain_that_comes_back_gives_deadlock_at_once() {
    let (a, b, x, began) = (server().await, server().await, var(0), Instant::now());
    let direct = move || a.call(move || a.add(x, 1));
    let around = move || a.call(move || b.call(move || atomic(move || a.add(x, 1))));
    assert_fails!(direct().await, Error::Deadlock(..));
    assert_fails!(atomic(direct).await, Error::Deadlock(..));
    assert_fails!(around().await, Error::Deadlock(..));
    assert_fails!(atomic(around).await, Error::Deadlock(..));
    assert_eq!(began.elapsed(), Duration::ZERO);
    assert_eq!(a.add(x, 1).await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn a_handler_may_send_to_its_own_mailbox() {
    let (server, (done, inbox)) = (server().await, channel());
    let ask = atomic(|| server.call(move || server.tell(|| done.send(1))));
    ask.await.unwrap();
    assert_eq!(inbox.receive().await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn members_of_one_cluster_may_ask_the_same_server() {
    let (server, x, barrier) = (server().await, var(0), leak(Barrier::new(3)));
    let party = move || async move {
        barrier.wait().await?;
        server.add(x, 1).await
    };
    try_join_all([(); 3].map(|()| task(atomic(party)))).await.unwrap();
    assert_eq!(x.load(), 3);
}

#[apply(on_both_runtimes)]
async fn a_handler_may_ask_a_server_that_a_joined_ask_is_waiting_for() {
    let (a, b, x) = (server().await, server().await, var(0));
    let joined =
        async || tokio::try_join!(a.call(move || b.add(x, 1)), b.call(move || a.add(x, 1)));
    atomic(joined).await.unwrap();
    assert_eq!(x.load(), 2);
}

#[apply(on_both_runtimes)]
async fn a_joined_ask_gets_its_turn_when_the_one_before_is_dropped() {
    let (a, b, x, begun) = (server().await, server().await, var(0), gate());
    let stuck = move || async move {
        add(x, 100).await;
        begun.open();
        pending::<Result<()>>().await
    };
    let block = atomic(|| async {
        let first = Block::new().timeout(20 * MS).run(|| a.call(stuck));
        let second = async {
            begun.pass().await;
            b.add(x, 1).await
        };
        tokio::join!(first, second).1
    });
    assert_eq!(block.await.unwrap(), 1);
}

#[apply(on_paused_clock)]
async fn an_ask_whose_request_holds_no_reply_never_commits_half_a_handling() {
    let (server, x, y) = (server().await, var(0), var(0));
    let handler = move || async move {
        add(x, 1).await;
        sleep(10 * MS).await;
        add(y, 1).await;
        Ok(())
    };
    server.tell(async || Ok(sleep(MS).await)).await.unwrap();
    let block = atomic(async || {
        assert_fails!(server.0.ask(|_: Reply<()>| job(handler)).await, Error::NoReply);
        sleep(5 * MS).await;
        Ok(())
    });
    block.await.unwrap();
    sleep(SECOND).await;
    assert_eq!((x.load(), y.load()), (1, 1));
}

#[apply(on_both_runtimes)]
async fn the_first_of_three_joined_asks_gives_its_own_error() {
    let (server, x) = (server().await, var(0));
    let ask = move |fails| {
        server.call(move || async move {
            refuse_if(fails)?;
            Ok(add(x, 1).await)
        })
    };
    assert_refused(atomic(async || try_join_all([true, false, false].map(ask)).await).await);
}

#[apply(on_both_runtimes)]
async fn of_two_raced_asks_to_one_server_only_the_winner_counts() {
    let (server, x) = (server().await, var(0));
    for round in 1..=20 {
        let block = atomic(async || {
            tokio::select! { sum = server.add(x, 1) => sum, sum = server.add(x, 1) => sum }
        });
        assert_eq!((block.await.unwrap(), x.load()), (round, round));
    }
}
