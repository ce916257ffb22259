//! Blocks inside blocks.

use std::panic::AssertUnwindSafe;

use futures::FutureExt;

use crate::support::*;

#[apply(on_both_runtimes)]
async fn an_inner_error_undoes_only_the_inner_effects() {
    let (before, inner, after) = (Effects::new(), Effects::new(), Effects::new());
    let outer = atomic(|| async {
        before.cause().await?;
        assert_refused(atomic(async || inner.cause().await.and(refuse())).await);
        after.cause().await
    });
    outer.await.unwrap();
    before.assert_once().await;
    inner.assert_none().await;
    after.assert_once().await;
}

#[apply(on_both_runtimes)]
async fn an_inner_success_is_undone_with_whatever_encloses_it() {
    let effects = Effects::new();
    let middle = || async move {
        atomic(|| effects.cause()).await?;
        refuse()
    };
    assert_refused(atomic(middle).await);
    let outer = atomic(async || Ok(atomic(middle).await));
    assert_refused(outer.await.unwrap());
    effects.assert_none().await;
}

#[apply(on_both_runtimes)]
async fn each_level_gets_back_the_value_that_it_had_written() {
    for x in [var(0), chained(0)] {
        let outer = atomic(|| async {
            x.set(1).await;
            let middle = atomic(|| async {
                add(x, 1).await;
                let inner = atomic(|| async {
                    x.apply(|x| *x += 1).await;
                    refuse_if(x.get().await == 3)
                });
                assert_refused(inner.await);
                refuse_if(x.get().await == 2)
            });
            assert_refused(middle.await);
            Ok(x.get().await)
        });
        assert_eq!((outer.await.unwrap(), x.load()), (1, 1));
    }
}

#[apply(on_paused_clock)]
async fn an_inner_block_that_panics_is_dropped_or_times_out_is_undone_alone() {
    let (kept, inner) = (Effects::new(), Effects::new());
    let stuck = || async move {
        inner.cause().await?;
        pending::<Result<()>>().await
    };
    let outer = atomic(|| async {
        kept.cause().await?;
        let panicking = atomic(async || inner.cause().await.and_then(|()| crash()));
        assert!(AssertUnwindSafe(panicking).catch_unwind().await.is_err());
        assert!(tokio::time::timeout(MS, atomic(stuck)).await.is_err());
        assert_fails!(Block::new().timeout(MS).run(stuck).await, Error::Timeout);
        Ok(())
    });
    outer.await.unwrap();
    kept.assert_once().await;
    inner.assert_none().await;
}

#[apply(on_both_runtimes)]
async fn restart_in_an_inner_block_runs_the_outermost_again() {
    let (x, runs) = (var(0), counter());
    let outer = atomic(|| async {
        let run = runs.bump();
        add(x, 1).await;
        let _ = atomic(async || if run == 1 { restart().await } else { Ok(()) }).await;
        Ok(())
    });
    outer.await.unwrap();
    assert_eq!((runs.get(), x.load()), (2, 1));
}

#[apply(on_both_runtimes)]
async fn an_undone_receive_leaves_no_dependency_on_the_sender() {
    for sender_aborts in [false, true] {
        let (addr, inbox) = channel();
        let sender = hold_send(addr, 1).await;
        let inner = move || async move { inbox.receive().await.and(refuse()) };
        let outer = hold(move || async move { Ok(atomic(inner).await) }).await;
        if sender_aborts {
            sender.abort().await;
        }
        let runs = outer.runs();
        assert_refused(outer.commit().await);
        assert_eq!(runs.get(), 1);
    }
}

#[apply(on_both_runtimes)]
async fn an_undone_receive_keeps_the_dependency_of_an_earlier_one() {
    let (addr, inbox) = channel();
    let sender = hold(async || addr.send(1).await.and(addr.send(2).await)).await;
    let outer = start(atomic(move || async move {
        let first = inbox.receive().await?;
        assert_refused(atomic(async || inbox.receive().await.and(refuse())).await);
        Ok(first)
    }))
    .await;
    assert!(outer.is_waiting().await);
    sender.commit().await;
    assert_eq!((outer.await.unwrap(), drain(inbox).await), (1, vec![2]));
}

