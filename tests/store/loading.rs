//! Transactors are loaded on demand, evicted, listed and removed.

use crate::support::*;

#[apply(on_every_store)]
async fn one_that_was_never_written_is_default_and_reading_stores_nothing(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let account = store.get::<Account>(42);
    assert_eq!((account.key(), account.balance().await.unwrap()), ("42", 0));
    assert!(account.withdraw(1).await.is_err());
    assert_eq!((store.exists::<Account>("42").await.unwrap(), disk.writes()), (false, 0));
    account.deposit(0).await.unwrap();
    assert!(store.exists::<Account>("42").await.unwrap());
}

#[apply(on_every_store)]
async fn a_crowd_shares_one_load(place: &Place) {
    let disk = Disk::default();
    let store = place.open_with(disk.under(bank())).await;
    try_join_all((0..500).map(|_| async { store.get::<Account>("a").balance().await }))
        .await
        .unwrap();
    // The store also looks for mail, timers and expired ids when it opens.
    assert!(disk.reads() <= 4, "{} reads", disk.reads());
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Probed {
    count: u32,
    #[serde(skip)]
    probe: Arc<()>,
}

#[transactor(stored = "probed")]
impl Probed {
    pub fn bump(&mut self, probe: Arc<()>) -> u32 {
        (self.count, self.probe) = (self.count + 1, probe);
        self.count
    }
}

#[apply(on_every_store)]
async fn idle_ones_are_evicted_while_their_handles_exist(place: &Place) {
    let (store, probe) = (place.open_with(bank().with::<Probed>().cache(10)).await, Arc::new(()));
    let handles: Vec<_> = (0..200).map(|key| store.get::<Probed>(key)).collect();
    for round in 1..=2 {
        for handle in &handles {
            assert_eq!(handle.bump(probe.clone()).await.unwrap(), round);
        }
        assert!((2..=15).contains(&Arc::strong_count(&probe)), "{}", Arc::strong_count(&probe));
    }
    store.close().await.unwrap();
    assert_eq!(Arc::strong_count(&probe), 1);
}

#[apply(on_every_store)]
async fn one_that_a_block_uses_or_waits_for_is_not_evicted(place: &Place) {
    let store = place.open_with(bank().cache(0)).await;
    let [awaited] = accounts(&store).await;
    let sleeper = tokio::spawn(async move { awaited.reaches(2).await });
    let twice = atomic(|| async {
        for key in (0..50).chain(0..50) {
            store.get::<Account>(key).deposit(1).await?;
        }
        Ok(())
    });
    twice.await.unwrap();
    assert_eq!((sleeper.await.unwrap().unwrap(), balances(&store).await), (2, [2; 50]));
}

#[apply(on_every_store)]
async fn keys_are_any_text_and_are_compared_exactly(place: &Place) {
    let store = place.open().await;
    let (long, nuls) = ("é".repeat(512), "\0".repeat(1024));
    let mut keys = [
        "",
        " ",
        "a",
        "A",
        "a ",
        "a\0",
        "a\0b",
        "a\x01",
        "a\x01\x01",
        "a\x01\x02",
        "1",
        "01",
        "1.0",
    ]
    .to_vec();
    keys.extend([
        "%",
        "_",
        "'; DROP TABLE transactors_states; --",
        "\\",
        "é",
        "e\u{301}",
        "\u{10ffff}",
        &long,
        &nuls,
    ]);
    for (key, amount) in keys.iter().zip(1..) {
        let account = store.get::<Account>(key);
        account.timer(key).after(DAY).deposit(1).await.unwrap();
        account.mail().deposit(amount).await.unwrap();
        store.once(key, || account.reaches(amount)).await.unwrap();
    }

    let store = place.reopen(store, bank()).await;
    for (key, amount) in keys.iter().zip(1..) {
        let account = store.get::<Account>(key);
        assert_eq!(account.balance().await.unwrap(), amount, "{key:?}");
        assert_eq!(store.once(key, || async { Ok(0) }).await.unwrap(), amount, "{key:?}");
        assert!(account.timer(key).cancel().await.unwrap(), "{key:?}");
    }
    keys.sort_unstable();
    for prefix in ["", "a", "a\0", "a\x01", "%", "_", "\u{10ffff}", "nothing"] {
        let listed: Vec<_> = store.keys::<Account>(prefix).try_collect().await.unwrap();
        assert!(listed.iter().eq(keys.iter().filter(|key| key.starts_with(prefix))), "{prefix:?}");
    }
}

#[apply(on_every_store)]
async fn keys_lists_more_than_a_page_and_only_its_own_type(place: &Place) {
    let store = place.open_with(bank().with::<Probed>()).await;
    let mut keys: Vec<_> = (0..1300).map(|key| key.to_string()).collect();
    try_join_all(
        keys.iter().map(|key| async { store.get::<Account>(key.clone()).deposit(1).await }),
    )
    .await
    .unwrap();
    store.get::<Probed>("other").bump(Arc::default()).await.unwrap();
    keys.sort_unstable();
    assert_eq!(store.keys::<Account>("").try_collect::<Vec<_>>().await.unwrap(), keys);
}

#[apply(on_every_store)]
async fn removing_takes_the_state_the_timers_and_the_mail(place: &Place) {
    let store = place.open().await;
    let [account, payee] = accounts(&store).await;
    account.timer("early").after(DAY).deposit(1).await.unwrap();
    account.mail().pay(payee.clone(), 50).await.unwrap();
    account.mail().deposit(1).await.unwrap();
    account.reaches(1).await.unwrap();
    let block = atomic(|| async {
        account.mail().deposit(1000).await?;
        account.timer("undone").after(DAY).deposit(1).await?;
        assert!(store.remove::<Account>(0).await? && !store.remove::<Account>(0).await?);
        assert!(!store.exists::<Account>(0).await? && !account.timer("early").cancel().await?);
        account.timer("late").after(DAY).deposit(1).await?;
        account.mail().deposit(100).await
    });
    block.await.unwrap();
    account.reaches(100).await.unwrap();
    account.mail().note(1).await.unwrap();
    account.has_notes(1).await.unwrap();

    let store = place.reopen(store, bank()).await;
    assert_eq!(balances(&store).await, [100, 0]);
    for (name, is_pending) in [("early", false), ("undone", false), ("late", true)] {
        assert_eq!(store.get::<Account>(0).timer(name).cancel().await.unwrap(), is_pending);
    }
}

#[apply(on_every_store)]
async fn mail_behind_a_letter_that_removes_its_recipient_goes_with_it(place: &Place) {
    let store = place.open().await;
    let [account] = accounts(&store).await;
    account.deposit(1).await.unwrap();
    let send = atomic(|| async {
        account.mail().close().await?;
        account.mail().deposit(10).await
    });
    send.await.unwrap();
    atomic(|| async { wait_until(!store.exists::<Account>(0).await?).await }).await.unwrap();
    account.mail().deposit(100).await.unwrap();
    assert_eq!(account.reaches(100).await.unwrap(), 100);
}
