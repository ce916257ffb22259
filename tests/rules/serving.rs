//! How `serve` takes its messages, and what a failing handler does.

use crate::support::*;

async fn append(x: &TVar<i64>, digit: i64) -> Result<()> {
    x.update(|x| *x = *x * 10 + digit).await;
    Ok(())
}

#[apply(on_both_runtimes)]
async fn one_handler_runs_at_a_time() {
    let (server, busy, overlaps) = (server().await, leak(tokio::sync::Mutex::new(())), counter());
    let handler = move || async move {
        let _alone = busy.try_lock().map_err(|_| overlaps.bump());
        yield_now().await;
        Ok(())
    };
    let clients = [(); 6].map(|()| {
        task(async move {
            for _ in 0..50 {
                server.tell(handler).await.unwrap();
                server.call(handler).await.unwrap();
                atomic(|| server.call(handler)).await.unwrap();
            }
        })
    });
    join_all(clients).await;
    assert_eq!(overlaps.get(), 0);
}

#[apply(on_both_runtimes)]
async fn a_stable_message_is_handled_in_a_block_of_its_own() {
    let (server, x, finish) = (server().await, var(0), gate());
    let handler = move || async move {
        x.set(1).await;
        finish.pass().await;
        Ok(())
    };
    server.tell(handler).await.unwrap();
    settle().await;
    assert_eq!(x.load(), 0);
    finish.open_and_settle().await;
    assert_eq!(x.load(), 1);
}

#[apply(on_both_runtimes)]
async fn a_plain_asker_is_answered_only_by_a_handling_that_committed() {
    let (server, x, runs) = (server().await, var(0), counter());
    let answer = server.ask(move |reply| async move {
        add(x, 1).await;
        reply.send(runs.bump());
        yield_now().await;
        if runs.get() < 3 { restart().await } else { Ok(()) }
    });
    assert_eq!((answer.await.unwrap(), x.load()), (3, 1));
}

#[apply(on_both_runtimes)]
async fn a_one_way_message_waits_until_it_is_stable() {
    let (server, handled) = (server().await, counter());
    let tell = move || server.tell(move || async move { Ok(_ = handled.bump()) });
    let (doomed, sender) = (hold(tell).await, hold(tell).await);
    server.call(async || Ok(())).await.unwrap();
    atomic(|| server.call(async || Ok(()))).await.unwrap();
    doomed.abort().await;
    settle().await;
    assert_eq!(handled.get(), 0);
    sender.commit().await;
    settle().await;
    assert_eq!(handled.get(), 1);
}

#[apply(on_both_runtimes)]
async fn an_ask_takes_its_blocks_earlier_messages_along() {
    for fails in [false, true] {
        let (server, x) = (server().await, var(0));
        let block = atomic(|| async {
            server.tell(|| append(x, 1)).await?;
            atomic(|| server.tell(|| append(x, 2))).await?;
            assert_eq!(server.add(x, 0).await?, 12);
            server.tell(|| append(x, 3)).await?;
            refuse_if(fails)
        });
        assert_eq!(block.await.is_err(), fails);
        assert_eq!(server.add(x, 0).await.unwrap(), if fails { 0 } else { 123 });
    }
}

