//! `once` and `try_once`.

use crate::support::*;

#[apply(on_every_store)]
async fn a_crowd_of_repeats_commits_once_and_gets_one_result(place: &Place) {
    let store = place.open().await;
    let repeat = |_| {
        let (store, account) = (store.clone(), store.get::<Account>(0));
        tokio::spawn(async move { store.once(7, || account.deposit(5)).await.unwrap() })
    };
    assert_eq!(try_join_all((0..1000).map(repeat)).await.unwrap(), [5; 1000]);
    let store = place.reopen(store, bank()).await;
    let account = store.get::<Account>(0);
    assert_eq!(store.once("7", || account.deposit(5)).await.unwrap(), 5);
    assert_eq!(balances(&store).await, [5]);
}

#[apply(on_every_store)]
async fn an_error_is_not_remembered(place: &Place) {
    #[derive(Debug, PartialEq)]
    struct Own(String);
    impl From<Error> for Own {
        fn from(error: Error) -> Self {
            Self(error.to_string())
        }
    }
    let store = place.open().await;
    let [account] = accounts(&store).await;
    let withdraw = || store.try_once("id", || async { Ok::<_, Own>(account.withdraw(1).await?) });
    assert_eq!(withdraw().await, Err(Own("lack of funds".into())));
    account.deposit(3).await.unwrap();
    assert_eq!((withdraw().await, withdraw().await), (Ok(()), Ok(())));
    assert_eq!(balances(&store).await, [2]);
}

#[apply(on_every_store)]
async fn repeating_it_settles_a_doubt(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let [account] = accounts(&store).await;
    for (fault, balance) in [(Fault::LoseAnswer, 1), (Fault::LoseRequest, 2)] {
        disk.release(fault);
        assert_fails!(store.once(balance, || account.deposit(1)).await, Error::InDoubt(_));
        assert_eq!(store.once(balance, || account.deposit(1)).await.unwrap(), balance);
    }
    assert_eq!(balances(&store).await, [2]);
}

#[apply(on_every_store)]
async fn inside_a_block_the_id_commits_with_that_block(place: &Place) {
    let store = place.open().await;
    let [account] = accounts(&store).await;
    let block = |withdrawn| {
        let (store, account) = (&store, &account);
        atomic(move || async move {
            store.once("id", || account.deposit(1)).await?;
            store.once("id", || account.deposit(1)).await?;
            account.withdraw(withdrawn).await
        })
    };
    assert!(block(2).await.is_err());
    block(0).await.unwrap();
    assert_eq!(balances(&store).await, [1]);
}

#[apply(on_every_store)]
async fn misuse_of_an_id_is_named(place: &Place) {
    let store = place.open().await;
    let number = || async { Ok(1) };
    assert_fails!(store.once("a", || store.once("a", number)).await, Error::Misuse(_), "nested");
    store.once("b", number).await.unwrap();
    let text = store.once("b", || async { Ok(String::new()) });
    assert_fails!(text.await, Error::Misuse(_), "another type");
    assert_fails!(store.once("c", || async { Ok(f64::NAN) }).await, Error::Misuse(_), "NaN");
    assert_fails!(store.once("d".repeat(1025), number).await, Error::Misuse(_), "1 KiB");
}

#[tokio::test(start_paused = true)]
async fn an_id_is_kept_for_the_whole_span_and_no_longer() {
    let store = bank().open("memory:").await.unwrap();
    let [account] = accounts(&store).await;
    for (pause, balance) in [(Duration::ZERO, 1), (DAY - MS, 1), (2 * MS, 2), (DAY - SECOND, 2)] {
        sleep(pause).await;
        assert_eq!(store.once("id", || account.deposit(1)).await.unwrap(), balance);
    }
}

#[apply(on_lasting_stores)]
async fn expired_ids_are_deleted(place: &Place) {
    let store = place.open().await;
    store.once("kept", || async { Ok(()) }).await.unwrap();
    let store = place.reopen(store, bank().remember(MS)).await;
    try_join_all((0..2500).map(|id| store.once(id, || async { Ok(()) }))).await.unwrap();
    eventually(|| async { place.count("once") == 1 }).await;
}

#[tokio::test(start_paused = true)]
async fn a_paused_clock_that_leaps_ahead_does_not_expire_the_ids_in_a_file() {
    let place = Place::new(Kind::Sqlite).unwrap();
    let store = place.open().await;
    let [account] = accounts(&store).await;
    for _ in 0..3 {
        assert_eq!(store.once("id", || account.deposit(1)).await.unwrap(), 1);
        sleep(2 * DAY).await;
    }
}
