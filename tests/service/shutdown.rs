//! The end of one runtime, seen by those who live on in another.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::time::sleep;
use transactors::registry::{lookup, register, unregister};
use transactors::{
    Ended, Error, Exit, Options, Result, Strategy, Supervisor, atomic, bounded, mailbox, wait_until,
};

use crate::support::{
    Acting, Gate, Request, SECOND, Worker, assert_is, paused, rolled_back, settle, subscribe,
    threaded,
};

const MOMENT: Duration = Duration::from_millis(20);

/// A runtime on a paused clock, which runs only when it is told to.
struct Doomed(Runtime);

impl Doomed {
    fn new() -> Self {
        Self(Builder::new_current_thread().enable_time().start_paused(true).build().unwrap())
    }

    fn run<T: Send>(&self, work: impl Future<Output = T> + Send) -> T {
        std::thread::scope(|threads| threads.spawn(|| self.0.block_on(work)).join().unwrap())
    }

    fn end(self) -> Handle {
        let handle = self.0.handle().clone();
        std::thread::spawn(|| drop(self)).join().unwrap();
        handle
    }
}

/// Calls `set` on a runtime that ends: before the call, before its tasks have run, and after.
fn on_ending_runtimes<T: Send>(set: impl Fn() -> T + Sync) -> [T; 3] {
    let ended = Doomed::new().end();
    let too_late = {
        let _entered = ended.enter();
        set()
    };
    let [unpolled, polled] = [false, true].map(|is_polled| {
        let doomed = Doomed::new();
        let value = doomed.run(async { set() });
        if is_polled {
            doomed.run(settle());
        }
        doomed.end();
        value
    });
    [too_late, unpolled, polled]
}

#[test]
fn a_timer_outlives_its_runtime() {
    threaded(async {
        let set = || {
            let (addr, inbox) = mailbox();
            (addr.send_after(MOMENT, "ring"), addr, inbox)
        };
        for (timer, _addr, inbox) in on_ending_runtimes(set) {
            assert_eq!(inbox.receive().await?, "ring");
            assert!(!timer.cancel().await);
        }
        Ok(())
    });
}

#[test]
fn an_interval_outlives_its_runtime_until_it_is_cancelled() {
    threaded(async {
        let set = || {
            let ((addr, inbox), (token, tokens)) = (bounded(1), mailbox::<()>());
            (addr.send_every(MOMENT, token), addr, inbox, tokens)
        };
        for (ticks, addr, inbox, tokens) in on_ending_runtimes(set) {
            for _ in 0..3 {
                inbox.receive().await?;
            }
            assert!(ticks.cancel().await);
            drop(addr);
            while inbox.receive().await.is_ok() {}
            assert_is!(tokens.receive().await, Err(Error::Closed));
        }
        Ok(())
    });
}

#[test]
fn a_monitor_outlives_its_runtime() {
    threaded(async {
        let set = || {
            let ((watcher, notices), (watched, mail)) = (mailbox(), mailbox::<()>());
            (watcher.monitor(&watched, |exit| exit), watcher, notices, mail)
        };
        for (monitor, _watcher, notices, mail) in on_ending_runtimes(set) {
            drop(mail);
            assert_is!(notices.receive().await?, Exit::Normal);
            assert!(!monitor.cancel().await);
        }
        Ok(())
    });
}

#[test]
fn a_monitor_reports_a_transactor_that_ends_with_the_runtime_of_both() {
    threaded(async {
        let (watcher, notices) = mailbox();
        let watched = on_ending_runtimes(|| {
            let addr = Worker::named("w").spawn();
            watcher.monitor(&addr, |exit| exit);
            addr
        });
        for _ in &watched {
            assert_is!(notices.receive().await?, Exit::Killed);
        }
        Ok(())
    });
}

#[test]
fn a_timer_starts_though_its_runtime_ends_before_its_block_commits() {
    threaded(async {
        let ((addr, inbox), doomed) = (mailbox(), Mutex::new(Some(Doomed::new())));
        atomic(|| async {
            let doomed = doomed.lock().take().unwrap();
            let entered = doomed.0.enter();
            addr.send_after(MOMENT, "ring");
            drop(entered);
            doomed.end();
            Ok(())
        })
        .await?;
        assert_eq!(inbox.receive().await?, "ring");
        Ok(())
    });
}

#[test]
fn a_timer_that_outlives_a_paused_clock_waits_only_for_what_was_left() {
    threaded(async {
        let ((addr, inbox), doomed) = (mailbox(), Doomed::new());
        let distant = doomed.run(async {
            sleep(3600 * SECOND).await;
            addr.send_after(3600 * SECOND + MOMENT, "soon");
            let distant = addr.send_after(7200 * SECOND, "in an hour");
            sleep(3600 * SECOND).await;
            distant
        });
        doomed.end();
        assert_eq!(inbox.receive().await?, "soon");
        assert!(distant.cancel().await);
        Ok(())
    });
}