#[apply(on_both_runtimes)]
async fn a_message_taken_along_by_an_undone_ask_is_handled_once_after_all() {
    let (server, x) = (server().await, var(0));
    let block = atomic(|| async {
        server.tell(|| append(x, 1)).await?;
        assert_refused(atomic(async || server.add(x, 5).await.and(refuse())).await);
        Ok(())
    });
    block.await.unwrap();
    assert_eq!(server.add(x, 0).await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn a_message_taken_along_survives_the_failure_of_the_asks_handler() {
    let (server, x) = (server().await, var(0));
    let block = atomic(|| async {
        server.tell(|| append(x, 1)).await?;
        Ok(server.call(async || refuse()).await)
    });
    assert_refused(block.await.unwrap());
    assert_eq!(server.add(x, 0).await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn an_ask_never_overtakes_its_own_senders_messages() {
    let (server, x, busy) = (server().await, var(0), gate());
    server.tell(move || async move { Ok(busy.pass().await) }).await.unwrap();
    let client = start(async move {
        server.tell(|| append(x, 1)).await?;
        atomic(|| server.tell(|| append(x, 2))).await?;
        atomic(|| server.add(x, 0)).await
    })
    .await;
    busy.open();
    assert_eq!(client.await.unwrap(), 12);
}

#[apply(on_both_runtimes)]
async fn an_earlier_message_whose_handler_needs_the_askers_variable_does_not_hang_it() {
    let (server, x, busy) = (server().await, var(0), gate());
    server.tell(move || async move { Ok(busy.pass().await) }).await.unwrap();
    let client = start(async move {
        server.tell(|| append(x, 1)).await?;
        atomic(async || append(x, 2).await.and(server.add(x, 0).await)).await
    })
    .await;
    busy.open();
    assert_eq!(client.await.unwrap(), 12);
}

#[apply(on_both_runtimes)]
async fn an_ask_passes_an_earlier_message_whose_handler_has_received_from_the_asker() {
    let (server, x, (addr, inbox)) = (server().await, var(0), channel::<()>());
    let client = start(async move {
        server.tell(move || async move { inbox.receive().await.and(append(x, 1).await) }).await?;
        atomic(async || addr.send(()).await.and(server.add(x, 2).await)).await
    })
    .await;
    assert_eq!(client.await.unwrap(), 2);
    assert_eq!(server.add(x, 0).await.unwrap(), 21);
}

#[apply(on_both_runtimes)]
async fn an_ask_in_a_block_needs_no_room() {
    let (server, x) = (server_on(bounded(1)).await, var(0));
    let _fills_it = hold(move || server.tell(async || Ok(()))).await;
    assert!(server.0.try_send(job(async || Ok(()))).is_err());
    assert_eq!(atomic(|| server.add(x, 1)).await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn a_failing_handler_is_undone_and_its_asker_gets_the_error() {
    let (server, effects) = (server().await, Effects::new());
    let failing = move || {
        server.ask(move |reply| async move {
            effects.cause().await?;
            reply.send(());
            refuse()
        })
    };
    assert_refused(failing().await);
    assert_refused(atomic(failing).await);
    let kept = Effects::new();
    let forgiving = atomic(|| async {
        server.call(move || kept.cause()).await?;
        Ok(failing().await)
    });
    assert_refused(forgiving.await.unwrap());
    effects.assert_none().await;
    kept.assert_once().await;
}

#[apply(on_both_runtimes)]
async fn a_panicking_handler_is_undone_and_its_asker_gets_panicked() {
    let (server, effects, x) = (server().await, Effects::new(), var(0));
    let panicking = move || {
        server.call::<(), _>(move || async move {
            effects.cause().await?;
            std::panic::resume_unwind(Box::new("out of ink"))
        })
    };
    for outcome in [panicking().await, atomic(panicking).await] {
        let error = outcome.unwrap_err();
        assert!(matches!(error, Error::Panicked(..)), "{error:?}");
        assert!(error.to_string().contains("out of ink"));
    }
    effects.assert_none().await;
    assert_eq!(server.add(x, 1).await.unwrap(), 1);
}

#[apply(on_both_runtimes)]
async fn a_failing_one_way_message_is_tried_once_and_serving_goes_on() {
    let (server, x, runs) = (server().await, var(0), counter());
    for fail in [refuse, crash] {
        let failing = move || async move {
            runs.bump();
            append(x, 9).await?;
            fail()
        };
        server.tell(failing).await.unwrap();
        let taken_along = atomic(|| async {
            server.tell(failing).await?;
            server.call(|| append(x, 1)).await
        });
        taken_along.await.unwrap();
    }
    assert_eq!((server.add(x, 0).await.unwrap(), runs.get()), (11, 4));
}

#[apply(on_both_runtimes)]
async fn serve_finishes_the_queue_and_returns_ok_when_the_mailbox_closes() {
    let ((addr, inbox), x) = (mailbox(), var(0));
    let serving = serve_jobs(inbox).await;
    for digit in 1..=3 {
        addr.send(job(move || append(x, digit))).await.unwrap();
    }
    drop(addr);
    serving.await.unwrap();
    assert_eq!(x.load(), 123);
}

#[apply(on_both_runtimes)]
async fn dropping_the_server_undoes_its_handling_and_frees_every_asker() {
    for in_block in [false, true] {
        let ((addr, inbox), effects) = (mailbox(), Effects::new());
        let (server, serving) = (Server(leak(addr)), serve_jobs(inbox).await);
        let ask = move || {
            server.call::<(), _>(move || async move {
                effects.cause().await?;
                pending().await
            })
        };
        let asker = move || async move { if in_block { atomic(ask).await } else { ask().await } };
        let askers = [start(asker()).await, start(asker()).await];
        serving.cancel().await;
        for asker in askers {
            assert_fails!(asker.await, Error::Closed | Error::NoReply);
        }
        effects.assert_none().await;
    }
}

#[apply(on_both_runtimes)]
async fn a_message_whose_handling_was_cut_short_is_there_for_the_next_server() {
    let ((addr, inbox), x) = (channel(), var(0));
    (1..=2).for_each(|digit| addr.try_send(digit).unwrap());
    let stuck = move |digit| async move {
        append(x, digit).await?;
        pending().await
    };
    start(inbox.serve(stuck)).await.cancel().await;
    start(inbox.serve(|digit| append(x, digit))).await;
    assert_eq!(x.load(), 12);
}
