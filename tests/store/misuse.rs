//! Misuse is named.

use crate::support::*;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Impostor;

#[transactor(stored = "account")]
impl Impostor {
    #[mail]
    pub fn touch(&mut self) {}

    pub async fn remove_by_key(&mut self, cx: &Context<Self>) -> Result<bool> {
        cx.store().remove::<Self>(cx.key()).await
    }
}

#[apply(on_every_store)]
async fn a_type_must_be_given_to_the_builder_and_have_its_name_to_itself(place: &Place) {
    let both = bank().with::<Impostor>().open(&place.url).await;
    assert_fails!(both, Error::Misuse(_), "`account`", "Account", "Impostor");
    let store = place.open_with(bank().with::<Account>()).await;
    store.get::<Account>("a").deposit(1).await.unwrap();
    let impostor = store.get::<Impostor>("a");
    assert_fails!(impostor.touch().await, Error::Misuse(_), "Impostor", ".with::<");
    assert_fails!(impostor.mail().touch().await, Error::Misuse(_), "Impostor");
    assert_fails!(impostor.timer("t").cancel().await, Error::Misuse(_), "Impostor");
    assert_fails!(store.remove::<Impostor>("a").await, Error::Misuse(_), "Impostor");
    assert_fails!(store.keys::<Impostor>("").try_next().await, Error::Misuse(_), "Impostor");
}

#[apply(on_every_store)]
async fn a_call_that_comes_back_is_a_deadlock(place: &Place) {
    let store = place.open_with(Store::builder().with::<Impostor>()).await;
    let outcome = store.get::<Impostor>("a").remove_by_key().await;
    assert_fails!(outcome, Error::Deadlock(_), "Impostor::remove_by_key", "Store::remove");
}

#[apply(on_every_store)]
async fn one_block_or_cluster_cannot_use_two_stores(place: &Place) {
    let (one, other) = (place.open().await, bank().open("memory:").await.unwrap());
    let ([a], [b], barrier) = (accounts(&one).await, accounts(&other).await, Barrier::new(2));
    let block = atomic(|| async { a.deposit(1).await.and(b.deposit(1).await) });
    assert_fails!(block.await, Error::Misuse(_), "two stores");
    let party = async |account: &AccountRef| {
        atomic(|| async { barrier.wait().await.and(account.deposit(1).await) }).await
    };
    assert_fails!(tokio::try_join!(party(&a), party(&b)), Error::Misuse(_), "two stores");
    assert_eq!((balances(&one).await, balances(&other).await), ([0], [0]));
}

#[apply(on_every_store)]
async fn a_block_on_one_store_can_follow_a_block_on_another(place: &Place) {
    let ((one, disk), other) = (place.open_on_disk().await, bank().open("memory:").await.unwrap());
    let ([a], [b], shared) = (accounts(&one).await, accounts(&other).await, TVar::new(1));
    disk.hold();
    let first = begin(atomic(|| async { Ok(shared.set(a.deposit(100).await?).await) })).await;
    let second = begin(atomic(|| async { b.deposit(shared.get().await).await })).await;
    disk.release(Fault::Fail);
    assert_fails!(first.await, Error::Store(_));
    assert_eq!(second.await.unwrap(), 1);
}

#[apply(on_every_store)]
async fn after_closing_every_call_gives_closed_and_sleepers_wake(place: &Place) {
    let store = place.open().await;
    let ([account], outbox, gate) =
        (accounts(&store).await, store.outbox::<u8>("o"), tokio::sync::Notify::new());
    let sleeper = begin(account.reaches(1)).await;
    let unfinished = begin(atomic(|| async {
        outbox.push(1).await?;
        Ok(gate.notified().await)
    }))
    .await;
    store.clone().close().await.unwrap();
    gate.notify_one();
    assert_fails!(sleeper.await, Error::Closed);
    assert_fails!(unfinished.await, Error::Closed);
    assert_fails!(account.balance().await, Error::Closed);
    assert_fails!(account.mail().deposit(1).await, Error::Closed);
    assert_fails!(account.timer("t").cancel().await, Error::Closed);
    assert_fails!(store.once(1, || async { Ok(()) }).await, Error::Closed);
    assert_fails!(store.keys::<Account>("").try_next().await, Error::Closed);
    assert_fails!(store.copy_to("memory:").await, Error::Closed);
    assert_fails!(outbox.deliver(|_, _| async { Ok::<_, Error>(()) }).await, Error::Closed);
    store.close().await.unwrap();
}

#[apply(on_every_store)]
async fn what_cannot_be_part_of_a_block_is_refused_there(place: &Place) {
    let store = place.open().await;
    let block = atomic(|| async {
        assert_fails!(store.keys::<Account>("").try_next().await, Error::Misuse(_), "keys");
        assert_fails!(store.dead_letters().try_next().await, Error::Misuse(_), "dead_letters");
        assert_fails!(store.copy_to("memory:").await, Error::Misuse(_), "copy_to");
        assert_fails!(store.clone().close().await, Error::Misuse(_), "close");
        let outbox = store.outbox::<u8>("o");
        assert_fails!(outbox.deliver(|_, _| async { Ok::<_, Error>(()) }).await, Error::Misuse(_));
        Ok(())
    });
    block.await.unwrap();
}

#[apply(on_every_store)]
async fn a_key_or_name_over_the_limit_is_refused(place: &Place) {
    let (store, long) = (place.open().await, "€".repeat(342));
    assert_fails!(store.get::<Account>(&long).balance().await, Error::Misuse(_), "1026 bytes");
    assert_fails!(store.get::<Account>(&long).mail().note(0).await, Error::Misuse(_), "1 KiB");
    assert_fails!(store.get::<Account>(0).timer(&long).after(DAY).note(0).await, Error::Misuse(_));
    assert_fails!(store.outbox(&long).push(0).await, Error::Misuse(_), "1 KiB");
}

#[tokio::test]
async fn a_url_that_names_no_store_is_refused_and_not_shown() {
    for url in ["", "bank.db", "memory:x", "sqlite:", "sqlite::memory:", "mysql://a:secret@b/c"] {
        let error = bank().open(url).await.unwrap_err();
        assert!(
            matches!(error, Error::Misuse(_)) && !error.to_string().contains("secret"),
            "{error}"
        );
    }
    assert_fails!(
        bank().timeout(Duration::ZERO).open("memory:").await,
        Error::Misuse(_),
        "timeout"
    );
}

#[apply(on_every_store)]
async fn the_largest_settings_work(place: &Place) {
    let store = place
        .open_with(bank().timeout(Duration::MAX).remember(Duration::MAX).cache(usize::MAX))
        .await;
    let [account] = accounts(&store).await;
    assert_eq!(store.once(1, || account.deposit(1)).await.unwrap(), 1);
    store.close().await.unwrap();
}

#[test]
fn the_public_types_can_cross_threads() {
    fn assert_bounds<T: Clone + Send + Sync + std::fmt::Debug>() {}
    assert_bounds::<(Store, StoreBuilder, Outbox<u8>, StoredLetter, AccountRef)>();
}
