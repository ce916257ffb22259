//! The timeout of a nested block that waits in `retry`.

use crate::support::*;

async fn await_flag(flag: &TVar<i64>, limit: Duration) -> Result<()> {
    Block::new().timeout(limit).run(|| async { wait_until(flag.get().await > 0).await }).await
}

#[apply(on_paused_clock)]
async fn it_ends_the_wait_on_time_however_often_the_block_has_woken() {
    let (flag, other, started) = (var(0), var(0), Instant::now());
    let waiter = start(atomic(move || async move {
        add(other, 0).await;
        Ok(await_flag(flag, SECOND).await)
    }))
    .await;
    for _ in 0..3 {
        sleep(300 * MS).await;
        flag.set(0).await;
    }
    assert!(matches!(waiter.await, Ok(Err(Error::Timeout))));
    assert!((SECOND..SECOND + 100 * MS).contains(&started.elapsed()));
}

#[apply(on_paused_clock)]
async fn it_lets_a_wait_that_is_answered_in_time_succeed() {
    let flag = var(0);
    let waiter = start(atomic(move || await_flag(flag, SECOND))).await;
    sleep(900 * MS).await;
    flag.set(1).await;
    waiter.await.unwrap();
}

#[apply(on_paused_clock)]
async fn two_in_a_row_each_get_their_time() {
    let (flag, started) = (var(0), Instant::now());
    let both = atomic(|| async {
        Ok([await_flag(flag, SECOND).await.is_err(), await_flag(flag, SECOND).await.is_err()])
    });
    assert_eq!(both.await.unwrap(), [true, true]);
    assert!((2 * SECOND..2 * SECOND + 100 * MS).contains(&started.elapsed()));
}

#[apply(on_paused_clock)]
async fn it_works_in_a_handler_whether_or_not_the_asker_is_a_block() {
    let (flag, (addr, requests)) = (var(0), channel::<Reply<()>>());
    let handler =
        move |reply: Reply<()>| async move { Ok(reply.send(await_flag(flag, SECOND).await?)) };
    let _server = task(requests.serve(handler));
    assert!(matches!(addr.ask(|reply| reply).await, Err(Error::Timeout)));
    assert!(matches!(atomic(|| addr.ask(|reply| reply)).await, Err(Error::Timeout)));
}

#[test]
fn it_works_on_a_plain_thread() {
    within(HANG_LIMIT, || {
        let flag = var(0);
        assert!(matches!(atomic_blocking(|| await_flag(flag, MS)), Err(Error::Timeout)));
    });
}

#[apply(on_paused_clock)]
async fn a_nested_timeout_starts_afresh_once_the_block_has_waited_elsewhere() {
    let (job, done) = (var(0), var(0));
    let watcher = start(atomic(move || async move {
        let job = job.get().await;
        wait_until(job > 0).await?;
        let is_done = || async move { wait_until(done.get().await == job).await };
        Block::new().timeout(SECOND).run(is_done).await
    }))
    .await;
    job.set(1).await;
    sleep(100 * MS).await;
    job.set(0).await;
    sleep(HOUR).await;
    job.set(2).await;
    sleep(100 * MS).await;
    done.set(2).await;
    watcher.await.unwrap();
}

#[apply(on_paused_clock)]
async fn a_nested_timeout_counts_the_time_before_a_retry() {
    let (flag, started) = (var(0), Instant::now());
    let stuck = move || async move {
        wait_until(flag.get().await > 0).await?;
        pending::<Result<()>>().await
    };
    let block = start(atomic(move || Block::new().timeout(SECOND).run(stuck))).await;
    sleep(900 * MS).await;
    flag.set(1).await;
    assert_fails!(block.await, Error::Timeout);
    assert!(started.elapsed() < SECOND + 100 * MS, "{:?}", started.elapsed());
}
