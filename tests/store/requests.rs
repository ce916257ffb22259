//! Operators' requests, through `Admin`.

use transactors::admin::{Admin, Outcome, Pending};

use crate::support::*;

#[derive(Clone, Serialize, Deserialize)]
struct User {
    email: String,
    cents: i64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    cards: Vec<Card>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Card {
    #[serde(default)]
    number: u32,
}

#[transactor(stored = "user", must_exist, version = 2, upgrade = to_cents)]
impl User {
    #[index(unique)]
    pub fn by_email(&self) -> String {
        assert!(!self.email.is_empty(), "no address");
        self.email.clone()
    }

    #[mail]
    pub fn cents(&self) -> i64 {
        self.cents
    }
}

fn to_cents(_: u32, json: &str) -> Result<User> {
    let (email, dollars): (String, i64) = serde_json::from_str(json).map_err(Error::abort)?;
    Ok(User { email, cents: 100 * dollars, cards: Vec::new() })
}

async fn outcome(request: impl Future<Output = Result<Pending>>) -> Outcome {
    request.await.unwrap().outcome(DAY).await.unwrap()
}

#[track_caller]
fn assert_refused(outcome: Outcome, cause: &str) {
    assert!(matches!(&outcome, Outcome::Refused(why) if why.contains(cause)), "{outcome:?}");
}

#[apply(on_lasting_stores)]
async fn a_request_keeps_to_the_rules_of_its_type(place: &Place) {
    let store = place.open_with(bank().with::<User>()).await;
    let admin = Admin::open(&place.url).await.unwrap();
    let put = |key, json, version| outcome(admin.put("user", key, json, version));
    assert_eq!(put("ann", r#"["a@b", 3]"#, Some(1)).await, Outcome::Applied);
    assert_eq!(store.get::<User>("ann").cents().await.unwrap(), 300);
    assert_eq!(admin.state("user", "ann").await.unwrap().unwrap().version, Some(2));
    let refusals = [
        (put("bob", r#"{"email": "a@b", "cents": 0}"#, None), "unique index `by_email`"),
        (put("bob", r#"{"email": "", "cents": 0}"#, None), "no address"),
        (
            put("bob", r#"{"email": "b", "cents": 0, "cards": [{"numbr": 7}]}"#, None),
            "cards.0.numbr",
        ),
        (put("bob", "{}", Some(3)), "newer version"),
    ];
    join_all(refusals.map(async |(outcome, cause)| assert_refused(outcome.await, cause))).await;
    assert_refused(outcome(admin.send("user", "bob", "cents", "{}")).await, "does not exist");
    assert_eq!(
        put("bob", r#"{"email": "b", "cents": 0, "cards": []}"#, None).await,
        Outcome::Applied
    );
    assert_fails!(
        admin.put("user", "bob", &" ".repeat(17 << 20), None).await,
        Error::Misuse(_),
        "16 MiB"
    );
}

#[apply(on_lasting_stores)]
async fn requests_are_applied_in_order_and_those_for_another_type_hold_up_none(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    let admin = Admin::open(&place.url).await.unwrap();
    let others = try_join_all((0..100).map(|_| admin.remove("user", "ann"))).await.unwrap();
    disk.release(Fault::LoseAnswer);
    for number in 0..100 {
        admin.send("account", "0", "note", &format!(r#"{{"number": {number}}}"#)).await.unwrap();
    }
    assert_eq!(store.get::<Account>(0).has_notes(100).await.unwrap(), Vec::from_iter(0..100));
    assert_eq!(others[0].outcome(Duration::ZERO).await.unwrap(), Outcome::Waiting);
    let _store = place.reopen(store, bank().with::<User>()).await;
    assert_eq!(others[99].outcome(DAY).await.unwrap(), Outcome::Applied);
}

#[apply(on_lasting_stores)]
async fn a_request_for_all_dead_letters_leaves_those_that_come_after_it(place: &Place) {
    let store = place.open().await;
    let ([account], admin) = (accounts(&store).await, Admin::open(&place.url).await.unwrap());
    try_join_all((0..600).map(|_| account.mail().withdraw(1))).await.unwrap();
    let first = has_dead_letters(&store, 600).await;
    // Each fails again, so this would otherwise never end.
    assert_eq!(outcome(admin.resend(None)).await, Outcome::Applied);
    assert!(has_dead_letters(&store, 600).await[0].id() > first[599].id());
    let discard = admin.discard(None).await.unwrap();
    account.mail().crash().await.unwrap();
    assert_eq!(discard.outcome(DAY).await.unwrap(), Outcome::Applied);
    assert_eq!(
        Vec::from_iter(has_dead_letters(&store, 1).await.iter().map(StoredLetter::method)),
        ["crash"]
    );
}

#[apply(on_lasting_stores)]
async fn listings_go_on_past_their_first_pages_and_give_large_rows_whole(place: &Place) {
    let store = place.open().await;
    let ([payer, payee], admin) = (accounts(&store).await, Admin::open(&place.url).await.unwrap());
    let fill = atomic(|| async {
        for number in 0..600 {
            let account = store.get::<Account>(number % 2);
            account.timer(number).after(DAY + SECOND * number).note(0).await?;
            account.mail().pay(payee.clone(), 1).await?;
            store.outbox("out").push("x".repeat(if number == 300 { 2 << 20 } else { 1 })).await?;
        }
        payer.timer("cron").cron("0 0 29 2 *", "UTC").note(0).await
    });
    fill.await.unwrap();
    for (type_name, key, mail, timers) in [
        (None, None, 600, 601),
        (Some("account"), Some("1"), 300, 300),
        (None, Some("0"), 300, 301),
        (Some("accoun"), None, 0, 0),
    ] {
        let counts = (admin.mail(type_name, key).count(), admin.timers(type_name, key).count());
        assert_eq!(tokio::join!(counts.0, counts.1), (mail, timers), "{type_name:?} {key:?}");
    }
    let items: Vec<_> = admin.items().try_collect().await.unwrap();
    assert_eq!((items.len(), items[300].json.len()), (600, (2 << 20) + 2));
}