#[test]
fn messages_that_wait_for_room_as_their_runtime_ends_arrive_once() {
    threaded(async {
        let ((addr, inbox), doomed) = (bounded(1), Doomed::new());
        addr.send("first").await?;
        let scheduled = doomed.run(async {
            let timer = addr.send_after(SECOND, "timer");
            let monitor = addr.monitor(&mailbox::<()>().0, |_| "monitor");
            sleep(2 * SECOND).await;
            [timer, monitor]
        });
        doomed.end();
        let mut got = [inbox.receive().await?, inbox.receive().await?, inbox.receive().await?];
        got.sort_unstable();
        assert_eq!(got, ["first", "monitor", "timer"]);
        assert!(!scheduled[0].cancel().await && !scheduled[1].cancel().await);
        drop(addr);
        assert_is!(inbox.receive().await, Err(Error::Closed));
        Ok(())
    });
}

#[test]
fn a_timer_whose_recipient_ends_with_the_runtime_is_a_dead_letter() {
    let letters = subscribe();
    let timers = on_ending_runtimes(|| {
        let addr = Worker::named("went with it").spawn();
        (addr.send_after(3600 * SECOND, Request::Push(1)), addr)
    });
    for _ in &timers {
        let next = || letters.receiver().recv_timeout(120 * SECOND).expect("the test hangs");
        while next().recipient() != Some("went with it") {}
    }
    paused(async {
        for (timer, _) in timers {
            assert!(!timer.cancel().await);
        }
        Ok(())
    });
}

#[test]
fn a_name_that_a_block_holds_as_its_runtime_ends_is_freed_for_those_who_wait() {
    threaded(async {
        let (doomed, gate) = (Doomed::new(), Gate::new());
        let addr = doomed.run(async { Worker::named("w").spawn() });
        register("orphaned", &addr).await?;
        let waiter =
            atomic(|| async { wait_until(lookup::<Request>("orphaned").await?.is_none()).await });
        let holder = rolled_back(|| async {
            unregister("orphaned").await;
            gate.pass().await;
            Ok(())
        });
        let end = async {
            gate.reached().await;
            doomed.end();
            gate.open();
        };
        tokio::join!(biased; waiter, holder, end).0
    });
}

#[test]
fn a_whole_tree_ends_as_killed_with_its_runtime() {
    let trees = on_ending_runtimes(|| {
        let root = Supervisor::new(Strategy::OneForAll);
        let mut ends = vec![root.ended()];
        match root.nest(Options::new(), Strategy::OneForOne) {
            Ok(nested) => {
                let child = Worker::named("w").spawn_under(&nested, Options::new());
                ends.extend([nested.ended(), child.ended()]);
            }
            Err(error) => assert_is!(error, Error::Closed),
        }
        (root, ends)
    });
    for end in trees.iter().flat_map(|(_, ends)| ends) {
        assert_is!(end.exit(), Some(Exit::Killed));
    }
}

#[test]
fn a_child_that_has_recovered_from_a_crash_ends_as_killed_with_its_runtime() {
    let (worker, doomed) = (Worker::named("w"), Doomed::new());
    let addr = doomed.run(async {
        let addr = worker.spawn_under(&Supervisor::new(Strategy::OneForOne), Options::new());
        worker.crash();
        sleep(SECOND).await;
        addr
    });
    doomed.end();
    assert_eq!(worker.journal.take(), ["w started", "w failed: crash", "w started"]);
    assert_is!(addr.ended().exit(), Some(Exit::Killed));
}

#[test]
fn a_transactor_that_ends_with_its_runtime_is_dropped_before_that_is_announced() {
    struct Witness(Arc<Mutex<(Option<Ended>, Option<Exit>)>>);
    impl Drop for Witness {
        fn drop(&mut self) {
            let (end, seen) = &mut *self.0.lock();
            *seen = end.as_ref().and_then(Ended::exit);
        }
    }
    let records = on_ending_runtimes(|| {
        let record = Arc::<Mutex<_>>::default();
        let witness = Witness(record.clone());
        let addr = transactors::spawn(Acting(move || {
            let _held = &witness;
            std::future::pending::<Result<()>>()
        }));
        record.lock().0 = Some(addr.ended());
        (addr, record)
    });
    for (addr, record) in records {
        assert_is!(addr.ended().exit(), Some(Exit::Killed));
        assert_is!(&record.lock().1, None);
    }
}
