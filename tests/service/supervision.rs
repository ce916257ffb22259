//! One supervisor: restarts, what survives them, and the three strategies.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use transactors::{Error, Exit, Options, Restart, Strategy, Supervisor, atomic};

use crate::support::{
    Acting, Gate, Journal, Request, SECOND, Worker, ask_slowly, assert_is, paused, rolled_back,
    settle, threaded,
};

fn one_for_one() -> Supervisor {
    Supervisor::new(Strategy::OneForOne)
}

#[test]
fn a_restart_loses_no_queued_mail() {
    paused(async {
        let (worker, gate) = (Worker::named("w"), Gate::new());
        let addr = worker.spawn_under(&one_for_one(), Options::new());
        let running = ask_slowly(&addr, 0, &gate, false);
        gate.reached().await;
        addr.send(Request::Push(1)).await?;
        worker.crash();
        settle().await;
        assert!(worker.pushed.get().await.is_empty(), "the crash rolls the handler back");
        addr.send(Request::Push(2)).await?;
        gate.open();
        assert_eq!(running.await.unwrap()?, [0]);
        assert_eq!(addr.ask(Request::Read).await?, [0, 1, 2]);
        assert_eq!(worker.journal.take(), ["w started", "w failed: crash", "w started"]);
        assert_is!(addr.ended().exit(), None);
        Ok(())
    });
}

#[test]
fn a_block_whose_ask_is_cut_short_by_a_crash_gets_its_normal_answer() {
    paused(async {
        let (worker, gate) = (Worker::named("w"), Gate::new());
        let addr = worker.spawn_under(&one_for_one(), Options::new());
        let asked = ask_slowly(&addr, 5, &gate, true);
        gate.reached().await;
        worker.crash();
        gate.open();
        assert_eq!(asked.await.unwrap()?, [5]);
        assert_eq!(worker.journal.take().len(), 3);
        Ok(())
    });
}

#[test]
fn a_message_whose_commit_action_panics_is_handled_once_and_serving_goes_on() {
    paused(async {
        let worker = Worker::named("w");
        let addr = worker.spawn_under(&one_for_one(), Options::new());
        addr.send(Request::Backfire(1)).await?;
        assert_eq!(addr.ask(Request::Read).await?, [1]);
        assert_eq!(worker.journal.take(), ["w started"]);
        Ok(())
    });
}

#[test]
fn crashes_that_race_commits_leave_each_message_handled_once_and_in_order() {
    for strategy in [Strategy::OneForOne, Strategy::OneForAll] {
        threaded(async {
            let supervisor = Supervisor::new(strategy);
            let tireless = Options::new()
                .restart_limit(u32::MAX, SECOND)
                .backoff(Duration::ZERO, Duration::ZERO);
            let workers = ["a", "b"].map(Worker::named);
            let [a, b] = workers.each_ref().map(|w| w.spawn_under(&supervisor, tireless.clone()));
            let victims = workers.clone();
            let saboteur = tokio::spawn(async move {
                for victim in victims.iter().cycle() {
                    victim.crash();
                    tokio::task::yield_now().await;
                }
            });
            let gate = Gate::new();
            gate.open();
            for number in (0..600).step_by(2) {
                a.send(Request::Push(number)).await?;
                atomic(|| async {
                    b.send(Request::Push(number)).await?;
                    a.ask(|reply| Request::Slow(number + 1, gate.clone(), reply)).await?;
                    b.ask(|reply| Request::Slow(number + 1, gate.clone(), reply)).await
                })
                .await?;
            }
            saboteur.abort();
            supervisor.stop();
            assert_is!(supervisor.ended().await, Exit::Normal);
            for worker in workers {
                assert_eq!(worker.pushed.load(), Vec::from_iter(0..600));
                assert!(worker.journal.take().len() > 2, "it was never restarted");
            }
            Ok(())
        });
    }
}

async fn after_the_middle_one_crashes(strategy: Strategy) -> Vec<String> {
    let (supervisor, journal) = (Supervisor::new(strategy), Journal::default());
    let workers = ["a", "b", "c", "d"].map(|name| Worker::new(name, &journal));
    for worker in &workers {
        worker.spawn_under(&supervisor, Options::new());
    }
    settle().await;
    assert_eq!(journal.take(), ["a started", "b started", "c started", "d started"]);
    workers[1].crash();
    sleep(SECOND).await;
    journal.take()
}

#[test]
fn each_strategy_restarts_its_own_share_of_the_children() {
    paused(async {
        let journal = after_the_middle_one_crashes(Strategy::OneForOne).await;
        assert_eq!(journal.join(", "), "b failed: crash, b started");
        let journal = after_the_middle_one_crashes(Strategy::RestForOne).await;
        assert_eq!(
            journal.join(", "),
            "b failed: crash, d was killed, c was killed, b started, c started, d started"
        );
        let journal = after_the_middle_one_crashes(Strategy::OneForAll).await;
        assert_eq!(
            journal.join(", "),
            "b failed: crash, d was killed, c was killed, a was killed, \
             a started, b started, c started, d started"
        );
        Ok(())
    });
}

#[test]
fn a_slow_start_holds_up_later_children_only_if_they_depend_on_it() {
    for (strategy, early) in
        [(Strategy::OneForOne, vec!["b started"]), (Strategy::RestForOne, vec![])]
    {
        paused(async {
            let (supervisor, journal) = (Supervisor::new(strategy), Journal::default());
            let mut slow = Worker::new("a", &journal);
            let gate = slow.start_gate.insert(Gate::new()).clone();
            slow.spawn_under(&supervisor, Options::new());
            let later = Worker::new("b", &journal).spawn_under(&supervisor, Options::new());
            settle().await;
            assert_eq!(journal.take(), early);
            gate.open();
            later.ask(Request::Read).await.map(drop)
        });
    }
}

