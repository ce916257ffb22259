//! What a failing block leaves behind, and when its error may come out.

use std::panic::AssertUnwindSafe;

use futures::FutureExt;

use crate::support::*;

#[apply(on_both_runtimes)]
async fn success_commits_every_effect_once_however_many_attempts_it_took() {
    let (effects, runs) = (Effects::new(), counter());
    let block = atomic(|| async {
        effects.cause().await?;
        if runs.bump() < 3 { restart().await } else { Ok(()) }
    });
    block.await.unwrap();
    effects.assert_once().await;
}

#[apply(on_both_runtimes)]
async fn an_error_rolls_everything_back() {
    let effects = Effects::new();
    assert_refused(atomic(async || effects.cause().await.and(refuse())).await);
    effects.assert_none().await;
}

#[apply(on_both_runtimes)]
async fn a_panic_rolls_everything_back_and_resumes_in_the_caller() {
    let effects = Effects::new();
    let block = atomic(|| async {
        effects.cause().await?;
        crash()
    });
    let payload = AssertUnwindSafe(block).catch_unwind().await.unwrap_err();
    assert!(payload.is::<Refused>());
    effects.assert_none().await;
}

#[apply(on_both_runtimes)]
async fn dropping_a_running_block_rolls_everything_back() {
    let effects = Effects::new();
    hold(move || effects.cause()).await.cancel().await;
    effects.assert_none().await;
}

#[apply(on_both_runtimes)]
async fn dropping_a_block_that_waits_for_its_cluster_rolls_everything_back() {
    let (effects, barrier) = (Effects::new(), leak(Barrier::new(2)));
    let partner = hold(|| barrier.wait()).await;
    let ended = start(atomic(move || async move {
        effects.cause().await?;
        barrier.wait().await
    }))
    .await;
    ended.cancel().await;
    partner.end().await;
    assert!(partner.is_waiting().await);
    effects.assert_none().await;
}

#[apply(on_paused_clock)]
async fn a_timeout_rolls_back_a_running_an_ended_and_a_retrying_block() {
    for phase in ["running", "ended", "retrying"] {
        let (effects, (addr, inbox), began) = (Effects::new(), channel(), Instant::now());
        let sender = hold_send(addr, ()).await;
        let block = Block::new().timeout(SECOND).run(|| async {
            effects.cause().await?;
            match phase {
                "running" => pending().await,
                "ended" => inbox.receive().await,
                _ => wait_until(var(0).get().await == 1).await,
            }
        });
        assert_fails!(block.await, Error::Timeout);
        assert_eq!(began.elapsed().as_secs(), 1);
        sender.commit().await;
        effects.assert_none().await;
    }
}

#[apply(on_paused_clock)]
async fn a_timeout_spans_all_attempts() {
    let block = Block::new().timeout(SECOND).run(|| async {
        sleep(300 * MS).await;
        restart::<()>().await
    });
    assert_fails!(block.await, Error::Timeout);
}

#[apply(on_paused_clock)]
async fn a_block_that_committed_in_time_gives_no_timeout_however_late_it_is_polled() {
    let (x, barrier) = (var(0), leak(Barrier::new(2)));
    let partner = hold(|| barrier.wait()).await;
    let mut block = Box::pin(Block::new().timeout(SECOND).run(|| async {
        x.set(1).await;
        barrier.wait().await
    }));
    assert!(unless_stuck(&mut block).await.is_none());
    partner.commit().await;
    sleep(2 * SECOND).await;
    block.await.unwrap();
    assert_eq!(x.load(), 1);
}

#[apply(on_both_runtimes)]
async fn a_timeout_that_races_the_commit_tells_the_truth() {
    let (x, barrier, mut commits) = (var(0), leak(Barrier::new(2)), 0);
    let attempts = counter();
    let partner = task(async move {
        loop {
            let slow = atomic(|| async {
                barrier.wait().await?;
                sleep(attempts.bump() as u32 % 3 * MS).await;
                Ok(())
            });
            slow.await.unwrap();
        }
    });
    for _ in 0..100 {
        let block = Block::new().timeout(2 * MS).run(|| async {
            add(x, 1).await;
            barrier.wait().await
        });
        match block.await {
            Ok(()) => commits += 1,
            late => assert_fails!(late, Error::Timeout),
        }
        assert_eq!(x.load(), commits);
    }
    partner.cancel().await;
}

