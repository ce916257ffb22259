//! Stored timers.

use std::time::{Instant, SystemTime, UNIX_EPOCH};

use crate::support::*;

#[apply(on_every_store)]
async fn a_timer_fires_once_and_never_early(place: &Place) {
    let ([account], began) = (accounts(&place.open().await).await, Instant::now());
    account.timer("late").after(DAY).deposit(100).await.unwrap();
    account.timer("after").after(60 * MS).deposit(1).await.unwrap();
    account.timer("at").at(SystemTime::now() + 120 * MS).deposit(1).await.unwrap();
    account.reaches(1).await.unwrap();
    assert!(began.elapsed() >= 60 * MS);
    assert_eq!(account.reaches(2).await.unwrap(), 2);
    assert!(began.elapsed() >= 120 * MS && !account.timer("at").cancel().await.unwrap());
}

#[apply(on_every_store)]
async fn a_timer_either_fires_or_is_cancelled(place: &Place) {
    let [account] = accounts(&place.open().await).await;
    let race = async |name: u32| {
        account.timer(name).after(MS * (name % 7)).deposit(1).await?;
        sleep(MS * (name % 11)).await;
        account.timer(name).cancel().await
    };
    let cancelled = try_join_all((0..300).map(race)).await.unwrap();
    let fired = cancelled.iter().filter(|was_pending| !**was_pending).count() as i64;
    account.timer("last").after(20 * MS).note(0).await.unwrap();
    account.has_notes(1).await.unwrap();
    assert_eq!(account.balance().await.unwrap(), fired);
}

#[apply(on_every_store)]
async fn setting_a_name_again_replaces_its_timer_and_any_time_will_do(place: &Place) {
    let [account] = accounts(&place.open().await).await;
    let set = atomic(|| async {
        account.timer("never").at(UNIX_EPOCH).note(-1).await?;
        account.timer("never").after(Duration::MAX).note(-2).await?;
        account.timer("soon").after(DAY).note(-3).await?;
        account.timer("soon").at(UNIX_EPOCH - DAY).note(1).await
    });
    set.await.unwrap();
    assert_eq!(account.has_notes(1).await.unwrap(), [1]);
    assert!(account.timer("never").cancel().await.unwrap());
    assert_fails!(
        account.timer("t").every(Duration::ZERO).note(0).await,
        Error::Misuse(_),
        "period"
    );
}

#[apply(on_lasting_stores)]
async fn timers_that_fell_due_while_nothing_ran_fire_once_and_in_order(place: &Place) {
    let store = place.open().await;
    let account = store.get::<Account>(0);
    let set = atomic(|| async {
        for number in (0..600).rev() {
            account.timer(number).after(DAY + SECOND * number).note(number.into()).await?;
        }
        account.timer("daily").every(DAY).deposit(1).await
    });
    set.await.unwrap();
    store.close().await.unwrap();
    place.sql("UPDATE transactors_timers SET due = due - 907200000000");

    let store = place.open().await;
    let account = store.get::<Account>(0);
    assert_eq!(account.has_notes(600).await.unwrap(), Vec::from_iter(0..600));
    assert_eq!((account.balance().await.unwrap(), place.count("timers")), (1, 1));
}

#[apply(on_every_store)]
async fn one_that_repeats_goes_on_after_its_method_has_failed(place: &Place) {
    let store = place.open().await;
    let [account] = accounts(&store).await;
    account.timer("fee").every(10 * MS).withdraw(1).await.unwrap();
    assert_eq!(has_dead_letters(&store, 3).await[2].method(), "withdraw");
    assert!(account.timer("fee").cancel().await.unwrap());
}

#[apply(on_every_store)]
async fn one_whose_method_retries_stays_pending(place: &Place) {
    let [payer, payee] = accounts(&place.open().await).await;
    payer.timer("cancelled").after(Duration::ZERO).pay(payee.clone(), 1).await.unwrap();
    payer.timer("kept").after(Duration::ZERO).pay(payee.clone(), 10).await.unwrap();
    payer.timer("behind").after(MS).note(0).await.unwrap();
    payer.has_notes(1).await.unwrap();
    assert!(payer.timer("cancelled").cancel().await.unwrap());
    payer.deposit(100).await.unwrap();
    assert_eq!(payee.reaches(10).await.unwrap(), 10);
}

#[tokio::test(start_paused = true)]
async fn a_store_in_memory_follows_a_paused_clock() {
    let [account] = accounts(&bank().open("memory:").await.unwrap()).await;
    account.timer("rent").every(30 * DAY).deposit(1).await.unwrap();
    sleep(90 * DAY - MS).await;
    assert_eq!(account.balance().await.unwrap(), 2);
    sleep(3 * MS).await;
    assert_eq!(account.balance().await.unwrap(), 3);
}

#[tokio::test(start_paused = true)]
async fn thousands_that_stay_overdue_do_not_hide_the_one_behind_them() {
    let disk = Disk::default();
    let store = disk.under(bank()).open("memory:").await.unwrap();
    let [payee] = accounts(&store).await;
    let set = |key| store.get::<Account>(key).timer("t").after(DAY).pay(payee.clone(), 1);
    try_join_all((1..=3000).map(set)).await.unwrap();
    payee.timer("behind").after(DAY + MS).deposit(1).await.unwrap();
    // A sweep for the leftovers comes round sooner than all can be looked at.
    disk.delay_reads(SECOND);
    assert_eq!(payee.reaches(1).await.unwrap(), 1);
}

#[apply(on_every_store)]
async fn when_the_clock_steps_ahead_what_is_then_due_happens_soon(place: &Place) {
    const HOUR: Duration = Duration::from_secs(3600);
    let (store, disk) = place.open_on_disk().await;
    let [account] = accounts(&store).await;
    account.timer("later").after(10 * HOUR).deposit(10).await.unwrap();
    account.timer("due").after(8 * HOUR).deposit(1).await.unwrap();
    // By its end the store has gone to sleep until the timer.
    account.timer("first").after(MS).note(0).await.unwrap();
    account.has_notes(1).await.unwrap();
    sleep(100 * MS).await;
    disk.step_clock(9 * HOUR);
    assert_eq!(account.reaches(1).await.unwrap(), 1);
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Nightly {
    firings: u32,
}

#[transactor(stored = "nightly")]
impl Nightly {
    /// It counts from the system's clock, or else keeps to a schedule that began at `start`.
    #[mail]
    pub async fn fire(&mut self, cx: &Context<Self>, start: Option<SystemTime>) -> Result<()> {
        self.firings += 1;
        let next = start.map_or(SystemTime::now() + DAY, |start| start + DAY * (self.firings + 1));
        cx.me().timer("night").at(next).fire(start).await
    }

    pub fn firings(&self) -> u32 {
        self.firings
    }
}

#[tokio::test(start_paused = true)]
async fn under_a_paused_clock_a_job_that_sets_its_own_next_time_fires_once_a_day() {
    for start in [None, Some(SystemTime::now())] {
        let store = Store::builder().with::<Nightly>().open("memory:").await.unwrap();
        let job = store.get::<Nightly>("");
        job.timer("night").at(SystemTime::now() + DAY).fire(start).await.unwrap();
        sleep(DAY / 2).await;
        for firings in 0..=3 {
            assert_eq!(job.firings().await.unwrap(), firings);
            sleep(DAY).await;
        }
    }
}