#[test]
fn the_pause_doubles_up_to_its_cap_and_then_the_limit_escalates() {
    paused(async {
        let supervisor = one_for_one();
        let bystander = Worker::named("w").spawn_under(&supervisor, Options::new());
        let (start, runs) = (Instant::now(), Arc::new(Mutex::new(Vec::new())));
        let options =
            Options::new().name("flaky").backoff(SECOND, 5 * SECOND).restart_limit(4, 60 * SECOND);
        let noted = runs.clone();
        let flaky = supervisor.spawn(options, move || {
            noted.lock().push(start.elapsed().as_secs());
            Acting(|| async { Err(Error::abort("no disk")) })
        })?;
        assert_is!(
            supervisor.ended().await,
            Exit::Failed(error @ Error::Escalated(_))
                if ["`flaky`", "4 restarts", "no disk"].iter().all(|w| error.to_string().contains(w))
        );
        assert_eq!(*runs.lock(), [0, 1, 3, 7, 12]);
        assert_is!(flaky.ended().exit(), Some(Exit::Failed(Error::Aborted(_))));
        assert_is!(bystander.ended().exit(), Some(Exit::Killed));
        assert_is!(supervisor.spawn(Options::new(), || Worker::named("late")), Err(Error::Closed));
        Ok(())
    });
}

#[test]
fn restarts_outside_the_window_do_not_count() {
    paused(async {
        let worker = Worker::named("w");
        let addr = worker.spawn_under(&one_for_one(), Options::new().restart_limit(1, SECOND));
        for _ in 0..5 {
            worker.crash();
            sleep(2 * SECOND).await;
        }
        addr.ask(Request::Read).await?;
        assert_eq!(worker.journal.take().len(), 11);
        Ok(())
    });
}

#[test]
fn a_panic_in_the_factory_is_a_crash() {
    paused(async {
        let calls = AtomicU32::new(0);
        let addr = one_for_one().spawn(Options::new(), move || {
            assert!(calls.fetch_add(1, Relaxed) > 0, "the first call");
            Worker::named("w")
        })?;
        addr.ask(Request::Read).await.map(drop)
    });
}

#[test]
fn the_restart_option_decides_which_ends_are_final() {
    let failure = || Err(Error::abort("no"));
    for (restart, result, expected_runs) in [
        (Restart::OnFailure, Ok(()), 1),
        (Restart::OnFailure, failure(), 3),
        (Restart::Always, Ok(()), 3),
        (Restart::Never, failure(), 1),
    ] {
        paused(async {
            let runs = Arc::new(AtomicU32::new(0));
            let (counted, options) = (runs.clone(), Options::new().restart(restart));
            let addr = one_for_one().spawn(options.restart_limit(2, SECOND), move || {
                counted.fetch_add(1, Relaxed);
                let result = result.clone();
                Acting(move || std::future::ready(result.clone()))
            })?;
            addr.ended().await;
            assert_eq!(runs.load(Relaxed), expected_runs, "{restart:?}");
            Ok(())
        });
    }
}

#[test]
fn stop_and_kill_end_a_child_for_good_and_spare_its_siblings() {
    paused(async {
        let (supervisor, always) =
            (Supervisor::new(Strategy::OneForAll), Options::new().restart(Restart::Always));
        let workers = ["stopped", "killed", "spared"].map(Worker::named);
        let [stopped, killed, spared] =
            workers.each_ref().map(|w| w.spawn_under(&supervisor, always.clone()));
        spared.ask(Request::Read).await?;
        stopped.stop();
        killed.kill();
        assert_is!(stopped.ended().await, Exit::Normal);
        assert_is!(killed.ended().await, Exit::Killed);
        sleep(SECOND).await;
        assert_eq!(workers.map(|worker| worker.journal.take().len()), [2, 2, 1]);
        Ok(())
    });
}

#[test]
fn during_a_backoff_stop_still_finishes_the_mail_and_kill_does_not_wait() {
    paused(async {
        let (supervisor, slow) = (one_for_one(), Options::new().backoff(60 * SECOND, 60 * SECOND));
        let workers = ["stopped", "killed"].map(Worker::named);
        let [stopped, killed] =
            workers.each_ref().map(|w| w.spawn_under(&supervisor, slow.clone()));
        workers.iter().for_each(Worker::crash);
        settle().await;
        stopped.send(Request::Push(1)).await?;
        stopped.stop();
        killed.kill();
        settle().await;
        assert_is!(killed.ended().exit(), Some(Exit::Killed));
        assert_is!(stopped.ended().await, Exit::Normal);
        assert_eq!(workers[0].pushed.load(), [1]);
        Ok(())
    });
}

#[test]
fn a_child_spawned_in_a_block_starts_only_if_it_commits() {
    paused(async {
        let (supervisor, worker) = (one_for_one(), Worker::named("w"));
        let hire = || async {
            worker.spawn_under(&supervisor, Options::new()).send(Request::Push(1)).await
        };
        rolled_back(hire).await;
        atomic(hire).await?;
        settle().await;
        assert_eq!(worker.journal.take(), ["w started"]);
        assert_eq!(worker.pushed.load(), [1]);
        Ok(())
    });
}
