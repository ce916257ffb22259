//! A store that fails, loses an answer, or does not answer.

use crate::support::*;

#[apply(on_every_store)]
async fn a_failed_write_leaves_nothing_and_the_store_works_again(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let ([account], count, (addr, inbox)) = (accounts(&store).await, TVar::new(0), mailbox());
    addr.send(0).await.unwrap();
    let block = || async {
        count.update(|count| *count += 1).await;
        addr.send(inbox.receive().await? + 1).await?;
        account.mail().deposit(10).await?;
        account.deposit(1).await
    };
    disk.release(Fault::Fail);
    assert_fails!(atomic(block).await, Error::Store(_));
    assert_eq!((count.load(), inbox.len(), account.balance().await.unwrap()), (0, 1, 0));

    assert_eq!(atomic(block).await.unwrap(), 1);
    assert_eq!((count.load(), inbox.receive().await.unwrap()), (1, 1));
    assert_eq!(account.reaches(11).await.unwrap(), 11);
}

#[apply(on_every_store)]
async fn a_write_in_doubt_is_rolled_back_in_memory_and_its_states_are_loaded_afresh(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let ([account], count) = (accounts(&store).await, TVar::new(0));
    let block = || async {
        count.update(|count| *count += 1).await;
        account.deposit(1).await
    };
    let sleeper = begin(account.reaches(1)).await;
    for (fault, balance) in [(Fault::LoseRequest, 0), (Fault::LoseAnswer, 1)] {
        disk.release(fault);
        assert_fails!(atomic(block).await, Error::InDoubt(_));
        assert_eq!((count.load(), account.balance().await.unwrap()), (0, balance));
    }
    assert_eq!(sleeper.await.unwrap(), 1);
}

#[apply(on_every_store)]
async fn all_in_a_doubtful_batch_are_told_and_those_behind_it_run_again(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let [account] = accounts(&store).await;
    disk.hold();
    let first = begin(account.deposit(1)).await;
    disk.has_write_waiting().await;
    let behind = [begin(account.deposit(10)).await, begin(account.deposit(100)).await];
    disk.always(Fault::LoseAnswer);
    disk.release(Fault::None);
    first.await.unwrap();
    for outcome in join_all(behind).await {
        assert_fails!(outcome, Error::InDoubt(_));
    }
    assert_eq!(account.balance().await.unwrap(), 111);

    disk.always(Fault::None);
    disk.hold();
    let doubtful = begin(account.deposit(1000)).await;
    disk.has_write_waiting().await;
    let follower = begin(account.deposit(10_000)).await;
    disk.release(Fault::LoseAnswer);
    assert_fails!(doubtful.await, Error::InDoubt(_));
    assert_eq!(follower.await.unwrap(), 11_111);
}

#[apply(on_every_store)]
async fn a_block_that_is_dropped_during_its_write_commits_and_runs_its_actions(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let ([a, b], (acted, mut action)) =
        (accounts(&store).await, tokio::sync::mpsc::unbounded_channel());
    disk.hold();
    let block = begin(atomic(|| async {
        let acted = acted.clone();
        on_commit(move || acted.send(tokio::spawn(async {})).unwrap());
        a.deposit(-1).await?;
        b.deposit(1).await
    }))
    .await;
    drop(block);
    disk.release(Fault::None);
    action.recv().await.unwrap().await.unwrap();
    assert_eq!(balances(&place.reopen(store, bank()).await).await, [-1, 1]);
}

#[apply(on_every_store)]
async fn neither_a_timeout_nor_the_patience_aborts_a_write(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let ([account], variable) = (accounts(&store).await, TVar::new(0));
    for (fault, expected) in [(Fault::None, 1), (Fault::LoseAnswer, 0)] {
        disk.hold();
        let mut block = begin(Block::new().timeout(MS).run(|| async {
            variable.set(1).await;
            account.deposit(1).await
        }))
        .await;
        let mut rival = begin(variable.update(std::mem::take)).await;
        tokio::select! {
            _ = async { tokio::join!(&mut block, &mut rival) } => panic!("it has not waited"),
            () = sleep(300 * MS) => disk.release(fault),
        }
        match fault {
            Fault::None => assert_eq!(block.await.unwrap(), 1),
            _ => assert_fails!(block.await, Error::InDoubt(_)),
        }
        assert_eq!(rival.await, expected);
    }
}

#[apply(on_every_store)]
async fn a_write_that_outlasts_the_timeout_is_in_doubt_and_the_store_recovers(place: &Place) {
    let disk = Disk::default();
    let store = place.open_with(disk.under(bank().timeout(SECOND))).await;
    let [a, b] = accounts(&store).await;
    disk.hold();
    let stuck = begin(a.deposit(1)).await;
    disk.has_write_waiting().await;
    let behind = begin(b.deposit(1)).await;
    assert_fails!(stuck.await, Error::InDoubt(_), "timeout");
    assert_fails!(behind.await, Error::Store(_), "timeout");
    assert_fails!(a.balance().await, Error::Store(_));

    disk.release(Fault::None);
    eventually(|| a.balance().map(|balance| balance.is_ok())).await;
    assert_eq!(balances(&store).await, [1, 0]);
}

#[apply(on_every_store)]
async fn a_failed_load_names_the_transactor_and_is_not_remembered(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    disk.fail_reads(true);
    assert_fails!(store.get::<Account>("ann").deposit(1).await, Error::Store(_), "account", "ann");
    disk.fail_reads(false);
    assert_eq!(store.get::<Account>("ann").deposit(1).await.unwrap(), 1);
}

#[apply(on_every_store)]
async fn a_replayable_write_behind_a_failed_one_runs_again_without_it(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let ([a, b], total) = (accounts(&store).await, TVar::chained(0));
    let deposit = async |account: &AccountRef, amount| {
        let block = atomic(|| async {
            total.apply(move |total| *total += amount).await;
            account.deposit(amount).await
        });
        block.await
    };
    disk.hold();
    let first = begin(deposit(&a, 1)).await;
    disk.has_write_waiting().await;
    let second = begin(deposit(&b, 10)).await;
    disk.release(Fault::Fail);
    assert_fails!(first.await, Error::Store(_));
    assert_eq!((second.await.unwrap(), total.load()), (10, 10));
}

#[apply(on_sqlite)]
async fn a_file_that_another_program_has_locked_gives_an_error_in_time(place: &Place) {
    let store = place.open_with(bank().timeout(SECOND)).await;
    let account = store.get::<Account>("a");
    let other = rusqlite::Connection::open(place.folder.path().join("store.db")).unwrap();
    other.execute_batch("BEGIN IMMEDIATE").unwrap();
    // A busy machine may let the store's own patience run out first.
    assert_fails!(account.deposit(1).await, (Error::Store(_) | Error::InDoubt(_)));
    eventually(|| account.balance().map(|balance| balance.is_ok())).await;
    drop(other);
    assert_eq!(account.deposit(1).await.unwrap(), 1);
}
