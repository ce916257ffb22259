//! Mail whose method kills the process.

use crate::support::child::{arguments, report, signal};
use crate::support::*;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Parser;

#[transactor(stored = "parser")]
impl Parser {
    #[mail]
    pub async fn parse(&self, done: AccountRef, is_poison: bool) -> Result<()> {
        if std::env::var_os("CHILD").is_none() {
            return std::future::pending().await;
        }
        if is_poison {
            signal(std::process::id(), "KILL");
        }
        done.deposit(1).await.map(drop)
    }
}

fn parsers() -> StoreBuilder {
    bank().with::<Parser>()
}

const INNOCENT: i64 = 60;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "another test runs it as a child process"]
async fn handle_all_mail() {
    let Some([url]) = arguments() else { return };
    let store = open_when_possible(parsers().timeout(2 * SECOND), &url).await;
    let is_done = || async {
        let (done, mut dead) = (store.get::<Account>(0).balance().await, store.dead_letters());
        done.is_ok_and(|done| done == INNOCENT) && matches!(dead.next().await, Some(Ok(_)))
    };
    eventually(is_done).await;
    report("done");
    std::future::pending().await
}

#[apply(on_lasting_stores)]
async fn it_is_a_dead_letter_after_a_few_starts_and_no_other_letter_is(place: &Place) {
    for is_timer in [false, true] {
        let place = Place::new(place.kind).unwrap();
        let store = place.open_with(parsers()).await;
        let ([done], parser) = (accounts(&store).await, |key| store.get::<Parser>(key));
        let send = atomic(|| async {
            for number in 0..INNOCENT {
                if number == INNOCENT / 2 {
                    let mail =
                        if is_timer { parser(0).timer("t").after(MS) } else { parser(0).mail() };
                    mail.parse(done.clone(), true).await?;
                }
                parser(number % 5).mail().parse(done.clone(), false).await?;
            }
            Ok(())
        });
        send.await.unwrap();
        store.close().await.unwrap();

        let mut deaths = 0;
        let _survivor = loop {
            let mut child = Child::start("poison::handle_all_mail", &[&place.url]);
            if child.next().await.is_some() {
                break child;
            }
            deaths += 1;
            assert!(deaths <= 8);
        };
        // Four are counted, after one that is not.
        assert!(deaths >= 4, "{deaths} deaths");
        assert!(place.sql("SELECT error FROM transactors_dead_letters").contains("has died"));
        assert!(place.sql("SELECT arguments FROM transactors_dead_letters").contains("true"));
        assert_eq!(["dead_letters", "mail", "timers"].map(|table| place.count(table)), [1, 0, 0]);
        eventually(|| async { place.count("suspects") == 0 }).await;
    }
}

#[apply(on_lasting_stores)]
async fn while_no_process_dies_nothing_is_written_before_a_letter_is_handled(place: &Place) {
    let store = place.open_with(parsers()).await;
    let [done] = accounts(&store).await;
    store.get::<Parser>(0).mail().parse(done, false).await.unwrap();
    let disk = Disk::default();
    let store = place.reopen(store, disk.under(parsers())).await;
    let [account] = accounts(&store).await;
    account.mail().deposit(1).await.unwrap();
    account.reaches(1).await.unwrap();
    assert_eq!((disk.writes(), place.count("suspects")), (2, 0));
}

#[apply(on_sqlite)]
async fn after_a_crash_a_letter_that_waits_for_its_state_is_not_taken_for_the_cause(place: &Place) {
    place.open().await.close().await.unwrap();
    place.sql(
        r#"INSERT INTO transactors_states VALUES ('account', '0', 9, '{"balance":0,"notes":[]}');
        INSERT INTO transactors_mail (type, key, id, method, arguments) VALUES ('account', '0', 1, 'deposit', '{"amount":1}');
        UPDATE transactors_store SET last_id = 1"#,
    );
    // As a process that has died leaves it.
    std::fs::write(place.folder.path().join("store.db-lock"), [0]).unwrap();
    let disk = Disk::default();
    let store = place.open_with(disk.under(bank().timeout(2 * SECOND))).await;
    // Each try counts a start, and takes that back.
    disk.has_had_writes(10).await;
    place.sql("UPDATE transactors_states SET version = 1");
    eventually(|| async { place.count("mail") == 0 }).await;
    assert_eq!((balances(&store).await, place.count("dead_letters")), ([1], 0));
}
