//! Plain threads, runtimes without timers, and several runtimes at once.

use std::cell::OnceCell;
use std::thread;

use futures::FutureExt;
use tokio::runtime::Builder;

use crate::support::*;

#[test]
fn blocks_on_plain_threads_lose_no_update() {
    within(HANG_LIMIT, || {
        let (x, y) = (var(0), chained(0));
        thread::scope(|scope| {
            for (first, second) in [(x, y), (y, x), (x, y), (y, x)] {
                let both = move || async move {
                    add(first, 1).await;
                    add(second, 1).await;
                    Ok(())
                };
                scope.spawn(move || (0..1000).for_each(|_| atomic_blocking(both).unwrap()));
            }
        });
        assert_eq!((x.load(), y.load()), (4000, 4000));
    });
}

#[test]
fn plain_threads_meet_retry_and_commit_as_a_cluster() {
    within(HANG_LIMIT, || {
        let (n, barrier, (addr, inbox)) = (var(0), leak(Barrier::new(3)), channel());
        for _ in 0..3 {
            thread::spawn(move || {
                atomic_blocking(|| async {
                    barrier.wait().await?;
                    add(n, 1).await;
                    addr.send(()).await
                })
            });
        }
        let seen = atomic_blocking(|| async {
            wait_until(n.get().await > 0).await?;
            inbox.receive().await?;
            Ok(n.get().await)
        });
        assert_eq!(seen.unwrap(), 3);
    });
}

#[test]
fn a_blocking_block_rolls_back_on_an_error_and_on_a_panic() {
    within(HANG_LIMIT, || {
        let x = var(0);
        let failing = move |fail: fn() -> Result<()>| {
            atomic_blocking(|| async {
                x.set(1).await;
                fail()
            })
        };
        assert_refused(failing(refuse));
        assert!(thread::spawn(move || failing(crash)).join().is_err());
        assert_eq!(atomic_blocking(async || Ok(x.get().await)).unwrap(), 0);
    });
}

#[test]
fn the_patience_runs_out_with_no_runtime_at_all() {
    within(HANG_LIMIT, || {
        let (x, written, resume) = (var(0), gate(), gate());
        let parked = thread::spawn(move || {
            atomic_blocking(|| async {
                x.update(|x| *x *= 10).await;
                written.open();
                resume.pass().await;
                Ok(())
            })
        });
        futures::executor::block_on(written.pass());
        atomic_blocking(async || Ok(add(x, 1).await)).unwrap();
        resume.open();
        parked.join().unwrap().unwrap();
        assert_eq!(x.load(), 10);
    });
}

#[apply(on_both_runtimes)]
async fn a_plain_thread_asks_a_server_and_sends_to_a_task() {
    let (server, x, (addr, inbox)) = (server().await, var(0), channel());
    thread::spawn(move || {
        let twice = atomic_blocking(async || server.add(x, 1).await.and(server.add(x, 1).await));
        addr.try_send(twice.unwrap()).unwrap();
    });
    assert_eq!(inbox.receive().await.unwrap(), 2);
}

#[apply(on_both_runtimes)]
async fn a_blocking_block_may_run_on_the_blocking_pool() {
    let barrier = leak(Barrier::new(2));
    let blocking = tokio::task::spawn_blocking(|| atomic_blocking(|| barrier.wait()));
    barrier.wait().await.unwrap();
    blocking.await.unwrap().unwrap();
}

#[apply(without_timers)]
async fn the_patience_runs_out_without_timers() {
    for x in [var(0), chained(0)] {
        let parked = hold(async || Ok(x.update(|x| *x *= 10).await)).await;
        atomic(async || Ok(add(x, 1).await)).await.unwrap();
        parked.commit().await;
        assert_eq!(x.load(), 10);
    }
}

#[apply(without_timers)]
async fn timeouts_and_stall_limits_work_without_timers() {
    let (addr, inbox) = channel::<Reply<()>>();
    let late = Block::new().timeout(10 * MS).run(|| inbox.receive());
    assert_fails!(late.await, Error::Timeout);
    start(inbox.receive()).await;
    let stuck = Block::new().stall_limit(10 * MS).run(|| addr.ask(|reply| reply));
    assert_fails!(stuck.await, Error::Stalled(..));
}

#[apply(without_timers)]
async fn serving_works_without_timers() {
    let (server, x) = (server().await, var(0));
    let twice = move || async move { server.add(x, 1).await.and(server.add(x, 1).await) };
    try_join_all([(); 4].map(|()| task(atomic(twice)))).await.unwrap();
    assert_eq!(x.load(), 8);
}

