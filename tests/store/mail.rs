//! Stored mail, and its dead letters.

use crate::support::*;

async fn send_counted(account: &AccountRef, count: i64) {
    let send = atomic(|| async {
        for number in 1..=count {
            account.mail().count_on(number).await?;
        }
        Ok(())
    });
    send.await.unwrap();
}

#[apply(on_every_store)]
async fn a_backlog_is_handled_once_and_in_order(place: &Place) {
    let store = place.open().await;
    let [account] = accounts(&store).await;
    send_counted(&account, 3000).await;
    assert_eq!(account.reaches(3000).await.unwrap(), 3000);
    assert!(dead_letters(&store).await.is_empty());
}

#[apply(on_every_store)]
async fn more_recipients_than_the_store_keeps_track_of_all_get_their_mail(place: &Place) {
    let store = place.open_with(bank().cache(100)).await;
    let send = atomic(|| async {
        for key in 0..1500 {
            store.get::<Account>(key).mail().deposit(1).await?;
        }
        Ok(())
    });
    send.await.unwrap();
    for key in 0..1500 {
        assert_eq!(store.get::<Account>(key).reaches(1).await.unwrap(), 1);
    }
}

#[apply(on_lasting_stores)]
async fn mail_survives_a_restart_in_the_middle_and_is_then_deleted(place: &Place) {
    let mut store = place.open().await;
    send_counted(&store.get::<Account>(0), 2000).await;
    for progress in [1, 500, 1000, 2000] {
        store.get::<Account>(0).reaches(progress).await.unwrap();
        store = place.reopen(store, bank()).await;
    }
    assert_eq!(balances(&store).await, [2000]);
    assert_eq!((place.count("mail"), place.count("dead_letters")), (0, 0));
}

