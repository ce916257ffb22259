//! tokio's budget is spent on progress, and never on waiting.

use futures::future::{BoxFuture, FutureExt, select_all};
use futures::{SinkExt, poll};

use crate::support::*;

/// More than a task has budget for.
const MANY: usize = 300;

type Operation = BoxFuture<'static, Result<()>>;

/// Checks that one poll gets past `MANY` operations that wait to one that need not.
async fn assert_one_poll_is_enough(waiting: impl Fn() -> Operation) {
    let (addr, _) = channel();
    let mut all = select_all((0..MANY).map(|_| waiting()).chain([addr.send(()).boxed()]));
    yield_now().await;
    assert!(poll!(&mut all).is_ready());
}

fn full() -> &'static Addr<()> {
    let (addr, _) = leak(bounded(1));
    addr.try_send(()).unwrap();
    addr
}

#[apply(on_both_runtimes)]
async fn sends_sinks_and_asks_that_wait_for_room_spend_none() {
    let addr = full();
    assert_one_poll_is_enough(|| addr.send(()).boxed()).await;
    assert_one_poll_is_enough(|| async { SinkExt::feed(&mut addr.clone(), ()).await }.boxed())
        .await;
    assert_one_poll_is_enough(|| addr.ask(drop).boxed()).await;
}

#[apply(on_both_runtimes)]
async fn receives_and_filters_that_wait_spend_none() {
    let (_, inbox) = channel::<()>();
    assert_one_poll_is_enough(|| inbox.receive().boxed()).await;
    assert_one_poll_is_enough(|| inbox.receive_if(|()| true).boxed()).await;
}

#[apply(on_both_runtimes)]
async fn blocks_and_calls_that_wait_spend_none() {
    let (x, permits) = (var(0), leak(TSemaphore::new(0)));
    assert_one_poll_is_enough(|| permits.acquire(1).boxed()).await;
    assert_one_poll_is_enough(|| atomic(async || wait_until(x.get().await > 0).await).boxed())
        .await;
    let _writer = hold(move || async move { Ok(x.set(1).await) }).await;
    assert_one_poll_is_enough(|| x.set(2).map(Ok).boxed()).await;
}

#[apply(on_both_runtimes)]
async fn operations_that_wait_inside_a_block_spend_none() {
    let (addr, (roomy, _)) = (full(), channel());
    let many = move || {
        select_all((0..100 * MANY).map(|_| addr.send(())).chain([roomy.send(())]).map(Box::pin))
    };
    yield_now().await;
    assert!(poll!(std::pin::pin!(atomic(async || many().await.0))).is_ready());
}
