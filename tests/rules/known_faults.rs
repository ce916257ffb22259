//! Faults that transactional and channel libraries are known to have shipped.

use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use crate::support::*;

#[apply(on_both_runtimes)]
async fn a_group_commit_does_not_deadlock_when_members_touch_the_same_data() {
    let (x, y, barrier) = (var(0), var(0), leak(Barrier::new(4)));
    for round in 1..=25 {
        let members = [(x, y), (y, x), (x, y), (y, x)].map(|(first, second)| {
            task(atomic(move || async move {
                barrier.wait().await?;
                add(first, 1).await;
                yield_now().await;
                add(second, 1).await;
                Ok(())
            }))
        });
        try_join_all(members).await.unwrap();
        assert_eq!((x.load(), y.load()), (4 * round, 4 * round));
    }
}

#[apply(on_both_runtimes)]
async fn a_failed_transaction_does_not_break_the_next_one() {
    let (server, effects) = (server().await, Effects::new());
    let cause = move || server.call(move || effects.cause());
    assert_refused(atomic(async || cause().await.and(refuse())).await);
    let handler_panics = atomic(async || cause().await.and(server.call(async || crash()).await));
    assert_fails!(handler_panics.await, Error::Panicked(..));
    let stuck = || async move {
        cause().await?;
        pending::<Result<()>>().await
    };
    assert_fails!(Block::new().timeout(MS).run(stuck).await, Error::Timeout);
    assert!(unless_stuck(atomic(stuck)).await.is_none());
    atomic(cause).await.unwrap();
    effects.assert_once().await;
}

#[apply(on_both_runtimes)]
async fn an_aborted_transactions_queued_request_never_runs() {
    let (server, busy, handled) = (server().await, gate(), counter());
    server.tell(move || async move { Ok(busy.pass().await) }).await.unwrap();
    let count = move || async move { Ok(_ = handled.bump()) };
    let asker = hold(move || async move {
        server.tell(count).await?;
        server.call(count).await
    });
    asker.await.cancel().await;
    busy.open_and_settle().await;
    assert_eq!(handled.get(), 0);
}

#[apply(on_both_runtimes)]
async fn or_else_drops_the_first_branchs_writes_and_keeps_its_reads() {
    let (x, flag, resume) = (var(0), var(0), gate());
    let first = move || async move {
        x.set(100).await;
        wait_until(flag.get().await == 1).await.map(|()| "first")
    };
    let second = move || async move {
        assert_eq!(x.get().await, 0);
        resume.pass().await;
        flag.update(|flag| *flag += 10).await;
        Ok("second")
    };
    let block = start(atomic(move || or_else(first, second))).await;
    flag.set(1).await;
    resume.open();
    assert_eq!((block.await.unwrap(), x.load()), ("first", 100));
}

#[apply(on_both_runtimes)]
async fn a_block_that_makes_new_variables_on_each_attempt_commits() {
    let list = leak(TVar::new(Vec::new()));
    let push = move || async move {
        let length = list.with(Vec::len).await;
        let node = TVar::new(0);
        node.set(node.get().await + length).await;
        yield_now().await;
        list.update(|list| list.push(node)).await;
        Ok(())
    };
    try_join_all((0..30).map(|_| task(atomic(push)))).await.unwrap();
    assert!(list.load().iter().map(TVar::load).eq(0..30));
}

#[apply(on_both_runtimes)]
async fn a_long_chain_is_dropped_without_overflowing_the_stack() {
    let (x, (addr, inbox)) = (TVar::chained(0), mailbox());
    let link = || async {
        x.apply(|x| *x += 1).await;
        addr.send(()).await?;
        pending::<Result<()>>().await
    };
    let mut chain = Vec::new();
    for _ in 0..10_000 {
        let mut block = Box::pin(tokio::task::unconstrained(atomic(link)));
        assert!(futures::poll!(&mut block).is_pending());
        chain.push(block);
    }
    drop(chain);
    assert_eq!((x.get().await, drain(&inbox).await), (0, vec![]));
}

#[test]
fn wakers_do_not_pile_up_on_what_is_polled_and_dropped() {
    struct Counted;
    impl Wake for Counted {
        fn wake(self: Arc<Self>) {}
    }
    fn wakers_left<F: Future>(wait: impl Fn() -> F) -> usize {
        let left = (0..1000).map(|_| {
            let counted = Arc::new(Counted);
            let waker = Waker::from(counted.clone());
            let poll = std::pin::pin!(wait()).poll(&mut Context::from_waker(&waker));
            assert!(poll.is_pending());
            Arc::downgrade(&counted)
        });
        let left: Vec<_> = left.collect();
        left.iter().filter(|waker| waker.strong_count() > 0).count()
    }
    within(HANG_LIMIT, || {
        let (empty, full) = (mailbox::<()>(), bounded(1));
        let (x, barrier) = (var(0), Barrier::new(2));
        full.0.try_send(()).unwrap();
        let left = [
            wakers_left(|| empty.1.receive()),
            wakers_left(|| atomic(|| empty.1.receive())),
            wakers_left(|| full.0.send(())),
            wakers_left(|| atomic(|| full.0.send(()))),
            wakers_left(|| barrier.wait()),
            wakers_left(|| atomic(async || wait_until(x.get().await == 1).await)),
        ];
        assert!(left.iter().all(|left| *left <= 32), "{left:?} of 1000");
    });
}
