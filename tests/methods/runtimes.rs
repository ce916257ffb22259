//! Mail and timers need no runtime, and outlive the one that they have.

use tokio::runtime::Builder;

use crate::fixtures::*;
use crate::support::*;

#[test]
fn mail_and_timers_work_from_a_plain_thread() {
    within(HANG_LIMIT, || {
        let account = account(0);
        atomic_blocking(|| account.mail().deposit(1)).unwrap();
        atomic_blocking(|| account.timer("soon").after(MS).deposit(1)).unwrap();
        atomic_blocking(|| account.take(2)).unwrap();
    });
}

#[test]
fn mail_and_timers_are_handled_once_after_their_runtime_has_shut_down() {
    within(HANG_LIMIT, || {
        let (account, go) = (account(0), gate());
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(async {
            let mail = account.mail();
            mail.take(10_000).await.unwrap();
            mail.write(10_000, passing(go)).await.unwrap();
            try_join_all((0..100).map(|_| mail.deposit(1))).await.unwrap();
            account.timer("due").after(MS).deposit(100).await.unwrap();
            account.timer("later").after(HOUR + MS).deposit(1000).await.unwrap();
            sleep(HOUR).await;
        });
        go.open();
        let settled = || async { wait_until(account.balance().await? == 1200).await };
        atomic_blocking(settled).unwrap();
        assert!(!atomic_blocking(|| account.timer("later").cancel()).unwrap());
    });
}

#[test]
fn a_shutdown_in_the_middle_of_a_stream_of_mail_loses_and_repeats_none() {
    within(HANG_LIMIT, || {
        for _ in 0..20 {
            let (diary, watched) = diary();
            let runtime = Builder::new_multi_thread().worker_threads(2).build().unwrap();
            for entry in 0..500 {
                runtime.block_on(diary.mail().note_after(entry, yielding())).unwrap();
            }
            drop(runtime);
            let done = var(0);
            let last = job(move || async move { Ok(done.set(1).await) });
            atomic_blocking(|| diary.mail().note_after(500, last.clone())).unwrap();
            atomic_blocking(|| async { wait_until(done.get().await == 1).await }).unwrap();
            assert!(watched.entries.entries().into_iter().take(500).eq(0..500));
        }
    });
}