#[apply(on_both_runtimes)]
async fn a_runtime_that_shuts_down_rolls_its_blocks_back() {
    let (effects, caused) = (Effects::new(), gate());
    let other = thread::spawn(move || {
        let runtime = Builder::new_current_thread().build().unwrap();
        runtime.spawn(atomic(move || async move {
            effects.cause().await?;
            caused.open();
            pending::<Result<()>>().await
        }));
        runtime.block_on(caused.pass());
    });
    other.join().unwrap();
    effects.assert_none().await;
}

#[test]
fn a_block_may_hold_values_that_are_not_send() {
    within(HANG_LIMIT, || {
        let x = var(1);
        let local = atomic_blocking(|| async {
            let shared = std::rc::Rc::new(1);
            add(x, *shared).await;
            Ok(shared)
        });
        assert_eq!((*local.unwrap(), x.load()), (1, 2));
    });
}

/// A writer of `x` that is parked until it is dropped.
fn parked_writer(x: &'static TVar<i64>) -> impl Sized {
    let mut writer = Box::pin(atomic(move || async move {
        x.set(1).await;
        pending::<Result<()>>().await
    }));
    assert!(writer.as_mut().now_or_never().is_none());
    writer
}

#[test]
fn a_waiter_outlives_the_runtime_that_it_waits_in() {
    for is_paused in [false, true] {
        within(HANG_LIMIT, move || {
            let runtime =
                Builder::new_current_thread().enable_time().start_paused(is_paused).build();
            let (runtime, x, waits) = (runtime.unwrap(), var(0), gate());
            let (_writer, handle) = (parked_writer(x), runtime.handle().clone());
            let waiter = thread::spawn(move || {
                handle.block_on(async { tokio::join!(biased; x.set(7), async { waits.open() }) })
            });
            futures::executor::block_on(waits.pass());
            drop(runtime);
            waiter.join().unwrap();
            assert_eq!(x.load(), 7);
        });
    }
}

#[test]
fn the_patience_runs_out_in_a_runtime_that_nobody_drives() {
    within(HANG_LIMIT, || {
        let (runtime, x) = (Builder::new_current_thread().enable_time().build().unwrap(), var(0));
        let _writer = parked_writer(x);
        runtime.handle().block_on(x.set(7));
        assert_eq!(x.load(), 7);
    });
}

#[apply(without_timers)]
async fn nothing_panics_to_find_out_that_there_are_no_timers() {
    let (this_thread, panics, earlier) =
        (thread::current().id(), counter(), std::panic::take_hook());
    std::panic::set_hook(Box::new(move |panic| {
        if thread::current().id() == this_thread {
            panics.bump();
        }
        earlier(panic);
    }));
    let x = var(0);
    let _writer = parked_writer(x);
    add(x, 7).await;
    assert_fails!(Block::new().timeout(MS).run(pending::<Result<()>>).await, Error::Timeout);
    assert_eq!((x.load(), panics.get()), (7, 0));
}

#[test]
fn a_block_in_a_thread_locals_destructor_waits_and_commits() {
    struct Farewell(&'static TVar<i64>);
    impl Drop for Farewell {
        fn drop(&mut self) {
            let _writer = parked_writer(self.0);
            atomic_blocking(async || Ok(add(self.0, 7).await)).unwrap();
        }
    }
    thread_local! {
        static FAREWELL: OnceCell<Farewell> = const { OnceCell::new() };
    }
    within(HANG_LIMIT, || {
        let x = var(0);
        let leaving = thread::spawn(move || {
            // First, so that it is destroyed after the thread-locals of tokio and of the library.
            FAREWELL.with(|farewell| _ = farewell.set(Farewell(x)));
            let runtime = Builder::new_current_thread().enable_time().build().unwrap();
            let _writer = parked_writer(x);
            runtime.block_on(add(x, 1));
        });
        leaving.join().unwrap();
        assert_eq!(x.load(), 8);
    });
}

#[apply(on_paused_clock)]
async fn a_timeout_on_the_blocking_pool_runs_out_though_the_clock_is_paused() {
    let (x, runs) = (var(0), counter());
    let never = move || async move {
        runs.bump();
        wait_until(x.get().await > 0).await
    };
    let timed = move || atomic_blocking(|| Block::new().timeout(20 * MS).run(never));
    assert_fails!(tokio::task::spawn_blocking(timed).await.unwrap(), Error::Timeout);
    assert!(runs.get() <= 2, "it ran {} times", runs.get());
}
