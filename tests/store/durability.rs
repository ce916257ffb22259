//! Nothing of a block shows until it is written, and all of it is there after a restart.

use crate::support::*;

#[apply(on_every_store)]
async fn a_block_shows_nowhere_before_its_write_has_returned(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let ([account], flag, (addr, inbox)) = (accounts(&store).await, TVar::new(false), mailbox());
    let actions = Arc::new(AtomicUsize::new(0));
    disk.hold();
    let mut block = begin(atomic(|| async {
        flag.set(true).await;
        addr.send(()).await?;
        let actions = actions.clone();
        on_commit(move || _ = actions.fetch_add(1, SeqCst));
        account.deposit(5).await
    }))
    .await;
    disk.has_write_waiting().await;
    let (mut message, mut read) = (begin(inbox.receive()).await, begin(flag.get()).await);
    assert!(poll!(&mut block).is_pending() && poll!(&mut message).is_pending());
    assert!(poll!(&mut read).is_pending());
    assert_eq!((flag.load(), actions.load(SeqCst)), (false, 0));

    disk.release(Fault::None);
    assert_eq!(block.await.unwrap(), 5);
    message.await.unwrap();
    assert_eq!((read.await, flag.load(), actions.load(SeqCst)), (true, true, 1));
}

#[apply(on_every_store)]
async fn no_result_or_error_rests_on_a_write_that_then_fails(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let ([account], copy) = (accounts(&store).await, TVar::new(0));
    account.deposit(10).await.unwrap();
    disk.hold();
    let emptying = begin(atomic(|| async {
        copy.set(-1).await;
        account.withdraw(10).await
    }))
    .await;
    disk.has_write_waiting().await;
    let balance = begin(account.balance()).await;
    let variable = begin(atomic(|| async { Ok(copy.get().await) })).await;
    let refusal = begin(atomic(|| async {
        if account.balance().await? == 0 { Err(Error::abort("empty")) } else { Ok(()) }
    }))
    .await;

    disk.release(Fault::Fail);
    assert_fails!(emptying.await, Error::Store(_));
    assert_eq!((balance.await.unwrap(), variable.await.unwrap()), (10, 0));
    refusal.await.unwrap();
}

#[apply(on_every_store)]
async fn a_cluster_is_one_write(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let ([a, b], barrier) = (accounts(&store).await, Barrier::new(2));
    let party = async |account: &AccountRef, note| {
        let block = atomic(|| async {
            barrier.wait().await?;
            a.note(note).await?;
            account.deposit(1).await
        });
        block.await
    };
    disk.release(Fault::Fail);
    let (first, second) = tokio::join!(party(&a, 1), party(&b, 2));
    assert_fails!(first, Error::Store(_));
    assert_fails!(second, Error::Store(_));
    tokio::try_join!(party(&a, 3), party(&b, 4)).unwrap();
    assert_eq!(disk.writes(), 2);

    let notes = a.notes().await.unwrap();
    let store = place.reopen(store, bank()).await;
    assert_eq!(balances(&store).await, [1, 1]);
    assert_eq!((notes.len(), store.get::<Account>(0).notes().await.unwrap()), (2, notes));
}

#[apply(on_every_store)]
async fn what_an_inner_block_has_undone_is_not_written(place: &Place) {
    let store = place.open().await;
    let [a, b] = accounts(&store).await;
    let block = atomic(|| async {
        a.deposit(1).await?;
        let undone = atomic(|| async {
            a.deposit(10).await?;
            b.mail().deposit(100).await?;
            b.timer("t").after(DAY).deposit(1000).await?;
            store.once("id", || async { Ok(1) }).await?;
            store.remove::<Account>(0).await?;
            b.withdraw(1).await
        });
        assert!(undone.await.is_err());
        b.mail().deposit(2).await
    });
    block.await.unwrap();
    b.reaches(2).await.unwrap();

    let store = place.reopen(store, bank()).await;
    assert_eq!(balances(&store).await, [1, 2]);
    assert!(!store.get::<Account>(1).timer("t").cancel().await.unwrap());
    assert_eq!(store.once("id", || async { Ok(2) }).await.unwrap(), 2);
}

#[apply(on_every_store)]
async fn closing_waits_for_the_writes_in_flight(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let [account] = accounts(&store).await;
    disk.hold();
    let first = begin(account.deposit(1)).await;
    disk.has_write_waiting().await;
    let second = begin(account.deposit(1)).await;
    let closing = begin(store.close()).await;
    disk.release(Fault::None);
    closing.await.unwrap();
    assert_eq!((first.await.unwrap(), second.await.unwrap()), (1, 2));
}

#[apply(on_every_store)]
async fn a_plain_thread_can_commit_to_a_store(place: &Place) {
    let account = place.open().await.get::<Account>("a");
    let deposit = move || atomic_blocking(|| account.deposit(3));
    assert_eq!(tokio::task::spawn_blocking(deposit).await.unwrap().unwrap(), 3);
}

#[apply(on_every_store)]
async fn a_store_outlives_the_runtime_that_opened_it(place: &Place) {
    let url = place.url.clone();
    let open = move || tokio::runtime::Runtime::new().unwrap().block_on(bank().open(&url));
    let store = tokio::task::spawn_blocking(open).await.unwrap().unwrap();
    let account = store.get::<Account>("a");
    account.mail().deposit(1).await.unwrap();
    account.timer("t").after(MS).deposit(1).await.unwrap();
    assert_eq!(account.reaches(2).await.unwrap(), 2);
}

#[apply(on_every_store)]
async fn a_snapshot_shows_who_waits_for_the_store(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let [account] = accounts(&store).await;
    disk.hold();
    let seen = std::sync::OnceLock::new();
    let block = begin(atomic(|| async {
        seen.get_or_init(inspect::current_block);
        account.deposit(1).await
    }))
    .await;
    let snapshot = inspect::snapshot();
    let waits = &snapshot.block(seen.get().unwrap().unwrap()).unwrap().waits;
    assert!(waits.iter().map(|wait| wait.kind).eq([inspect::WaitKind::Store]));
    disk.release(Fault::None);
    block.await.unwrap();
}
