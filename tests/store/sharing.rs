//! Blocks share syncs.

use crate::support::*;

#[apply(on_every_store)]
async fn blocks_on_a_hot_transactor_do_not_wait_for_the_sync_before_them(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let ([account], count, runs) = (accounts(&store).await, TVar::new(0), AtomicUsize::new(0));
    let block = || async {
        count.update(|count| *count += 1).await;
        let balance = account.deposit(1).await?;
        runs.fetch_add(1, SeqCst);
        Ok(balance)
    };
    disk.hold();
    let mut blocks = vec![begin(atomic(block)).await];
    disk.has_write_waiting().await;
    for _ in 1..1000 {
        blocks.push(begin(atomic(block)).await);
    }
    assert_eq!(runs.load(SeqCst), 1000);

    disk.release(Fault::None);
    assert_eq!(try_join_all(blocks).await.unwrap(), Vec::from_iter(1..=1000));
    assert_eq!((disk.writes(), runs.load(SeqCst), count.load()), (2, 1000, 1000));
}

#[apply(on_every_store)]
async fn a_reader_keeps_its_place_among_the_writers(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let [account] = accounts(&store).await;
    disk.hold();
    let before = begin(account.deposit(1)).await;
    let read = begin(account.balance()).await;
    let after = begin(account.deposit(1)).await;
    disk.release(Fault::None);
    assert_eq!(tokio::try_join!(before, read, after).unwrap(), (1, 1, 2));
}

#[apply(on_every_store)]
async fn an_attempt_never_sees_half_of_a_prepared_block(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let ([a, b], gate) = (accounts(&store).await, tokio::sync::Semaphore::new(0));
    let audit = begin(atomic(|| async {
        let first = a.balance().await?;
        drop(gate.acquire().await);
        Ok(assert_eq!(first + b.balance().await?, 0))
    }))
    .await;
    disk.hold();
    let transfer = begin(atomic(|| async { a.deposit(-1).await.and(b.deposit(1).await) })).await;
    gate.add_permits(1);
    let audit = begin(audit).await;
    disk.release(Fault::None);
    tokio::try_join!(audit, transfer).unwrap();
}

#[apply(on_every_store)]
async fn a_held_write_holds_up_no_block_that_leaves_the_store_alone(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let ([account], read_by_both) = (accounts(&store).await, TVar::new(1));
    disk.hold();
    let stored = begin(atomic(|| async { account.deposit(read_by_both.get().await).await })).await;
    atomic(|| async { Ok(read_by_both.set(2).await) }).await.unwrap();
    disk.release(Fault::None);
    assert_eq!(stored.await.unwrap(), 1);
}

#[apply(on_every_store)]
async fn a_consumer_is_woken_although_the_writers_of_its_queue_never_pause(place: &Place) {
    let store = place.open().await;
    let ([account], queue) = (accounts(&store).await, TQueue::new(usize::MAX));
    let push = || atomic(|| async { queue.push(account.deposit(1).await?).await });
    let producers = futures::stream::repeat_with(push).buffer_unordered(16).try_collect::<()>();
    let consumer = async {
        for expected in 1..=200 {
            assert_eq!(queue.pop().await.unwrap(), expected);
        }
    };
    tokio::select! {
        () = consumer => {}
        failed = producers => panic!("{failed:?}"),
    }
}

#[tokio::test(start_paused = true)]
async fn a_lone_block_is_not_delayed() {
    let (store, began) = (bank().open("memory:").await.unwrap(), tokio::time::Instant::now());
    store.get::<Account>("a").deposit(1).await.unwrap();
    assert_eq!(began.elapsed(), Duration::ZERO);
}
