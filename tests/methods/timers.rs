//! Timers are mail with a name and a time.

use std::time::SystemTime;

use crate::fixtures::*;
use crate::support::*;

#[apply(on_paused_clock)]
async fn a_timer_fires_once_and_not_early() {
    let (account, began) = (account(0), Instant::now());
    account.timer("after").after(10 * SECOND).deposit(1).await.unwrap();
    account.timer("at").at(SystemTime::now() + HOUR).deposit(10).await.unwrap();
    account.timer("past").at(SystemTime::UNIX_EPOCH).deposit(100).await.unwrap();
    account.timer("never").after(Duration::MAX).deposit(1000).await.unwrap();
    account.take(100).await.unwrap();
    assert_eq!(began.elapsed(), Duration::ZERO);
    account.take(1).await.unwrap();
    assert_eq!(began.elapsed(), 10 * SECOND);
    account.take(10).await.unwrap();
    assert!((HOUR - 25 * SECOND..HOUR + SECOND).contains(&began.elapsed()));
    sleep(2 * HOUR).await;
    assert_eq!(balance(account).await, 0);
    assert!(!account.timer("after").cancel().await.unwrap());
    assert!(account.timer("never").cancel().await.unwrap());
}

#[apply(on_both_runtimes)]
async fn a_timer_is_not_early_by_the_system_clock() {
    let (account, time) = (account(0), SystemTime::now() + 20 * MS);
    account.timer("at").at(time).deposit(1).await.unwrap();
    account.take(1).await.unwrap();
    assert!(SystemTime::now() >= time);
}

#[apply(on_paused_clock)]
async fn setting_a_name_again_replaces_that_timer_only() {
    let (one, other) = (account(0), account(0));
    one.timer(7).every(SECOND).deposit(1).await.unwrap();
    one.timer(8).after(SECOND).deposit(10).await.unwrap();
    other.timer(7).after(SECOND).deposit(100).await.unwrap();
    one.timer("7").after(2 * SECOND).deposit(1000).await.unwrap();
    sleep(HOUR).await;
    assert_eq!((balance(one).await, balance(other).await), (1010, 100));
}

#[apply(on_paused_clock)]
async fn setting_and_cancelling_count_only_if_the_block_commits() {
    let account = account(0);
    let timer = leak(account.timer("bonus"));
    hold(move || timer.after(SECOND).deposit(1)).await.abort().await;
    assert!(!timer.cancel().await.unwrap());
    timer.after(SECOND).deposit(10).await.unwrap();
    hold(move || timer.cancel()).await.abort().await;
    hold(move || timer.after(HOUR).deposit(100)).await.abort().await;
    sleep(2 * HOUR).await;
    assert_eq!(balance(account).await, 10);
    let set_and_cancel = atomic(|| async {
        timer.after(SECOND).deposit(1000).await?;
        Ok((timer.cancel().await?, timer.cancel().await?))
    });
    assert_eq!(set_and_cancel.await.unwrap(), (true, false));
    sleep(HOUR).await;
    assert_eq!(balance(account).await, 10);
}

#[apply(on_paused_clock)]
async fn a_timer_that_is_due_but_unhandled_can_be_cancelled() {
    let ((diary, watched), go) = (diary(), gate());
    diary.mail().note_after(1, passing(go)).await.unwrap();
    diary.timer("once").after(SECOND).note(2).await.unwrap();
    diary.timer("often").every(SECOND).note(3).await.unwrap();
    sleep(5 * SECOND).await;
    assert!(diary.timer("once").cancel().await.unwrap());
    assert!(diary.timer("often").cancel().await.unwrap());
    go.open();
    sleep(HOUR).await;
    assert_eq!(watched.entries.entries(), [1]);
}

#[apply(on_both_runtimes)]
async fn a_timer_either_fires_or_is_cancelled() {
    let racer = |number: i64| async move {
        let account = AccountRef::new(Account { balance: 0 });
        account.timer("race").after(Duration::ZERO).deposit(1).await.unwrap();
        for _ in 0..number % 8 {
            yield_now().await;
        }
        (account.timer("race").cancel().await.unwrap(), account)
    };
    let outcomes = join_all((0..2000).map(|number| task(racer(number)))).await;
    settle().await;
    for (was_cancelled, account) in outcomes {
        assert_eq!(balance(&account).await, i64::from(!was_cancelled));
    }
}

