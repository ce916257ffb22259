//! Futures joined, raced and spawned inside a block.

use crate::support::*;

#[apply(on_both_runtimes)]
async fn joined_futures_commit_or_roll_back_together() {
    for fails in [false, true] {
        let (left, right) = (Effects::new(), Effects::new());
        let block = atomic(|| async {
            tokio::try_join!(left.cause(), atomic(|| right.cause()))?;
            refuse_if(fails)
        });
        assert_eq!(block.await.is_err(), fails);
        for effects in [left, right] {
            match fails {
                true => effects.assert_none().await,
                false => effects.assert_once().await,
            }
        }
    }
}

#[apply(on_both_runtimes)]
async fn joined_blocks_see_each_others_writes() {
    let (x, written, read) = (var(0), gate(), gate());
    let writer = || async move {
        add(x, 1).await;
        written.open();
        read.pass().await;
        Ok(x.get().await)
    };
    let sibling = || async move {
        written.pass().await;
        add(x, 10).await;
        read.open();
        Ok(())
    };
    let block = atomic(async || tokio::try_join!(atomic(writer), atomic(sibling)));
    assert_eq!((block.await.unwrap().0, x.load()), (11, 11));
}

/// Joins a block that writes `x` and fails with a sibling that runs in between.
async fn fail_around<F: Future>(x: &TVar<i64>, sibling: impl Fn() -> F) -> Result<()> {
    atomic(|| async {
        let (written, touched) = (gate(), gate());
        let failing = atomic(|| async {
            add(x, 1).await;
            written.open();
            touched.pass().await;
            refuse()
        });
        let sibling = async {
            written.pass().await;
            sibling().await;
            touched.open();
        };
        let (_ignored, ()) = tokio::join!(failing, sibling);
        Ok(())
    })
    .await
}

#[apply(on_both_runtimes)]
async fn failing_after_a_sibling_wrote_the_same_variable_is_misuse() {
    for x in [var(0), chained(0)] {
        assert_fails!(fail_around(x, || add(x, 10)).await, Error::Misuse(..));
        let nested = || atomic(async || Ok(add(x, 10).await));
        assert_fails!(fail_around(x, nested).await, Error::Misuse(..));
        assert_eq!(x.get().await, 0);
    }
}

#[apply(on_both_runtimes)]
async fn failing_after_a_sibling_read_the_write_is_misuse() {
    for x in [var(0), chained(0)] {
        assert_fails!(fail_around(x, || x.get()).await, Error::Misuse(..));
    }
}

#[apply(on_both_runtimes)]
async fn failing_beside_a_sibling_that_shares_nothing_undoes_only_the_failure() {
    let (x, sibling) = (var(0), Effects::new());
    fail_around(x, || sibling.cause()).await.unwrap();
    assert_eq!(x.load(), 0);
    sibling.assert_once().await;
}

#[apply(on_both_runtimes)]
async fn the_losing_block_of_a_race_is_undone() {
    let (loser, winner, caused) = (Effects::new(), Effects::new(), gate());
    let stuck = || async move {
        loser.cause().await?;
        caused.open();
        pending().await
    };
    let block = atomic(|| async {
        tokio::select! {
            outcome = atomic(stuck) => outcome,
            () = caused.pass() => winner.cause().await,
        }
    });
    block.await.unwrap();
    loser.assert_none().await;
    winner.assert_once().await;
}

#[apply(on_both_runtimes)]
async fn a_task_spawned_in_a_block_is_outside_it() {
    let effects = Effects::new();
    let block = atomic(|| async {
        task(effects.cause()).await?;
        assert_fails!(task(retry::<()>()).await, Error::Misuse(..));
        refuse()
    });
    assert_refused(block.await);
    effects.assert_once().await;
}

#[apply(on_both_runtimes)]
async fn blocks_joined_outside_any_block_are_separate() {
    let (kept, undone, barrier) = (Effects::new(), Effects::new(), Barrier::new(2));
    let failing = atomic(|| async {
        undone.cause().await?;
        yield_now().await;
        refuse()
    });
    let (failed, passed) = tokio::join!(failing, atomic(|| kept.cause()));
    assert_refused(failed);
    passed.unwrap();
    kept.assert_once().await;
    undone.assert_none().await;
    tokio::try_join!(barrier.wait(), atomic(|| barrier.wait())).unwrap();
}