#[apply(on_every_store)]
async fn a_failure_is_a_dead_letter_that_can_be_resent_or_discarded_once(place: &Place) {
    let store = place.open().await;
    let account = store.get::<Account>("ann");
    account.mail().withdraw(5).await.unwrap();
    account.mail().crash().await.unwrap();
    account.mail().deposit(7).await.unwrap();
    assert_eq!(account.reaches(7).await.unwrap(), 7);

    let store = place.reopen(store, bank()).await;
    let [refused, crashed] = &dead_letters(&store).await[..] else { panic!() };
    assert_eq!((refused.recipient(), refused.method()), (("account", "ann"), "withdraw"));
    assert_eq!((refused.arguments(), refused.error()), (r#"{"amount":5}"#, "lack of funds"));
    assert!(
        crashed.error().contains("crashed on purpose") && crashed.time().elapsed().unwrap() < DAY
    );

    let resends = try_join_all((0..10).map(|_| store.resend(refused.id()))).await.unwrap();
    assert_eq!(resends.into_iter().filter(|was_there| *was_there).count(), 1);
    for (id, was_there) in
        [(crashed.id(), true), (crashed.id(), false), (0, false), (u64::MAX, false)]
    {
        assert_eq!(store.discard(id).await.unwrap(), was_there);
    }
    let account = store.get::<Account>("ann");
    account.mail().note(1).await.unwrap();
    account.has_notes(1).await.unwrap();
    assert_eq!((account.balance().await.unwrap(), dead_letters(&store).await.len()), (2, 0));
}

#[apply(on_every_store)]
async fn an_id_that_was_tried_too_early_finds_its_dead_letter_later(place: &Place) {
    let store = place.open().await;
    for id in 0..10 {
        assert!(!store.discard(id).await.unwrap());
    }
    store.get::<Account>(0).mail().crash().await.unwrap();
    assert!(store.discard(has_dead_letters(&store, 1).await[0].id()).await.unwrap());
}

#[apply(on_every_store)]
async fn mail_that_retries_is_overtaken_and_waits_in_the_store_past_a_bound(place: &Place) {
    let store = place.open().await;
    let [payee] = accounts(&store).await;
    let payers: Vec<_> = (1..=300).map(|key| store.get::<Account>(key)).collect();
    let send = atomic(|| async {
        for payer in &payers {
            for _ in 0..4 {
                payer.mail().pay(payee.clone(), 1).await?;
            }
            payer.mail().note(0).await?;
        }
        Ok(())
    });
    send.await.unwrap();
    try_join_all(payers.iter().map(|payer| payer.has_notes(1))).await.unwrap();
    try_join_all(payers.iter().map(|payer| payer.deposit(5))).await.unwrap();
    assert_eq!(payee.reaches(1200).await.unwrap(), 1200);
    assert_eq!(try_join_all(payers.iter().map(AccountRef::balance)).await.unwrap(), [1; 300]);
}

#[tokio::test(start_paused = true)]
async fn mail_that_waits_in_the_store_is_looked_at_less_and_less_often() {
    let disk = Disk::default();
    let store = disk.under(bank()).open("memory:").await.unwrap();
    let [payer, payee] = accounts(&store).await;
    try_join_all((0..1030).map(|_| payer.mail().pay(payee.clone(), 1))).await.unwrap();
    sleep(20 * SECOND).await;
    let reads = disk.reads();
    sleep(60 * SECOND).await;
    assert!(disk.reads() - reads <= 12 * 10, "{} reads", disk.reads() - reads);
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Relay;

/// An error that no longer says where it has come from.
#[derive(Debug)]
struct Opaque;

impl From<Error> for Opaque {
    fn from(_: Error) -> Self {
        Self
    }
}

#[transactor(stored = "relay")]
impl Relay {
    #[mail]
    pub async fn forward(&self, to: AccountRef, number: i64) -> Result<(), Opaque> {
        Ok(to.count_on(number).await?)
    }

    #[mail]
    pub async fn hang(&self) {
        std::future::pending().await
    }

    #[mail]
    pub async fn tangle(&self) -> Result<()> {
        let shared = TVar::new(0);
        let undone = atomic(|| async {
            shared.set(1).await;
            tokio::task::yield_now().await;
            Err::<(), _>(Error::abort("undone"))
        });
        tokio::join!(biased; undone, shared.get()).0
    }
}

#[apply(on_every_store)]
async fn no_failure_of_the_store_makes_a_dead_letter_or_changes_the_order(place: &Place) {
    for fault in [Fault::Fail, Fault::LoseAnswer, Fault::LoseRequest] {
        let (store, disk) = place.open_on_disk().await;
        let account = store.get::<Account>(format!("{fault:?}"));
        disk.always(fault);
        disk.release(Fault::None);
        send_counted(&account, 50).await;
        disk.has_had_writes(2).await;
        disk.always(Fault::None);
        assert_eq!(account.reaches(50).await.unwrap(), 50);
        assert!(dead_letters(&store).await.is_empty());
        store.close().await.unwrap();
    }
}

#[apply(on_lasting_stores)]
async fn mail_waits_for_a_state_that_cannot_be_loaded_whatever_its_error_type(place: &Place) {
    let store = place.open().await;
    store.get::<Account>(0).deposit(0).await.unwrap();
    place.sql("UPDATE transactors_states SET version = 9");
    let disk = Disk::default();
    let store = place.reopen(store, disk.under(bank().with::<Relay>())).await;
    let relay = store.get::<Relay>("");
    relay.mail().forward(store.get::<Account>(0), 1).await.unwrap();
    relay.mail().forward(store.get::<Account>(1), 1).await.unwrap();
    eventually(|| async { disk.reads() > 20 }).await;
    assert_eq!((place.count("mail"), place.count("dead_letters")), (2, 0));
    place.sql("UPDATE transactors_states SET version = 1");
    assert_eq!(store.get::<Account>(1).reaches(1).await.unwrap(), 1);
    assert_eq!(balances(&store).await, [1, 1]);
}

#[apply(on_every_store)]
async fn a_letter_that_hangs_holds_up_neither_others_nor_closing(place: &Place) {
    let store = place.open_with(bank().with::<Relay>()).await;
    store.get::<Relay>("slow").mail().hang().await.unwrap();
    store.get::<Relay>("quick").mail().forward(store.get::<Account>(0), 1).await.unwrap();
    store.get::<Account>(0).reaches(1).await.unwrap();
    store.close().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn letters_that_hang_leave_others_long_pages() {
    for (relays, backlog) in [(2, 300), (20, 1)] {
        let disk = Disk::default();
        let store = disk.under(bank().with::<Relay>()).open("memory:").await.unwrap();
        for key in 0..relays {
            let relay = store.get::<Relay>(key);
            atomic(|| try_join_all((0..backlog).map(|_| relay.mail().hang()))).await.unwrap();
            sleep(MS).await;
        }
        let ([account], reads) = (accounts(&store).await, disk.reads());
        send_counted(&account, 1000).await;
        account.reaches(1000).await.unwrap();
        assert!(disk.reads() - reads <= 100, "{} reads", disk.reads() - reads);
    }
}

#[apply(on_every_store)]
async fn a_letter_whose_whole_block_is_misuse_is_buried_and_the_next_goes_on(place: &Place) {
    let store = place.open_with(bank().with::<Relay>()).await;
    let relay = store.get::<Relay>("");
    relay.mail().tangle().await.unwrap();
    relay.mail().forward(store.get::<Account>(0), 1).await.unwrap();
    store.get::<Account>(0).reaches(1).await.unwrap();
    assert!(has_dead_letters(&store, 1).await[0].error().contains("joined"));
}

mod older {
    use crate::support::*;

    /// Knows no `note`, and takes the arguments of `pay` in another order, with one more.
    #[derive(Clone, Default, Serialize, Deserialize)]
    pub struct Account {
        balance: i64,
        notes: Vec<i64>,
    }

    #[transactor(stored = "account")]
    impl Account {
        #[mail]
        pub fn pay(&mut self, amount: i64, memo: Option<String>, to: String) {
            self.notes.extend([amount, to.parse().unwrap(), memo.map_or(-1, |_| 0)]);
        }

        pub async fn notes(&self) -> Result<Vec<i64>> {
            wait_until(!self.notes.is_empty()).await.map(|()| self.notes.clone())
        }
    }
}

#[apply(on_lasting_stores)]
async fn mail_goes_by_names_and_what_cannot_be_decoded_is_left_with_all_behind_it(place: &Place) {
    place.open_with(Store::builder()).await.close().await.unwrap();
    place.sql(
        r#"INSERT INTO transactors_mail (type, key, id, method, arguments) VALUES
        ('account', '0', 1, 'note', '{"number":7}'), ('account', '0', 2, 'pay', '{"to":"9","amount":0}'),
        ('account', '1', 3, 'pay', '{"to":"9","amount":0,"newer":1}'),
        ('account', '2', 4, 'pay', '{"to":"9","amount":5}'), ('unknown', '0', 5, 'pay', '{}')"#,
    );
    let store = place.open_with(Store::builder().with::<older::Account>()).await;
    assert_eq!(store.get::<older::Account>(2).notes().await.unwrap(), [5, 9, -1]);
    assert_eq!((place.count("mail"), place.count("dead_letters")), (4, 0));

    let store = place.reopen(store, bank()).await;
    assert_eq!(store.get::<Account>(0).has_notes(1).await.unwrap(), [7]);
    eventually(|| async { place.count("mail") == 2 }).await;
}