/// Fails by an error or by a panic; the panic is turned into the same error outside the block.
async fn failing_if<F>(
    panics: bool,
    must_fail: impl Fn() -> F + Copy + Send + Sync + 'static,
) -> Task<Result<()>>
where
    F: Future<Output = Result<bool>> + Send + 'static,
{
    let block = atomic(move || async move {
        match must_fail().await? {
            true if panics => crash(),
            fails => refuse_if(fails),
        }
    });
    let caught = AssertUnwindSafe(block).catch_unwind();
    start(caught.map(|outcome| outcome.unwrap_or_else(|_| refuse()))).await
}

#[apply(on_paused_clock)]
async fn a_failure_over_a_tentative_value_shares_the_fate_of_that_value() {
    for (panics, commits) in [(false, false), (false, true), (true, false), (true, true)] {
        let x = chained(0);
        let owner = hold(async || Ok(x.set(1).await)).await;
        let follower = failing_if(panics, async || Ok(x.get().await == 1)).await;
        assert!(follower.is_waiting().await);
        if commits {
            owner.commit().await;
            assert_refused(follower.await);
        } else {
            owner.abort().await;
            follower.await.unwrap();
        }
    }
}

#[apply(on_both_runtimes)]
async fn a_failure_over_a_value_that_the_sender_overwrote_runs_again() {
    for panics in [false, true] {
        let (x, (go, inbox)) = (var(0), channel());
        let reader = failing_if(panics, move || async move {
            let seen = x.get().await;
            inbox.receive().await?;
            Ok(seen == 0)
        })
        .await;
        let writer = hold(move || async move {
            x.set(1).await;
            go.send(()).await
        });
        writer.await.commit().await;
        reader.await.unwrap();
    }
}

#[apply(on_paused_clock)]
async fn a_failure_over_an_ended_partners_value_runs_again_if_that_is_undone() {
    let (x, upstream, (go, inbox)) = (var(0), channel(), channel());
    let root = hold_send(upstream.0, ()).await;
    let _ended = start(atomic(move || async move {
        upstream.1.receive().await?;
        x.set(1).await;
        go.send(()).await
    }))
    .await;
    let reader = failing_if(false, move || async move {
        inbox.receive().await?;
        Ok(x.get().await == 1)
    })
    .await;
    assert!(reader.is_waiting().await);
    root.abort().await;
    go.send(()).await.unwrap();
    reader.await.unwrap();
}

#[apply(on_paused_clock)]
async fn a_value_that_this_very_rollback_undoes_does_not_hold_the_error_back() {
    let (x, barrier, partner_ended) = (var(0), leak(Barrier::new(2)), gate());
    let reader = failing_if(false, move || async move {
        barrier.wait().await?;
        partner_ended.pass().await;
        Ok(x.get().await == 1)
    })
    .await;
    let partner = start(atomic(move || async move {
        barrier.wait().await?;
        x.set(1).await;
        Ok(())
    }))
    .await;
    partner_ended.open();
    assert_refused(reader.await);
    assert!(partner.is_waiting().await);
    assert_eq!(x.load(), 0);
}

#[apply(on_both_runtimes)]
async fn a_pending_message_does_not_hold_the_error_back() {
    for panics in [false, true] {
        let (addr, inbox) = channel();
        let sender = hold_send(addr, true).await;
        assert_refused(failing_if(panics, || inbox.receive()).await.await);
        sender.commit().await;
        assert_eq!(drain(inbox).await, [true]);
    }
}

#[apply(on_both_runtimes)]
async fn a_failure_over_a_message_annihilated_in_the_same_poll_runs_again() {
    let (addr, inbox) = channel();
    let mut sender = Box::pin(atomic(|| async {
        addr.send(true).await?;
        pending::<Result<()>>().await
    }));
    assert!(unless_stuck(&mut sender).await.is_none());
    let sender = std::sync::Mutex::new(Some(sender));
    let mut reader = Box::pin(atomic(|| async {
        let must_fail = inbox.receive().await?;
        drop(sender.lock().unwrap().take());
        refuse_if(must_fail)
    }));
    assert!(unless_stuck(&mut reader).await.is_none());
    addr.send(false).await.unwrap();
    reader.await.unwrap();
}
