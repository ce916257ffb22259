//! A batch fails if another process has changed what it has read, and only then.
//!
//! Each race has a control, in which the check that should decide it is turned off.

use tokio::sync::watch;

use crate::outbox::deliver;
use crate::support::*;

struct Process {
    store: Store,
    disk: Disk,
}

/// Runs `race` on two processes, first as they are and then without `check`. It gives how often
/// something has happened that may happen only once.
fn assert_decided_by(
    check: Check,
    race: impl AsyncFn(&Place, &[Process; 2]) -> usize + Send + 'static,
) {
    let [Some(place), Some(control)] = [(); 2].map(|()| Place::new(Kind::Postgres)) else { return };
    run(async move || {
        for (place, skipped, times) in [(place, None, 1), (control, Some(check), 2)] {
            let open = async || {
                let disk = Disk::default();
                skipped.into_iter().for_each(|check| disk.skip(check));
                Process { store: place.open_with(disk.under(bank().with::<Clerk>())).await, disk }
            };
            assert_eq!(race(&place, &[open().await, open().await]).await, times, "{skipped:?}");
        }
    });
}

/// Has both run `block` before either writes. Gives for how many it has come out true.
async fn both(processes: &[Process; 2], block: impl AsyncFn(&Store) -> bool) -> usize {
    processes.iter().for_each(|process| process.disk.hold());
    let release = async {
        join_all(processes.iter().map(|process| process.disk.has_write_waiting())).await;
        processes.iter().for_each(|process| process.disk.release(Fault::None));
    };
    let blocks = join_all(processes.iter().map(|process| block(&process.store)));
    tokio::join!(blocks, release).0.into_iter().filter(|outcome| *outcome).count()
}

#[test]
fn money_is_withdrawn_once() {
    assert_decided_by(Check::Reads("states"), async |_, processes| {
        processes[0].store.get::<Account>(0).deposit(1).await.unwrap();
        both(processes, async |store| store.get::<Account>(0).withdraw(1).await.is_ok()).await
    });
}

#[test]
fn an_absent_key_is_taken_once() {
    assert_decided_by(Check::Absences, async |_, processes| {
        both(processes, async |store| store.get::<Account>(0).count_on(1).await.is_ok()).await
    });
}

#[test]
fn an_id_is_used_once() {
    assert_decided_by(Check::Reads("once"), async |place, processes| {
        let push = async |store: &Store| {
            store.once("id", || async { store.outbox("out").push(1).await }).await.is_ok()
        };
        assert_eq!(both(processes, push).await, 2);
        place.count("outbox")
    });
}

#[test]
fn a_timer_is_cancelled_once() {
    assert_decided_by(Check::Reads("timers"), async |_, processes| {
        processes[0].store.get::<Account>(0).timer("t").after(DAY).deposit(1).await.unwrap();
        both(processes, async |store| store.get::<Account>(0).timer("t").cancel().await.unwrap())
            .await
    });
}

