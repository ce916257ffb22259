//! Timers and monitors.

use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::{Instant, sleep, timeout};
use transactors::{Error, Exit, Options, Strategy, Supervisor, atomic, bounded, mailbox};

use crate::support::{
    Request, SECOND, Worker, assert_is, letters_for, paused, rolled_back, settle, subscribe,
    threaded,
};

#[test]
fn timers_follow_the_paused_clock() {
    paused(async {
        let ((addr, inbox), start) = (mailbox(), Instant::now());
        let ticks = addr.send_every(10 * SECOND, "tick");
        let once = addr.send_after(25 * SECOND, "once");
        addr.send_after(Duration::MAX, "never");
        for expected in [("tick", 10), ("tick", 20), ("once", 25), ("tick", 30)] {
            assert_eq!((inbox.receive().await?, start.elapsed().as_secs()), expected);
        }
        assert!(ticks.cancel().await);
        assert!(!ticks.cancel().await && !once.cancel().await);
        assert!(timeout(100 * SECOND, inbox.receive()).await.is_err());
        Ok(())
    });
}

#[test]
fn an_interval_waits_for_room_and_skips_the_ticks_that_it_missed() {
    paused(async {
        let ((addr, inbox), start) = (bounded(1), Instant::now());
        addr.send_every(10 * SECOND, ());
        sleep(95 * SECOND).await;
        for expected in [95, 95, 100, 110] {
            inbox.receive().await?;
            assert_eq!(start.elapsed().as_secs(), expected);
        }
        Ok(())
    });
}

#[test]
fn a_timer_that_waits_for_room_can_still_be_cancelled() {
    paused(async {
        let (addr, inbox) = bounded(1);
        addr.send(1).await?;
        let timer = addr.send_after(SECOND, 2);
        sleep(2 * SECOND).await;
        assert!(timer.cancel().await);
        assert_eq!(inbox.receive().await?, 1);
        assert!(timeout(SECOND, inbox.receive()).await.is_err());
        Ok(())
    });
}

#[test]
fn timers_keep_nobody_alive_and_leave_no_task_behind() {
    paused(async {
        let letters = subscribe();
        let addr = Worker::named("timed").spawn();
        let ticks = addr.send_every(3600 * SECOND, Request::Push(1));
        addr.send_after(3600 * SECOND, Request::Push(2));
        assert!(addr.send_after(3600 * SECOND, Request::Push(3)).cancel().await);
        let ended = addr.ended();
        drop(addr);
        settle().await;
        assert_is!(ended.exit(), Some(Exit::Normal));
        assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
        assert!(!ticks.cancel().await);
        let [letter] = &letters_for("timed", &letters)[..] else { panic!("not one letter") };
        assert!(matches!(letter.message(), Some(Request::Push(2))));
        Ok(())
    });
}

#[test]
fn a_timer_set_in_a_block_starts_once_and_at_the_commit() {
    paused(async {
        let ((addr, inbox), start) = (mailbox(), Instant::now());
        let set = || async {
            addr.send_after(10 * SECOND, ());
            sleep(SECOND).await;
            Ok(())
        };
        rolled_back(set).await;
        atomic(set).await?;
        inbox.receive().await?;
        assert_eq!(start.elapsed().as_secs(), 12);
        assert!(timeout(100 * SECOND, inbox.receive()).await.is_err());
        Ok(())
    });
}

#[test]
fn a_cancellation_in_a_block_counts_only_if_it_commits() {
    paused(async {
        let (addr, inbox) = mailbox();
        let [spared, cancelled] = ["spared", "cancelled"].map(|m| addr.send_after(SECOND, m));
        rolled_back(|| async {
            assert!(spared.cancel().await);
            Ok(())
        })
        .await;
        assert!(atomic(|| async { Ok(cancelled.cancel().await) }).await?);
        assert!(atomic(|| async { Ok(addr.send_after(SECOND, "both").cancel().await) }).await?);
        assert_eq!(inbox.receive().await?, "spared");
        assert!(timeout(100 * SECOND, inbox.receive()).await.is_err());
        Ok(())
    });
}

#[test]
fn a_timer_cancelled_as_it_fires_is_either_cancelled_or_delivered() {
    threaded(async {
        for round in 0..2000 {
            let (addr, inbox) = mailbox();
            let timer = addr.send_after(Duration::ZERO, ());
            let cancelled = match round % 2 {
                0 => timer.cancel().await,
                _ => {
                    sleep(Duration::ZERO).await;
                    atomic(|| async { Ok(timer.cancel().await) }).await?
                }
            };
            drop(addr);
            assert_ne!(cancelled, inbox.receive().await.is_ok());
        }
        Ok(())
    });
}

#[test]
fn a_monitor_reports_the_final_end_and_no_restart() {
    paused(async {
        let (worker, (watcher, notices)) = (Worker::named("w"), mailbox());
        let once = Options::new().restart_limit(1, 60 * SECOND);
        let addr = worker.spawn_under(&Supervisor::new(Strategy::OneForOne), once);
        watcher.monitor(&addr, |exit| exit);
        assert!(watcher.monitor(&addr, |exit| exit).cancel().await);
        rolled_back(|| async {
            drop(watcher.monitor(&addr, |exit| exit));
            Ok(())
        })
        .await;
        worker.crash();
        assert!(timeout(SECOND, notices.receive()).await.is_err());
        worker.crash();
        assert_is!(notices.receive().await?, Exit::Failed(Error::Aborted(_)));
        assert!(timeout(SECOND, notices.receive()).await.is_err());

        watcher.monitor(&addr, |exit| exit);
        assert_is!(notices.receive().await?, Exit::Failed(Error::Aborted(_)));
        Ok(())
    });
}

#[test]
fn two_transactors_that_monitor_each_other_both_end() {
    threaded(async {
        for round in 0..300 {
            let [a, b] = ["a", "b"].map(|name| Worker::named(name).spawn());
            a.monitor(&b, |_| Request::Push(0));
            b.monitor(&a, |_| Request::Push(0));
            let ends = [a.ended(), b.ended()];
            if round % 2 == 0 {
                a.kill();
                while b.ask(Request::Read).await?.is_empty() {}
            }
            drop((a, b));
            futures::future::join_all(ends).await;
        }
        while Handle::current().metrics().num_alive_tasks() > 0 {
            sleep(Duration::from_millis(1)).await;
        }
        Ok(())
    });
}

#[test]
fn a_timer_or_monitor_whose_message_panics_has_ended() {
    struct Unique;
    impl Clone for Unique {
        fn clone(&self) -> Self {
            panic!("there is only one")
        }
    }
    paused(async {
        let (addr, _inbox) = mailbox();
        let scheduled = [
            addr.send_after(SECOND, Unique),
            addr.send_every(SECOND, Unique),
            addr.monitor(&mailbox::<()>().0, |_| panic!("no notice")),
        ];
        sleep(2 * SECOND).await;
        for scheduled in scheduled {
            assert!(!scheduled.cancel().await);
        }
        Ok(())
    });
}
