//! `watch`, without a store.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures::{FutureExt, Stream, StreamExt};
use transactors::{Error, Result, TMap, TVar, atomic, mailbox, transactor, wait_until, watch};

use crate::support::{gate, leak, on_threads, paused, refuse, settle, start};

async fn next<T>(results: &mut (impl Stream<Item = Result<T>> + Unpin)) -> Result<T> {
    results.next().await.expect("the stream has ended")
}

async fn is_quiet(results: &mut (impl Stream + Unpin)) -> bool {
    tokio::select! {
        _ = results.next() => false,
        () = settle() => true,
    }
}

#[test]
fn it_yields_at_once_and_then_only_what_differs() {
    paused(async {
        let number = TVar::new(4);
        let mut halves = watch(number.clone(), |number| async move { Ok(number.get().await / 2) });
        assert_eq!(halves.next().now_or_never().flatten().transpose()?, Some(2));
        assert!(is_quiet(&mut halves).await);
        number.set(5).await;
        assert!(is_quiet(&mut halves).await);
        for value in 6..=100 {
            number.set(value).await;
        }
        assert_eq!(next(&mut halves).await?, 50, "a slow reader skips to the newest");
        assert!(is_quiet(&mut halves).await);
        Ok(())
    });
}

#[test]
fn it_shows_no_write_that_has_not_committed() {
    paused(async {
        let (number, end) = (leak(TVar::new(0)), gate());
        let mut numbers = watch(number, |number| async { Ok(number.get().await) });
        assert_eq!(next(&mut numbers).await?, 0);
        let _failing = start(move || async move {
            number.set(1).await;
            end.pass().await;
            refuse::<()>()
        })
        .await;
        assert!(is_quiet(&mut numbers).await);
        end.open().await;
        assert!(is_quiet(&mut numbers).await);
        Ok(())
    });
}

#[test]
fn a_commit_reruns_only_the_watchers_that_it_concerns() {
    paused(async {
        let (map, runs) = (leak(TMap::new()), leak(AtomicUsize::new(0)));
        for key in 0..100 {
            let values = watch(key, move |key| async move {
                runs.fetch_add(1, SeqCst);
                map.get(&key).await
            });
            tokio::spawn(values.for_each(|value| async { _ = value.unwrap() }));
        }
        settle().await;
        runs.store(0, SeqCst);
        map.insert(7, "seven").await?;
        settle().await;
        assert_eq!(runs.load(SeqCst), 2, "one run yields, and one waits for the next change");
        Ok(())
    });
}

#[derive(Clone)]
struct Account(i64);

#[transactor]
impl Account {
    pub fn add(&mut self, amount: i64) {
        self.0 += amount;
    }

    pub fn balance(&self) -> i64 {
        self.0
    }
}

#[test]
fn each_result_is_of_one_instant_and_the_last_is_never_missed() {
    on_threads(async {
        let (from, to) = (AccountRef::new(Account(0)), AccountRef::new(Account(0)));
        let watcher = |_| {
            let mut pairs = watch((from.clone(), to.clone()), |(from, to)| async move {
                Ok((from.balance().await?, to.balance().await?))
            });
            tokio::spawn(async move {
                let mut last = -1;
                while last < 2000 {
                    let (from, to) = next(&mut pairs).await.unwrap();
                    assert!(from == -to && to > last, "{from} and {to}, after {last}");
                    last = to;
                }
            })
        };
        let watchers: Vec<_> = (0..20).map(watcher).collect();
        for _ in 0..2000 {
            atomic(|| async { from.add(-1).await.and(to.add(1).await) }).await?;
        }
        futures::future::try_join_all(watchers).await.unwrap();
        Ok(())
    });
}

#[test]
fn an_error_of_the_blocks_own_is_a_result_and_retry_gives_none() {
    paused(async {
        let number = leak(TVar::new(0));
        let mut results = watch(number, |number| async {
            let number = number.get().await;
            wait_until(number != 0).await?;
            if number < 0 { refuse() } else { Ok(number) }
        });
        assert!(is_quiet(&mut results).await);
        number.set(-1).await;
        assert!(matches!(next(&mut results).await, Err(Error::Aborted(_))));
        number.set(-2).await;
        assert!(is_quiet(&mut results).await);
        number.set(3).await;
        assert_eq!(next(&mut results).await?, 3);
        Ok(())
    });
}

#[test]
fn a_block_that_writes_or_sends_ends_the_stream_with_misuse_and_does_nothing() {
    paused(async {
        let (number, (addr, inbox)) = (leak(TVar::new(0)), mailbox());
        let writing = watch(number, |number| number.set(1).map(Ok));
        let sending = watch(addr, |addr| async move { addr.send(()).await });
        for results in [writing.collect::<Vec<_>>().await, sending.collect().await] {
            assert!(matches!(results[..], [Err(Error::Misuse(_))]), "{results:?}");
        }
        assert_eq!(number.load(), 0);
        assert!(inbox.receive().await.is_err());

        let inside = atomic(|| async { next(&mut watch((), |()| async { Ok(()) })).await });
        assert!(matches!(inside.await, Err(Error::Misuse(_))));
        Ok(())
    });
}

#[test]
fn a_result_that_rests_on_nothing_is_yielded_once_and_nothing_needs_to_be_sync() {
    paused(async {
        let mut constant = watch(Cell::new(1), |cell| async move { Ok(cell) });
        let watcher = tokio::spawn(async move {
            assert_eq!(next(&mut constant).await.unwrap().get(), 1);
            is_quiet(&mut constant).await
        });
        assert!(watcher.await.unwrap());
        Ok(())
    });
}
