//! `TSemaphore`.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use transactors::{TSemaphore, atomic, or_else};

use crate::support::{leak, on_threads, paused, start};

#[test]
fn a_block_that_waits_for_a_second_semaphore_holds_nothing_of_the_first() {
    paused(async {
        let (free, taken) = (leak(TSemaphore::new(1)), leak(TSemaphore::new(0)));
        let both = start(move || async move {
            free.acquire(1).await?;
            taken.acquire(2).await
        });
        let both = both.await;
        taken.release(1).await?;
        assert!(both.is_waiting().await && free.available().await == 1);
        taken.release(1).await?;
        both.result().await?;
        assert_eq!((free.available().await, taken.available().await), (0, 0));
        Ok(())
    });
}

#[test]
fn or_else_takes_from_whichever_has_enough() {
    paused(async {
        let (small, large) = (TSemaphore::new(1), TSemaphore::new(5));
        or_else(|| small.acquire(3), || large.acquire(3)).await?;
        assert_eq!((small.available().await, large.available().await), (1, 2));
        Ok(())
    });
}

#[test]
fn a_release_that_would_overflow_fails_and_adds_nothing() {
    paused(async {
        let semaphore = TSemaphore::new(2);
        let error = semaphore.release(usize::MAX).await.unwrap_err();
        assert!(error.to_string().contains("cannot hold more"), "{error}");
        assert_eq!(semaphore.available().await, 2);
        Ok(())
    });
}

#[test]
fn threads_never_hold_more_permits_than_there_are() {
    on_threads(async {
        let (semaphore, inside) = (leak(TSemaphore::new(2)), leak(AtomicUsize::new(0)));
        let worker = async move || {
            for _ in 0..200 {
                atomic(|| semaphore.acquire(1)).await.unwrap();
                assert!(inside.fetch_add(1, SeqCst) < 2);
                tokio::task::yield_now().await;
                inside.fetch_sub(1, SeqCst);
                semaphore.release(1).await.unwrap();
            }
        };
        futures::future::try_join_all((0..6).map(|_| tokio::spawn(worker()))).await.unwrap();
        assert_eq!(semaphore.available().await, 2);
        Ok(())
    });
}
