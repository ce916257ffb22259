//! The kind of a store's error says what to do about it.

use std::error::Error as _;
use std::fmt;

use crate::support::*;

/// Has the database refuse a balance of 13.
fn forbid_thirteen(place: &Place) {
    place.sql(match place.kind {
        Kind::Postgres => {
            "CREATE TABLE audit (state text CONSTRAINT unlucky CHECK (state NOT LIKE '%:13,%')); \
             ALTER TABLE audit OWNER TO app; \
             CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS \
             'BEGIN INSERT INTO audit VALUES (NEW.state); RETURN NULL; END'; \
             CREATE TRIGGER audit AFTER INSERT OR UPDATE ON transactors_states \
             FOR EACH ROW EXECUTE FUNCTION audit()"
        }
        _ => {
            "CREATE TABLE audit (state CONSTRAINT unlucky CHECK (state NOT LIKE '%:13,%')); \
             CREATE TRIGGER inserted AFTER INSERT ON transactors_states \
             BEGIN INSERT INTO audit VALUES (NEW.state); END; \
             CREATE TRIGGER updated AFTER UPDATE ON transactors_states \
             BEGIN INSERT INTO audit VALUES (NEW.state); END"
        }
    });
}

#[apply(on_lasting_stores)]
async fn a_constraint_rejects_its_own_block_alone_with_the_databases_code_and_error(place: &Place) {
    let (store, disk) = place.open_on_disk().await;
    forbid_thirteen(place);
    let [shared, all @ ..] = accounts::<41>(&store).await;
    disk.hold();
    let first = begin(shared.deposit(100)).await;
    disk.has_write_waiting().await;
    let mut blocks = Vec::new();
    for (account, amount) in all.iter().zip((0..20).cycle()) {
        let shared = &shared;
        blocks.push(
            begin(atomic(move || async move {
                shared.deposit(1).await.and(account.deposit(amount).await)
            }))
            .await,
        );
    }
    disk.release(Fault::None);
    first.await.unwrap();
    for (outcome, amount) in join_all(blocks).await.into_iter().zip((0..20).cycle()) {
        let Err(error) = outcome else {
            assert_ne!(amount, 13);
            continue;
        };
        assert_eq!(
            (amount, error.store_kind(), error.is_outage()),
            (13, Some(StoreErrorKind::Rejected), false)
        );
        let source = error.source().unwrap();
        match place.kind {
            Kind::Postgres => {
                assert!(error.sql_state() == Some("23514") && source.is::<tokio_postgres::Error>())
            }
            _ => assert!(error.sql_state() == Some("275") && source.is::<rusqlite::Error>()),
        }
    }
    assert_eq!(balances(&place.reopen(store, bank()).await).await, [138]);
}

#[apply(on_lasting_stores)]
async fn mail_that_the_database_rejects_is_a_dead_letter_and_the_next_goes_on(place: &Place) {
    let store = place.open().await;
    forbid_thirteen(place);
    let [account] = accounts(&store).await;
    account.mail().deposit(13).await.unwrap();
    assert!(has_dead_letters(&store, 1).await[0].error().contains("unlucky"));
    account.mail().deposit(1).await.unwrap();
    assert_eq!(account.reaches(1).await.unwrap(), 1);
}

#[apply(on_lasting_stores)]
async fn a_state_that_cannot_be_read_says_why_and_can_be_found_and_removed(place: &Place) {
    let store = place.open().await;
    try_join_all(accounts::<3>(&store).await.iter().map(|account| account.deposit(5)))
        .await
        .unwrap();
    store.close().await.unwrap();
    place.sql("UPDATE transactors_states SET state = '[' WHERE key <> '1'");
    place.sql("UPDATE transactors_states SET version = 9 WHERE key = '1'");
    let store = place.open().await;
    for (key, kind) in [(0, StoreErrorKind::Undecodable), (1, StoreErrorKind::NewerVersion)] {
        let account = store.get::<Account>(key);
        account.mail().deposit(100).await.unwrap();
        for error in [account.balance().await.unwrap_err(), account.deposit(1).await.unwrap_err()] {
            assert_eq!((error.store_kind(), error.is_outage()), (Some(kind), false));
        }
        let undone = atomic(|| async {
            store.remove::<Account>(key).await.and(Err::<(), _>(Error::abort("no")))
        });
        undone.await.unwrap_err();
        assert_eq!(account.balance().await.unwrap_err().store_kind(), Some(kind));
        assert!(store.exists::<Account>(key).await.unwrap());
    }
    assert_eq!(
        store.remove::<Account>(1).await.unwrap_err().store_kind(),
        Some(StoreErrorKind::NewerVersion)
    );
    assert!(store.remove::<Account>(0).await.unwrap());
    let account = store.get::<Account>(0);
    account.mail().deposit(1).await.unwrap();
    assert_eq!(account.reaches(1).await.unwrap(), 1);
    let replace = atomic(|| async {
        store.remove::<Account>(2).await.and(store.get::<Account>(2).deposit(7).await)
    });
    assert_eq!((replace.await.unwrap(), place.count("mail")), (7, 1));
}

#[apply(on_lasting_stores)]
async fn mail_for_thousands_of_states_that_cannot_be_read_holds_up_no_other(place: &Place) {
    place.open().await.close().await.unwrap();
    let ids =
        "WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < 1500)";
    place.sql(&format!(
        r#"{ids} INSERT INTO transactors_states SELECT 'account', 'bad ' || id, 1, '[' FROM ids;
        {ids} INSERT INTO transactors_mail (type, key, id, method, arguments) SELECT 'account', 'bad ' || id, id, 'note', '{{"number":0}}' FROM ids;
        INSERT INTO transactors_mail (type, key, id, method, arguments) VALUES ('account', 'good', -1, 'note', '{{"number":1}}')"#
    ));
    let store = place.open().await;
    let account = store.get::<Account>("good");
    account.mail().note(2).await.unwrap();
    assert_eq!(account.has_notes(2).await.unwrap(), [1, 2]);
    assert_eq!((place.count("mail"), place.count("dead_letters")), (1500, 0));
}

#[derive(Debug)]
struct Declined(std::num::ParseIntError);

impl fmt::Display for Declined {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("declined")
    }
}

impl std::error::Error for Declined {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.0)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Teller(String);

#[transactor(stored = "teller")]
impl Teller {
    #[mail]
    pub fn charge(&self) -> Result<()> {
        "x".parse::<u8>().map(drop).map_err(|why| Error::abort(Declined(why)))
    }
}

#[apply(on_every_store)]
async fn a_dead_letter_keeps_the_whole_chain_of_its_error(place: &Place) {
    let store = place.open_with(bank().with::<Teller>()).await;
    store.get::<Teller>("").mail().charge().await.unwrap();
    assert_eq!(
        has_dead_letters(&store, 1).await[0].error(),
        "declined: invalid digit found in string"
    );
}

#[apply(on_lasting_stores)]
async fn what_is_not_a_store_is_a_matter_of_setup(place: &Place) {
    place.open().await.close().await.unwrap();
    place.sql("UPDATE transactors_store SET format = 99");
    assert_eq!(
        bank().open(&place.url).await.unwrap_err().store_kind(),
        Some(StoreErrorKind::Setup)
    );
}
