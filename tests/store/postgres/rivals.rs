//! Several `Store`s on one database. They share no memory, and so stand for processes.

use std::collections::HashSet;

use crate::outbox::deliver;
use crate::support::*;

async fn rivals<const N: usize>(place: &Place, builder: StoreBuilder) -> [Store; N] {
    join_all((0..N).map(|_| place.open_with(builder.clone()))).await.try_into().unwrap()
}

#[apply(on_postgres)]
async fn neither_a_read_nor_an_error_comes_from_a_stale_cache(place: &Place) {
    let [here, there] = rivals(place, bank()).await;
    let ([near], [far]) = (accounts(&here).await, accounts(&there).await);
    for round in 1..=20 {
        far.deposit(2).await.unwrap();
        near.withdraw(1).await.unwrap();
        far.withdraw(1).await.unwrap();
        assert_eq!(near.balance().await.unwrap(), 0);
        assert!(!here.exists::<Account>(round).await.unwrap());
        there.get::<Account>(round).deposit(0).await.unwrap();
        assert!(here.exists::<Account>(round).await.unwrap());
    }
}

#[apply(on_postgres)]
async fn two_cannot_each_write_because_the_others_key_is_absent(place: &Place) {
    let stores: [_; 2] = rivals(place, bank()).await;
    let reads_made = tokio::sync::watch::Sender::new([false; 2]);
    let claim = async |own: usize| {
        let block = atomic(|| async {
            let is_taken = stores[own].exists::<Account>(1 - own).await?;
            reads_made.send_modify(|made| made[own] = true);
            drop(reads_made.subscribe().wait_for(|made| *made == [true; 2]).await);
            if is_taken { Ok(0) } else { stores[own].get::<Account>(own).deposit(1).await }
        });
        block.await.unwrap()
    };
    let (first, second) = tokio::join!(claim(0), claim(1));
    assert_eq!(first + second, 1);
}

#[apply(on_postgres)]
async fn a_removal_reaches_the_timers_and_states_that_another_has_cached(place: &Place) {
    let [here, there] = rivals(place, bank()).await;
    let ([near], [far]) = (accounts(&here).await, accounts(&there).await);
    near.deposit(5).await.unwrap();
    near.timer("t").after(DAY).deposit(1).await.unwrap();
    assert!(there.remove::<Account>(0).await.unwrap());
    far.deposit(7).await.unwrap();
    assert_eq!(
        (near.timer("t").cancel().await.unwrap(), near.balance().await.unwrap()),
        (false, 7)
    );
    far.timer("t").after(DAY).deposit(1).await.unwrap();
    assert!(near.timer("t").cancel().await.unwrap() && !far.timer("t").cancel().await.unwrap());
}

#[apply(on_postgres)]
async fn a_sleeper_wakes_for_anothers_commit_also_after_missing_part_of_the_log(place: &Place) {
    let [here, there] = rivals(place, bank()).await;
    let ([near], [far]) = (accounts(&here).await, accounts(&there).await);
    let sleeper = begin(near.reaches(1)).await;
    far.deposit(1).await.unwrap();
    sleeper.await.unwrap();

    let sleeper = begin(near.reaches(9)).await;
    place.sql(
        r#"UPDATE transactors_states SET state = '{"balance":9,"notes":[]}';
        DELETE FROM transactors_batches; INSERT INTO transactors_batches (number, oldest, mark, last_id)
        VALUES (500, 500, 1, 0)"#,
    );
    assert_eq!(sleeper.await.unwrap(), 9);
}

#[apply(on_postgres)]
async fn the_log_is_pruned(place: &Place) {
    let [account] = accounts(&place.open().await).await;
    for count in 1..=256 {
        if count == 200 {
            place.sql("UPDATE transactors_batches SET time = time - interval '1 minute'");
        }
        account.deposit(1).await.unwrap();
    }
    // The last of the old ones stays.
    assert_eq!(place.count("batches"), 58);
}

#[apply(on_postgres)]
async fn a_stale_row_does_not_make_another_block_of_its_batch_run_again(place: &Place) {
    let ((here, disk), there) = (place.open_on_disk().await, place.open().await);
    let ([stale, fresh, first], runs) = (accounts(&here).await, AtomicUsize::new(0));
    disk.hold();
    let first = begin(first.deposit(1)).await;
    disk.has_write_waiting().await;
    there.get::<Account>(0).deposit(10).await.unwrap();
    let unrelated = begin(atomic(|| (runs.fetch_add(1, SeqCst), fresh.deposit(1)).1)).await;
    let loser = begin(stale.deposit(1)).await;
    disk.release(Fault::None);
    assert_eq!(tokio::try_join!(first, unrelated, loser).unwrap(), (1, 1, 11));
    assert_eq!(runs.load(SeqCst), 1);
}

