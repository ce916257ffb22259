//! What a block's waits mean to others: when it gives way, and when it looks for a cycle.

use crate::support::*;

/// Runs `block` on a task of its own, and returns how long that takes.
async fn time_of(block: impl Future<Output = Result<()>> + Send + 'static) -> Duration {
    let began = Instant::now();
    task(block).await.unwrap();
    began.elapsed()
}

#[apply(on_paused_clock)]
async fn a_writer_that_waits_for_mail_and_for_a_variable_is_not_idle() {
    let (x, held, (_, inbox)) = (var(0), var(0), channel::<()>());
    let _holder = hold(async || Ok(add(held, 1).await)).await;
    start(atomic(move || async move {
        add(x, 1).await;
        tokio::join!(inbox.receive(), held.get()).0
    }))
    .await;
    assert!(unless_stuck(x.get()).await.is_none());
}

#[apply(on_paused_clock)]
async fn a_writer_that_waits_for_mail_and_for_its_turn_on_a_thread_is_not_idle() {
    let (x, busy, runs, (addr, inbox)) = (var(0), var(0), counter(), channel());
    let writer = task(atomic(move || async move {
        runs.bump();
        add(x, 1).await;
        let work = async {
            for _ in 0..50_000 {
                busy.get().await;
            }
            addr.send(()).await
        };
        tokio::try_join!(inbox.receive(), work)
    }));
    yield_now().await;
    assert_eq!(x.get().await, 1);
    writer.await.unwrap();
    assert_eq!(runs.get(), 1);
}

#[apply(on_paused_clock)]
async fn a_handler_that_parks_last_finds_the_cycle_through_its_server() {
    // Whether the other block is queued before the handler's first park, or only before its second.
    for is_queued_first in [true, false] {
        let (server, x, resume, ask) = (server().await, var(0), gate(), gate());
        let holder = start(atomic(move || async move {
            add(x, 1).await;
            ask.pass().await;
            server.call(async || Ok(())).await
        }))
        .await;
        let waits_for_x = move || async move {
            resume.pass().await;
            Ok(add(x, 1).await)
        };
        let asker = if is_queued_first {
            let opening = gate();
            server.tell(move || async move { Ok(opening.pass().await) }).await.unwrap();
            let asker = start(atomic(move || server.call(waits_for_x))).await;
            resume.open();
            ask.open_and_settle().await;
            opening.open();
            asker
        } else {
            let asker = start(atomic(move || server.call(waits_for_x))).await;
            ask.open_and_settle().await;
            resume.open();
            asker
        };
        let both = async { tokio::try_join!(holder, asker).map(drop) };
        assert_eq!(time_of(both).await, Duration::ZERO);
    }
}

#[apply(on_paused_clock)]
async fn an_inner_handler_that_parks_finds_the_cycle_through_the_outer_server() {
    let (outer, inner, x, ask, opening) = (server().await, server().await, var(0), gate(), gate());
    let holder = start(atomic(move || async move {
        add(x, 1).await;
        ask.pass().await;
        outer.call(async || Ok(())).await
    }))
    .await;
    inner.tell(move || async move { Ok(opening.pass().await) }).await.unwrap();
    let forward = move || inner.call(move || async move { Ok(add(x, 1).await) });
    let asker = start(atomic(move || outer.call(forward))).await;
    ask.open_and_settle().await;
    opening.open();
    let both = async { tokio::try_join!(holder, asker).map(drop) };
    assert_eq!(time_of(both).await, Duration::ZERO);
}

#[apply(on_paused_clock)]
async fn a_block_that_has_read_from_one_partner_sees_no_mix_with_the_values_of_another() {
    let (x, y, z, pairs) = (var(0), var(0), var(0), log());
    let (barrier, [write, peek, resume]) = (leak(Barrier::new(4)), [gate(), gate(), gate()]);
    let after_barrier = move |gate: Gate| async move {
        Ok::<_, Error>((barrier.wait().await?, gate.pass().await).1)
    };
    let reader = task(atomic(move || async move {
        barrier.wait().await?;
        let seen = y.get().await;
        resume.pass().await;
        z.get().await;
        // Recorded, since a panic on values that never commit would not come out.
        Ok(pairs.push((x.get().await, seen)))
    }));
    let both = task(atomic(move || async move {
        after_barrier(write).await?;
        Ok((x.set(1).await, y.set(1).await).0)
    }));
    let other =
        task(atomic(move || async move { Ok((after_barrier(write).await?, z.set(1).await).1) }));
    let first_reader =
        task(atomic(move || async move { Ok((after_barrier(peek).await?, x.get().await).0) }));
    settle().await;
    for gate in [write, peek, resume] {
        gate.open_and_settle().await;
    }
    reader.await.unwrap();
    try_join_all([both, other, first_reader]).await.unwrap();
    assert!(pairs.entries().iter().all(|(x, y)| x == y), "{:?}", pairs.entries());
}

#[apply(on_paused_clock)]
async fn a_block_whose_handler_is_parked_finds_the_cycle_that_a_joined_future_closes() {
    let (server, x, resume, written) = (server().await, var(0), gate(), gate());
    let asker = start(atomic(move || async move {
        let write = async { (resume.pass().await, add(x, 1).await, written.open()) };
        tokio::join!(server.call(move || async move { Ok(written.pass().await) }), write).0
    }))
    .await;
    let holder = start(atomic(move || async move {
        add(x, 1).await;
        server.call(async || Ok(())).await
    }))
    .await;
    resume.open();
    assert_eq!(time_of(async { tokio::try_join!(asker, holder).map(drop) }).await, Duration::ZERO);
}
