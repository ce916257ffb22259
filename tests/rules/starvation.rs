//! Calls and long blocks among blocks that arrive at a fixed rate, however many are still open.

use tokio::time::timeout;

use crate::support::*;

/// Starts a `link` each `gap`, and returns whether a call outside a block gets through.
async fn a_call_gets_past<F>(
    x: &'static TVar<i64>,
    gap: Duration,
    link: impl Fn() -> F + Copy + Send + Sync + 'static,
) -> bool
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let stream = task(async move {
        loop {
            task(atomic(link));
            sleep(gap).await;
        }
    });
    sleep(10 * gap).await;
    let passed = timeout(60 * SECOND, x.set(-1)).await.is_ok();
    stream.cancel().await;
    passed
}

#[apply(on_paused_clock)]
async fn a_call_gets_through_a_stream_of_chained_blocks_that_wait_for_replies() {
    let x = chained(0);
    let link = move || async move {
        add(x, 1).await;
        let (peer, requests) = mailbox::<Reply<()>>();
        tokio::spawn(async move {
            sleep(50 * MS).await;
            atomic(async || Ok(requests.receive().await?.send(()))).await
        });
        peer.ask(|reply| reply).await
    };
    assert!(a_call_gets_past(x, 20 * MS, link).await, "the call starves");
}

#[apply(on_paused_clock)]
async fn a_call_gets_through_a_stream_of_slow_chained_blocks() {
    for length in [50, 150, 330, 1010] {
        let x = chained(0);
        let link = move || async move {
            x.apply(|x| *x += 1).await;
            Ok(sleep(length * MS).await)
        };
        assert!(a_call_gets_past(x, 37 * MS, link).await, "it starves among blocks of {length} ms");
    }
}

#[apply(on_paused_clock)]
async fn a_long_block_gets_through_a_stream_of_chained_writers() {
    let x = chained(0);
    task(async move {
        loop {
            task(atomic(move || async move { Ok((add(x, 1).await, sleep(50 * MS).await)) }));
            sleep(37 * MS).await;
        }
    });
    sleep(SECOND).await;
    let long = atomic(async || {
        let seen = x.get().await;
        sleep(SECOND).await;
        Ok(x.set(seen + 1_000_000).await)
    });
    long.await.unwrap();
    assert!(x.load() > 1_000_000);
}

#[apply(on_paused_clock)]
async fn a_long_audit_gets_through_a_stream_of_served_transfers() {
    let accounts = [(server().await, var(0)), (server().await, var(0)), (server().await, var(0))];
    task(async move {
        for round in 0.. {
            let [(from, x), (to, y)] =
                [round % 3, (round / 3 + round + 1) % 3].map(|at| accounts[at]);
            task(atomic(move || async move {
                from.add(x, -1).await?;
                sleep(3 * MS).await;
                to.add(y, 1).await
            }));
            sleep(10 * MS).await;
        }
    });
    let audit = atomic(async || {
        let mut total = 0;
        for (server, balance) in accounts {
            total += server.call(move || async move { Ok(balance.get().await) }).await?;
            sleep(300 * MS).await;
        }
        Ok(total)
    });
    assert_eq!(audit.await.unwrap(), 0);
}

#[apply(on_paused_clock)]
async fn an_audit_in_a_loop_leaves_writers_most_of_the_time() {
    let (accounts, audits) = ([(); 10].map(|()| var(0)), var(0));
    task(async move {
        loop {
            let audit = atomic(move || async move {
                for account in accounts {
                    account.get().await;
                    sleep(2 * MS).await;
                }
                Ok(())
            });
            audit.await.unwrap();
            add(audits, 1).await;
        }
    });
    let writes = async {
        loop {
            add(accounts[0], 1).await;
            sleep(MS).await;
        }
    };
    timeout(SECOND, writes).await.unwrap_err();
    let (writes, audits) = (accounts[0].load(), audits.load());
    assert!(writes >= 600 && audits >= 10, "{writes} writes and {audits} audits");
}

/// Has two parked blocks hold `x`: a reader that has lost often enough to reserve it, and a writer
/// that has taken the reader's message, and so passes the reservation. Neither can ever commit.
async fn hold_by_a_reserver_and_its_partner(x: &'static TVar<i64>) {
    let ((addr, inbox), (_, silence)) = (channel(), channel::<()>());
    start(atomic(move || async move {
        addr.send(()).await?;
        x.get().await;
        silence.receive().await
    }))
    .await;
    for _ in 0..2 {
        x.set(0).await;
        settle().await;
    }
    start(atomic(move || async move {
        inbox.receive().await?;
        Ok(add(x, 100).await)
    }))
    .await;
}

#[apply(on_paused_clock)]
async fn a_writer_gets_past_a_parked_reserver_and_its_parked_partner() {
    let x = var(0);
    hold_by_a_reserver_and_its_partner(x).await;
    let write = Block::new().timeout(SECOND).run(async || Ok(add(x, 1).await));
    assert!(write.await.is_ok(), "the writer starves");
    assert_eq!(x.load(), 1);
}

#[apply(on_paused_clock)]
async fn a_message_whose_handler_has_given_way_is_handled_past_two_parked_holders() {
    let (x, y, server, runs) = (var(0), var(0), server().await, counter());
    hold_by_a_reserver_and_its_partner(x).await;
    let ask = gate();
    let asker = start(atomic(move || async move {
        add(y, 1).await;
        ask.pass().await;
        server.call(async || Ok(())).await
    }))
    .await;
    let handler = move || async move {
        runs.bump();
        add(y, 1).await;
        Ok(add(x, 1).await)
    };
    server.tell(handler).await.unwrap();
    settle().await;
    // The handler waits for the asker's variable, so the ask puts its message back.
    ask.open();
    asker.await.unwrap();
    sleep(60 * SECOND).await;
    assert_eq!((runs.get(), x.load(), y.load()), (2, 1, 2));
}