#[apply(on_paused_clock)]
async fn finding_no_timer_is_a_read() {
    let account = account(0);
    let timer = leak(account.timer("bonus"));
    let canceller = start(atomic(move || async move { wait_until(timer.cancel().await?).await }));
    let canceller = canceller.await;
    timer.after(SECOND).deposit(1).await.unwrap();
    canceller.await.unwrap();
    sleep(HOUR).await;
    assert_eq!(balance(account).await, 0);
}

#[apply(on_paused_clock)]
async fn missed_periods_fire_once() {
    let ((diary, watched), go) = (diary(), gate());
    diary.timer("tick").every(10 * SECOND).note(1).await.unwrap();
    sleep(35 * SECOND).await;
    assert_eq!(watched.entries.entries(), [1; 3]);
    tokio::time::advance(100 * SECOND).await;
    settle().await;
    assert_eq!(watched.entries.entries(), [1; 4], "the clock has jumped");
    diary.mail().note_after(0, passing(go)).await.unwrap();
    sleep(100 * SECOND).await;
    go.open_and_settle().await;
    assert_eq!(watched.entries.entries()[4..], [0, 1], "the transactor has been busy");
}

#[apply(on_paused_clock)]
async fn a_failing_timer_is_a_dead_letter_each_time_it_fires() {
    let (account, once, often) = (account(0), dead_letters(), dead_letters());
    account.timer("once").after(SECOND).withdraw(7004).await.unwrap();
    account.timer("often").every(2 * SECOND).withdraw(7005).await.unwrap();
    sleep(7 * SECOND).await;
    assert!(!account.timer("once").cancel().await.unwrap());
    assert!(account.timer("often").cancel().await.unwrap());
    assert_eq!(letters_with(&once, (7004_i64,)).len(), 1);
    assert_eq!(letters_with(&often, (7005_i64,)).len(), 3);
}

#[derive(Clone)]
struct Ticker(u32);

#[transactor]
impl Ticker {
    #[mail]
    pub async fn tick(&mut self, cx: &Context<Self>, repeats: bool) -> Result<()> {
        self.0 += 1;
        match (self.0, repeats) {
            (3, _) => Ok(assert_eq!(cx.me().timer("tick").cancel().await?, repeats)),
            (_, false) => cx.me().timer("tick").after(SECOND).tick(false).await,
            (_, true) => Ok(()),
        }
    }

    pub fn ticks(&self) -> u32 {
        self.0
    }
}

#[apply(on_paused_clock)]
async fn a_method_sets_or_cancels_the_timer_that_fired_it() {
    let [once, often] = [0, 0].map(|ticks| TickerRef::new(Ticker(ticks)));
    once.tick(false).await.unwrap();
    often.timer("tick").every(SECOND).tick(true).await.unwrap();
    sleep(HOUR).await;
    assert_eq!((once.ticks().await.unwrap(), often.ticks().await.unwrap()), (3, 3));
}

#[apply(on_paused_clock)]
async fn a_timer_keeps_its_transactor_alive_until_it_fires_or_is_cancelled() {
    let (idle, (fires, fired), (waits, cancelled)) = (tasks(), diary(), diary());
    fires.timer("last").after(HOUR).count_down(1).await.unwrap();
    waits.timer("last").every(HOUR).note(1).await.unwrap();
    assert!(waits.timer("last").cancel().await.unwrap());
    drop((fires, waits));
    sleep(SECOND).await;
    assert!(fired.is_alive() && !cancelled.is_alive());
    sleep(HOUR).await;
    assert_eq!((fired.entries.entries(), fired.is_alive(), tasks()), (vec![1, 0], false, idle));
}

#[apply(on_paused_clock)]
async fn a_timer_that_is_set_aside_dies_with_the_last_handle() {
    let ((diary, watched), dead) = (diary(), dead_letters());
    diary.timer("stuck").after(SECOND).note_once_open(7006).await.unwrap();
    drop(diary);
    sleep(HOUR).await;
    assert_eq!((letters_with(&dead, (7006_u32,)).len(), watched.is_alive()), (1, false));
}

#[apply(on_paused_clock)]
async fn a_period_of_zero_is_refused() {
    let timer = account(0).timer("spin");
    assert_fails!(timer.every(Duration::ZERO).deposit(1).await, Error::Misuse(_));
    assert!(!timer.cancel().await.unwrap());
}
