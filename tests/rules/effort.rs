//! Contention costs each block a few attempts and polls, however many blocks there are.

use std::future::poll_fn;
use std::pin::pin;

use crate::support::*;

const CROWD: usize = 200;

/// Commits `count` copies of `block`, and checks what each takes on average.
async fn assert_effort<F>(
    count: usize,
    (most_attempts, most_polls): (usize, usize),
    block: impl Fn() -> F + Copy + Send + Sync + 'static,
) where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let (attempts, polls) = (counter(), counter());
    let counted = move |_| {
        task(async move {
            let mut run = pin!(atomic(move || (attempts.bump(), block()).1));
            poll_fn(|cx| (polls.bump(), run.as_mut().poll(cx)).1).await
        })
    };
    try_join_all((0..count).map(counted)).await.unwrap();
    let (attempts, polls) = (attempts.get(), polls.get());
    assert!(
        attempts <= count * most_attempts && polls <= count * most_polls,
        "{count} blocks took {attempts} attempts and {polls} polls"
    );
}

#[apply(on_paused_clock)]
async fn a_holder_that_awaits_a_reply_does_not_wake_the_whole_line() {
    let (x, server) = (var(0), counting_loop(var(0)).await);
    let block = move || async move {
        add(x, 1).await;
        server.ask(|reply| reply).await.map(drop)
    };
    assert_effort(CROWD, (1, 5), block).await;
    assert_eq!(x.load(), CROWD as i64);
}

#[apply(on_paused_clock)]
async fn passing_the_turn_does_not_wake_every_party() {
    let (n, barrier) = (var(0), leak(Barrier::new(CROWD)));
    let party = move || async move {
        barrier.wait().await?;
        let seen = n.get().await;
        sleep(MS).await;
        Ok(n.set(seen + 1).await)
    };
    assert_effort(CROWD, (3, 15), party).await;
    assert_eq!(n.load(), CROWD as i64);
}

#[apply(on_paused_clock)]
async fn blocks_that_read_wait_and_write_do_not_all_lose_to_each_commit() {
    let x = var(0);
    let block = move || async move {
        let seen = x.get().await;
        yield_now().await;
        Ok(x.set(seen + 1).await)
    };
    assert_effort(CROWD, (3, 8), block).await;
    assert_eq!(x.load(), CROWD as i64);
}

#[apply(on_paused_clock)]
async fn parties_that_write_a_chain_before_a_barrier_and_a_plain_variable_after_it_soon_commit() {
    let (before, after, barrier) = (chained(0), var(0), leak(Barrier::new(3)));
    let party = move || async move {
        add(before, 1).await;
        barrier.wait().await?;
        Ok(add(after, 1).await)
    };
    assert_effort(3, (3, 15), party).await;
    assert_eq!((before.load(), after.load()), (3, 3));
}

#[apply(on_paused_clock)]
async fn those_far_back_in_a_slow_line_are_seldom_woken() {
    let x = var(0);
    let block = move || async move {
        add(x, 1).await;
        Ok(sleep(90 * MS).await)
    };
    // A look at every patience would make 450 polls.
    assert_effort(5 * CROWD, (1, 40), block).await;
}