#[test]
fn a_dead_letter_is_discarded_once() {
    assert_decided_by(Check::Reads("dead_letters"), async |_, processes| {
        processes[0].store.get::<Account>(0).mail().withdraw(1).await.unwrap();
        let id = has_dead_letters(&processes[1].store, 1).await[0].id();
        both(processes, async |store| store.discard(id).await.unwrap()).await
    });
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Clerk;

/// The clerks, by key, that may finish.
static MAY_FINISH: std::sync::LazyLock<watch::Sender<Vec<String>>> =
    std::sync::LazyLock::new(Default::default);

#[transactor(stored = "clerk")]
impl Clerk {
    /// It changes no state, so only the letter itself can make two handlers of it conflict.
    #[mail]
    pub async fn file(&self, cx: &Context<Self>) -> Result<()> {
        let may_finish = |keys: &Vec<String>| keys.iter().any(|key| key == cx.key());
        drop(MAY_FINISH.subscribe().wait_for(may_finish).await);
        cx.store().outbox("out").push(1).await
    }
}

/// Until both have a write waiting. Meanwhile no lease keeps either from any work.
async fn end_leases(place: &Place, processes: &[Process; 2]) {
    tokio::select! {
        _ = join_all(processes.iter().map(|process| process.disk.has_write_waiting())) => {}
        () = eventually(|| async { place.sql("DELETE FROM transactors_claims") == "never" }) => {}
    }
}

#[test]
fn a_letter_is_handled_once() {
    assert_decided_by(Check::Reads("mail"), async |place, processes| {
        processes[0].store.get::<Clerk>(&place.database).mail().file().await.unwrap();
        processes.iter().for_each(|process| process.disk.hold());
        MAY_FINISH.send_modify(|keys| keys.push(place.database.clone()));
        end_leases(place, processes).await;
        for Process { store, disk } in processes {
            disk.release(Fault::None);
            store.get::<Account>("behind").deposit(1).await.unwrap();
        }
        assert_eq!(place.count("mail"), 0);
        place.count("outbox")
    });
}

#[test]
fn an_item_that_one_has_delivered_is_not_put_back_by_another_that_has_failed() {
    assert_decided_by(Check::Reads("outbox"), async |place, processes| {
        let [first, second] = processes;
        first.store.outbox("out").push(1).await.unwrap();
        processes.iter().for_each(|process| process.disk.hold());
        let outbox = second.store.outbox::<i64>("out");
        let failing =
            tokio::spawn(async move { outbox.deliver(|_, _| async { Err("refused") }).await });
        let (_, succeeding) = deliver(&first.store);
        end_leases(place, processes).await;
        [failing, succeeding].iter().for_each(tokio::task::JoinHandle::abort);
        for Process { store, disk } in processes {
            disk.release(Fault::None);
            store.get::<Account>("behind").deposit(1).await.unwrap();
        }
        1 + place.count("outbox")
    });
}

#[test]
fn a_log_that_has_been_pruned_past_a_process_is_a_conflict() {
    assert_decided_by(Check::Reset, async |place, [first, second]| {
        let [account] = accounts(&first.store).await;
        first.disk.hold();
        let late = begin(account.count_on(1)).await;
        first.disk.has_write_waiting().await;
        second.store.get::<Account>(0).count_on(1).await.unwrap();
        second.store.get::<Account>(1).count_on(1).await.unwrap();
        place.sql("DELETE FROM transactors_batches WHERE number < 2; UPDATE transactors_batches SET oldest = 2");
        first.disk.release(Fault::None);
        1 + usize::from(late.await.is_ok())
    });
}

#[apply(on_postgres)]
async fn a_batch_is_sent_once_whatever_others_do_to_other_rows(place: &Place) {
    let ((here, disk), there) = (place.open_on_disk().await, place.open().await);
    let work = async |store: &Store, key: &str| {
        let account = store.get::<Account>(key);
        let block = store.once(key, || async {
            account.timer("t").after(DAY).deposit(1).await?;
            store.outbox("out").push(1).await?;
            account.deposit(1).await
        });
        block.await.unwrap()
    };
    disk.hold();
    let rival = async {
        disk.has_write_waiting().await;
        work(&there, "far").await;
        disk.release(Fault::None);
    };
    assert_eq!((tokio::join!(work(&here, "near"), rival).0, disk.writes()), (1, 1));
    assert_eq!(place.sql("SELECT array_agg(id ORDER BY id) FROM transactors_outbox"), "{1,2}");
}

#[apply(on_postgres)]
async fn a_process_whose_store_has_been_migrated_further_is_refused(place: &Place) {
    let [account] = accounts(&place.open().await).await;
    place.sql("UPDATE transactors_store SET format = format + 1");
    for error in [account.deposit(1).await.unwrap_err(), account.balance().await.unwrap_err()] {
        assert_eq!(error.store_kind(), Some(StoreErrorKind::Setup), "{error}");
    }
    assert_eq!(place.count("states"), 0);
}
