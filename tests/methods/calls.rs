//! A call is a nested part of the caller's block, or a block of its own.

use futures::FutureExt;

use crate::fixtures::*;
use crate::support::*;

#[apply(on_both_runtimes)]
async fn calls_commit_or_roll_back_with_their_block() {
    let (from, to) = (account(50), account(0));
    let transfer = || async {
        to.deposit(30).await?;
        from.withdraw(30).await
    };
    atomic(transfer).await.unwrap();
    assert_refused(atomic(transfer).await);
    assert_eq!((balance(from).await, balance(to).await), (20, 30));
}

#[test]
fn a_block_of_calls_commits_in_one_poll_without_a_runtime() {
    let (from, to) = (account(50), account(0));
    let block = atomic(|| async {
        from.pay(to, 30).await?;
        to.deposit(1).await?;
        to.balance().await
    });
    assert_eq!(block.now_or_never().unwrap().unwrap(), 31);
    assert_eq!(atomic_blocking(|| from.balance()).unwrap(), 20);
}

#[apply(on_both_runtimes)]
async fn an_error_or_a_panic_undoes_that_call_alone() {
    let account = account(0);
    let block = atomic(|| async {
        account.deposit(5).await?;
        assert_refused(account.withdraw(100).await);
        assert_fails!(account.explode(1000).await, Error::Panicked(_));
        account.deposit(2).await?;
        account.balance().await
    });
    assert_eq!(block.await.unwrap(), 7);
    assert_fails!(account.explode(1000).await, Error::Panicked(_));
    assert_eq!(balance(account).await, 7);
}

#[apply(on_both_runtimes)]
async fn every_effect_of_a_method_goes_with_it() {
    let account = account(0);
    for ending in [refuse, crash] {
        let effects = Effects::new();
        let failing = job(move || async move { effects.cause().await.and_then(|()| ending()) });
        atomic(|| async { Ok(account.write(1, failing.clone()).await.unwrap_err()) })
            .await
            .unwrap();
        effects.assert_none().await;
    }
    let effects = Effects::new();
    account.write(1, job(move || effects.cause())).await.unwrap();
    effects.assert_once().await;
    assert_eq!(balance(account).await, 1);
}

#[apply(on_both_runtimes)]
async fn a_method_that_retries_holds_nothing_and_wakes_on_a_change() {
    let (from, to) = (account(0), account(0));
    let payment = start(from.pay(to, 30)).await;
    from.deposit(20).await.unwrap();
    assert!(payment.is_waiting().await);
    from.deposit(20).await.unwrap();
    payment.await.unwrap();
    assert_eq!((balance(from).await, balance(to).await), (10, 30));
}

#[apply(on_both_runtimes)]
async fn or_else_chooses_between_calls_also_inside_a_method() {
    let (first, second, till) = (account(0), account(0), account(0));
    let either = job(move || or_else(move || first.take(5), move || second.take(5)));
    let sale = start(till.write(5, either)).await;
    assert!(sale.is_waiting().await);
    second.deposit(6).await.unwrap();
    sale.await.unwrap();
    assert_eq!(join_all([first, second, till].map(balance)).await, [0, 1, 5]);
}

#[apply(on_both_runtimes)]
async fn methods_that_meet_at_a_barrier_commit_together() {
    let (one, other, barrier) = (account(0), account(0), leak(Barrier::new(2)));
    let meet = move || job(move || barrier.wait());
    let first = start(one.write(1, meet())).await;
    let second = hold(move || other.write(1, meet())).await;
    assert!(first.is_waiting().await);
    second.commit().await;
    first.await.unwrap();
    assert_eq!((balance(one).await, balance(other).await), (1, 1));
}

#[apply(on_both_runtimes)]
async fn methods_and_served_asks_mix_in_one_block() {
    let (outer, inner, server, count) = (account(0), account(0), server().await, var(0));
    let handler = move || async move {
        add(count, 1).await;
        inner.write(1, yielding()).await
    };
    for fails in [true, false] {
        let block = atomic(|| async {
            outer.write(1, job(move || server.call(handler))).await?;
            refuse_if(fails)
        });
        assert_eq!(block.await.is_err(), fails);
    }
    assert_eq!((balance(outer).await, balance(inner).await, count.load()), (1, 1, 1));
}

#[apply(on_both_runtimes)]
async fn a_dropped_call_is_undone_and_the_block_goes_on() {
    let (account, never) = (account(0), gate());
    assert!(account.write(100, passing(never)).now_or_never().is_none());
    let block = atomic(|| async {
        account.deposit(1).await?;
        assert!(account.write(100, passing(never)).now_or_never().is_none());
        account.deposit(1).await
    });
    block.await.unwrap();
    assert_eq!(balance(account).await, 2);
}

#[apply(on_paused_clock)]
async fn a_timeout_undoes_a_call_that_waits() {
    let (account, hurried) = (account(0), Block::new().timeout(SECOND));
    assert_fails!(hurried.run(|| account.write(1, passing(gate()))).await, Error::Timeout);
    let nested = atomic(|| async { Ok(hurried.run(|| account.take(1)).await) });
    assert_fails!(nested.await.unwrap(), Error::Timeout);
    assert_eq!(balance(account).await, 0);
}

#[apply(on_both_runtimes)]
async fn an_error_that_rests_on_a_stale_state_does_not_come_out() {
    let (account, go) = (account(0), gate());
    let check = start(atomic(move || async move {
        let seen = account.read(passing(go)).await?;
        refuse_if(seen == 0)
    }))
    .await;
    account.deposit(1).await.unwrap();
    go.open();
    check.await.unwrap();
}

#[apply(on_both_runtimes)]
async fn a_call_that_leaves_its_block_is_refused() {
    let (account, escaped) = (account(0), std::sync::Mutex::new(None));
    let block = atomic(|| async {
        let mut call = account.write(1, passing(gate())).boxed();
        assert!(futures::poll!(&mut call).is_pending());
        Ok(*escaped.lock().unwrap() = Some(call))
    });
    block.await.unwrap();
    let call = escaped.into_inner().unwrap().unwrap();
    assert_fails!(call.await, Error::Misuse(_));
    assert_eq!(balance(account).await, 0);
}