#[apply(on_both_runtimes)]
async fn an_undone_send_aborts_its_receiver_but_not_the_receiver_of_a_kept_one() {
    let (kept, undone, fail) = (channel(), channel(), gate());
    let safe = hold(|| kept.1.receive()).await;
    let doomed = hold(|| undone.1.receive()).await;
    let outer = hold(move || async move {
        kept.0.send(1).await?;
        let inner = atomic(|| async {
            undone.0.send(2).await?;
            fail.pass().await;
            refuse()
        });
        assert_refused(inner.await);
        Ok(())
    })
    .await;
    fail.open_and_settle().await;
    let runs = [outer.runs(), safe.runs(), doomed.runs()];
    assert_eq!(runs.map(Counter::get), [1, 1, 2]);
    outer.commit().await;
    assert_eq!(safe.commit().await, 1);
}

#[apply(on_both_runtimes)]
async fn the_outer_block_survives_the_abort_of_an_inner_partner() {
    let (count, runs) = (var(0), counter());
    let addr = counting_loop(count).await;
    let outer = atomic(|| async {
        runs.bump();
        assert_refused(atomic(async || addr.ask(|reply| reply).await.and(refuse())).await);
        addr.ask(|reply| reply).await
    });
    assert_eq!((outer.await.unwrap(), runs.get(), count.load()), (1, 1, 1));
}

#[apply(on_paused_clock)]
async fn the_outer_block_forgets_what_the_inner_read_from_an_aborted_partner() {
    for count in [var(0), chained(0)] {
        let (addr, runs) = (counting_loop(count).await, counter());
        let outer = atomic(|| async {
            runs.bump();
            let inner = atomic(|| async {
                addr.ask(|reply| reply).await?;
                refuse_if(count.get().await == 1)
            });
            assert_refused(inner.await);
            Ok(count.get().await)
        });
        assert_eq!((outer.await.unwrap(), runs.get()), (0, 1));
    }
}

#[apply(on_both_runtimes)]
async fn what_a_failed_inner_block_read_still_counts() {
    let (x, y, both_read) = (var(0), var(0), gate());
    let claim = |own: &'static TVar<i64>, other: &'static TVar<i64>| {
        start(atomic(move || async move {
            let free = atomic(async || refuse_if(other.get().await == 0)).await;
            both_read.pass().await;
            own.set(free.is_err().into()).await;
            Ok(())
        }))
    };
    let blocks = [claim(x, y).await, claim(y, x).await];
    both_read.open();
    try_join_all(blocks).await.unwrap();
    assert_eq!(x.load() + y.load(), 1);
}

#[apply(on_both_runtimes)]
async fn an_undone_barrier_wait_sends_only_the_other_parties_back() {
    let (barrier, runs) = (leak(Barrier::new(2)), counter());
    let partner = start(barrier.wait()).await;
    let outer = atomic(|| async {
        runs.bump();
        Ok(atomic(async || barrier.wait().await.and(refuse())).await)
    });
    assert_refused(outer.await.unwrap());
    assert_eq!(runs.get(), 1);
    assert!(partner.is_waiting().await);
}

#[apply(on_paused_clock)]
async fn what_a_dropped_inner_block_saw_can_reach_the_result_and_so_counts_as_read() {
    for commits in [false, true] {
        let x = chained(0);
        let owner = hold(async || Ok(x.set(1).await)).await;
        let outer = start(atomic(move || async move {
            let seen = log();
            let inner = atomic(async || {
                seen.push(x.update(|x| std::mem::replace(x, 9)).await);
                pending::<Result<()>>().await
            });
            assert!(futures::poll!(Box::pin(inner)).is_pending());
            Ok(seen.entries())
        }))
        .await;
        assert!(outer.is_waiting().await, "it has committed ahead of the value that it saw");
        match commits {
            true => owner.commit().await,
            false => owner.abort().await,
        }
        assert_eq!((outer.await.unwrap(), x.load()), (vec![commits.into()], commits.into()));
    }
}