#[apply(on_postgres)]
async fn a_slow_block_gets_a_transactor_that_is_hot_elsewhere(place: &Place) {
    let [here, there, yonder] = rivals(place, bank()).await;
    let hammer = |store: &Store| {
        let account = store.get::<Account>(0);
        tokio::spawn(async move { while account.deposit(1).await.is_ok() {} })
    };
    let _hammers: Vec<_> = [&there, &yonder].repeat(8).into_iter().map(hammer).collect();
    let ([account], runs) = (accounts(&here).await, AtomicUsize::new(0));
    account.reaches(50).await.unwrap();
    let slow = atomic(|| async {
        runs.fetch_add(1, SeqCst);
        account.note(1).await?;
        Ok(sleep(150 * MS).await)
    });
    slow.await.unwrap();
    for _ in 0..20 {
        atomic(|| (runs.fetch_add(1, SeqCst), account.deposit(1)).1).await.unwrap();
    }
    assert!(runs.load(SeqCst) <= 15 + 20 * 5, "{runs:?} runs");
    tokio::try_join!(there.close(), yonder.close()).unwrap();
}

// Were they waited for as losers, each round would take twice as long as the last.
#[apply(on_postgres)]
async fn blocks_that_sleep_or_idle_keep_no_other_process_out(place: &Place) {
    let [here, there] = rivals(place, bank().timeout(DAY)).await;
    let ([near], [far]) = (accounts(&here).await, accounts(&there).await);
    let (seen, (_addr, inbox)) = (tokio::sync::watch::Sender::new([0; 2]), mailbox::<()>());
    let watch = |own: usize| {
        let (near, seen, inbox) = (&near, &seen, &inbox);
        atomic(move || async move {
            let balance = near.balance().await?;
            seen.send_modify(|seen| seen[own] = balance);
            if own == 0 { retry().await } else { inbox.receive().await }
        })
    };
    let rounds = async {
        for round in 1..=20 {
            far.deposit(1).await.unwrap();
            drop(seen.subscribe().wait_for(|seen| *seen == [round; 2]).await);
        }
    };
    tokio::select! {
        () = rounds => {}
        ended = futures::future::try_join(watch(0), watch(1)) => panic!("{ended:?}"),
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Worker;

static RUNS: AtomicUsize = AtomicUsize::new(0);

#[transactor(stored = "worker")]
impl Worker {
    #[mail]
    pub async fn work(&self, done: AccountRef) -> Result<()> {
        RUNS.fetch_add(1, SeqCst);
        sleep(20 * MS).await;
        done.deposit(1).await.map(drop)
    }
}

#[apply(on_postgres)]
async fn mail_from_one_that_has_gone_is_shared_out_and_not_raced_for(place: &Place) {
    let stores: [_; 3] = rivals(place, bank().with::<Worker>()).await;
    place.sql(
        r#"INSERT INTO transactors_mail SELECT 'worker', key, key * 20 + letter, 'work',
        '{"done":"' || key || '"}' FROM generate_series(0, 9) key, generate_series(1, 20) letter;
        UPDATE transactors_batches SET mark = 1, last_id = 200"#,
    );
    for key in 0..10 {
        assert_eq!(stores[0].get::<Account>(key).reaches(20).await.unwrap(), 20);
    }
    assert!(RUNS.load(SeqCst) <= 220, "{RUNS:?} runs");
}

#[apply(on_postgres)]
async fn each_outbox_item_goes_to_one_of_them(place: &Place) {
    let stores: [_; 3] = rivals(place, bank()).await;
    let mut reports = stores.each_ref().map(|store| deliver(store).0);
    let outbox = stores[0].outbox("out");
    try_join_all((1..=300).map(|item| outbox.push(item))).await.unwrap();
    eventually(|| async { place.count("outbox") == 0 }).await;
    let items =
        reports.iter_mut().flat_map(|reports| std::iter::from_fn(|| reports.try_recv().ok()));
    let items: Vec<_> = items.collect();
    assert_eq!((items.len(), HashSet::<_>::from_iter(&items).len()), (300, 300));
}

#[apply(on_postgres)]
async fn a_read_is_confirmed_although_the_write_beside_it_has_fallen(place: &Place) {
    let ((here, disk), there) = (place.open_on_disk().await, place.open().await);
    let [read, written] = accounts(&here).await;
    disk.hold();
    let failing = begin(written.deposit(1)).await;
    disk.has_write_waiting().await;
    there.get::<Account>(0).deposit(10).await.unwrap();
    let (_falling, balance) = (begin(written.deposit(1)).await, begin(read.balance()).await);
    // Refused before the database could say that another has written.
    disk.release(Fault::Fail);
    assert_fails!(failing.await, Error::Store(_));
    assert_eq!(balance.await.unwrap(), 10);
}

#[apply(on_postgres)]
async fn a_block_that_reads_what_is_hot_elsewhere_and_then_asks_gets_through(place: &Place) {
    let [here, there] = rivals(place, bank()).await;
    let ([hot, other], [far], (addr, inbox)) =
        (accounts(&here).await, accounts(&there).await, mailbox::<Reply<()>>());
    let serve = inbox.serve(|reply| async { Ok(sleep(60 * MS).map(|()| reply.send(())).await) });
    let hammer = async |account: &AccountRef| while account.deposit(1).await.is_ok() {};
    let block = atomic(|| async { hot.reaches(1).await.and(addr.ask(|reply| reply).await) });
    tokio::select! {
        outcome = block => outcome.unwrap(),
        _ = async { tokio::join!(serve, hammer(&far), hammer(&other)) } => unreachable!(),
    }
}

/// Two releases of one program, each with a method that the other lacks.
mod old {
    use crate::support::*;

    #[derive(Clone, Default, Serialize, Deserialize)]
    pub struct Clerk;

    #[transactor(stored = "clerk")]
    impl Clerk {
        #[mail]
        pub async fn add_one(&self, to: AccountRef) -> Result<()> {
            to.note(1).await
        }
    }
}

mod new {
    use crate::support::*;

    #[derive(Clone, Default, Serialize, Deserialize)]
    pub struct Clerk;

    #[transactor(stored = "clerk")]
    impl Clerk {
        #[mail]
        pub async fn add_two(&self, to: AccountRef) -> Result<()> {
            to.note(2).await
        }
    }
}

#[apply(on_postgres)]
async fn letters_that_each_need_another_process_keep_their_order(place: &Place) {
    let builder = || bank().timeout(SECOND);
    let old = place.open_with(builder().with::<old::Clerk>()).await;
    let _new = place.open_with(builder().with::<new::Clerk>()).await;
    place.sql(
        r#"INSERT INTO transactors_mail SELECT 'clerk', 'c', id, CASE id % 2 WHEN 1 THEN 'add_one'
        ELSE 'add_two' END, '{"to":"0"}' FROM generate_series(1, 4) id;
        UPDATE transactors_batches SET mark = 1, last_id = 4"#,
    );
    assert_eq!(old.get::<Account>(0).has_notes(4).await.unwrap(), [1, 2, 1, 2]);
}

#[apply(on_postgres)]
async fn mail_and_timers_of_one_that_cannot_handle_them_reach_another(place: &Place) {
    let there = place.open().await;
    let [far] = accounts(&there).await;
    for (round, is_timer) in [(1, false), (2, true)] {
        let (here, disk) = place.open_on_disk().await;
        let [near] = accounts(&here).await;
        disk.hold();
        let sending = match is_timer {
            true => near.timer("t").after(MS).deposit(1).boxed(),
            false => near.mail().deposit(1).boxed(),
        };
        let sending = tokio::spawn(sending);
        disk.has_write_waiting().await;
        disk.fail_reads(true);
        disk.release(Fault::None);
        sending.await.unwrap().unwrap();
        here.close().await.unwrap();
        assert_eq!(far.reaches(round).await.unwrap(), round);
    }
}

#[apply(on_postgres)]
async fn no_panic_comes_from_a_stale_cache(place: &Place) {
    let [here, there] = rivals(place, bank()).await;
    let ([near], [far]) = (accounts(&here).await, accounts(&there).await);
    for round in 1..=20 {
        far.deposit(1).await.unwrap();
        let check = atomic(|| async {
            if near.balance().await? != round {
                std::panic::resume_unwind(Box::new("stale"));
            }
            Ok(())
        });
        check.await.unwrap();
    }
}

#[apply(on_postgres)]
async fn a_block_on_hundreds_of_keys_that_are_hot_elsewhere_gets_through_or_says_what_to_do(
    place: &Place,
) {
    let [here, there] = rivals(place, bank()).await;
    let all = |store: &Store| Vec::from_iter((0..300).map(|key| store.get::<Account>(key)));
    let (near, far) = (all(&here), all(&there));
    let hammer = async {
        loop {
            atomic(|| try_join_all(far.iter().map(|account| account.deposit(1)))).await.unwrap();
        }
    };
    let blocks = async {
        near[0].reaches(1).await.unwrap();
        atomic(|| try_join_all(near.iter().map(|account| account.note(1)))).await.unwrap();
        let endless = Block::new().stall_limit(100 * MS).run(|| async {
            near[0].note(2).await?;
            std::future::pending::<Result<()>>().await
        });
        assert_fails!(endless.await, Error::Stalled(_), "`account`", "Another process");
    };
    tokio::select! {
        () = blocks => {}
        _ = hammer => {}
    }
}
