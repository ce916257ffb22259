//! Hooks, weak addresses, `stop`, `kill` and awaiting the end.

use std::future::pending;
use std::sync::Arc;

use transactors::{
    Error, Exit, Mailbox, Options, Result, TVar, Transactor, TrySendError, atomic, mailbox, retry,
    spawn,
};

use crate::support::{
    Acting, Gate, Journal, Request, Worker, ask_slowly, assert_is, paused, rolled_back, settle,
    threaded,
};

/// Reads its mailbox by hand, and passes each number on.
struct Relay(transactors::Addr<u32>);

impl Transactor for Relay {
    type Message = u32;

    async fn act(&mut self, mailbox: &Mailbox<u32>) -> Result<()> {
        loop {
            self.0.send(mailbox.receive().await?).await?;
        }
    }
}

#[test]
fn stop_finishes_what_is_queued_and_refuses_the_rest() {
    paused(async {
        let worker = Worker::named("w");
        let addr = worker.spawn();
        for number in 0..3 {
            addr.send(Request::Push(number)).await?;
        }
        addr.stop();
        assert_is!(addr.send(Request::Push(3)).await, Err(Error::Closed));
        assert_is!(addr.ended().await, Exit::Normal);
        assert_eq!(worker.pushed.load(), [0, 1, 2]);
        assert_eq!(worker.journal.take(), ["w started", "w ended normally"]);
        Ok(())
    });
}

#[test]
fn stop_during_an_ask_lets_it_finish_before_the_stop_hook() {
    for in_block in [false, true] {
        paused(async {
            let (worker, gate) = (Worker::named("w"), Gate::new());
            let addr = worker.spawn();
            let asked = ask_slowly(&addr, 7, &gate, in_block);
            gate.reached().await;
            addr.stop();
            settle().await;
            assert_eq!(worker.journal.take(), ["w started"]);
            gate.open();
            assert_eq!(asked.await.unwrap()?, [7]);
            assert_is!(addr.ended().await, Exit::Normal);
            Ok(())
        });
    }
}

#[test]
fn kill_rolls_back_the_running_handler_and_tells_every_asker() {
    for in_block in [false, true] {
        paused(async {
            let (worker, gate) = (Worker::named("w"), Gate::new());
            let addr = worker.spawn();
            let running = ask_slowly(&addr, 1, &gate, in_block);
            gate.reached().await;
            let queued = [false, true].map(|in_block| ask_slowly(&addr, 2, &gate, in_block));
            settle().await;
            addr.kill();
            gate.open();
            for asked in queued.into_iter().chain([running]) {
                assert_is!(asked.await.unwrap(), Err(Error::Closed));
            }
            assert_is!(addr.ended().await, Exit::Killed);
            assert!(worker.pushed.get().await.is_empty());
            assert_eq!(worker.journal.take(), ["w started", "w was killed"]);
            Ok(())
        });
    }
}

#[test]
fn kill_ends_a_transactor_that_never_reads_its_mailbox() {
    paused(async {
        let addr = spawn(Acting(pending));
        addr.stop();
        settle().await;
        assert_is!(addr.ended().exit(), None);
        addr.kill();
        assert_is!(addr.ended().await, Exit::Killed);
        Ok(())
    });
}

#[test]
fn askers_that_race_a_stop_or_kill_are_answered_or_leave_no_trace() {
    threaded(async {
        for round in 0..300 {
            let (worker, gate) = (Worker::named("w"), Gate::new());
            gate.open();
            let addr = worker.spawn();
            let asks: Vec<_> = (0..6).map(|n| ask_slowly(&addr, n, &gate, n % 2 == 0)).collect();
            if round % 3 > 0 {
                gate.reached().await;
            }
            if round % 2 == 0 {
                addr.stop()
            } else {
                addr.kill()
            }
            let mut answered = Vec::new();
            for (number, asked) in (0..).zip(asks) {
                match asked.await.unwrap() {
                    Ok(_) => answered.push(number),
                    Err(error) => assert_is!(error, Error::Closed),
                }
            }
            addr.ended().await;
            let mut pushed = worker.pushed.load();
            pushed.sort_unstable();
            assert_eq!(pushed, answered);
        }
        Ok(())
    });
}

#[test]
fn stop_kill_and_spawn_in_a_block_wait_for_its_commit() {
    paused(async {
        let (worker, stillborn) = (Worker::named("w"), Worker::named("never"));
        let addr = worker.spawn();
        let leaked = parking_lot::Mutex::new(None);
        rolled_back(|| async {
            addr.stop();
            addr.kill();
            *leaked.lock() = Some(stillborn.spawn());
            Ok(())
        })
        .await;
        assert_is!(leaked.into_inner().unwrap().ended().await, Exit::Killed);
        assert!(addr.ask(Request::Read).await?.is_empty());
        assert!(stillborn.journal.take().is_empty());

        atomic(|| async {
            addr.stop();
            addr.send(Request::Push(1)).await
        })
        .await?;
        assert_is!(addr.ended().await, Exit::Normal);
        assert_eq!(worker.pushed.load(), [1]);
        Ok(())
    });
}

#[test]
fn neither_a_weak_address_nor_a_wait_for_the_end_keeps_it_alive() {
    paused(async {
        let addr = Worker::named("w").spawn();
        let (weak, ended) = (addr.downgrade(), addr.ended());
        assert_eq!(weak.upgrade().as_ref(), Some(&addr));
        drop(addr);
        assert!(weak.upgrade().is_none());
        assert_is!(ended.await, Exit::Normal);
        Ok(())
    });
}

#[test]
fn closed_from_its_own_mailbox_is_a_normal_end_and_from_another_a_failure() {
    paused(async {
        let (onward, inbox) = mailbox();
        let (drained, cut_off) = (spawn(Relay(onward.clone())), spawn(Relay(onward)));
        drained.stop();
        assert_is!(drained.ended().await, Exit::Normal);

        drop(inbox);
        cut_off.send(1).await?;
        cut_off.stop();
        assert_is!(cut_off.ended().await, Exit::Failed(Error::Closed));
        Ok(())
    });
}

#[test]
fn the_end_says_why_even_to_those_who_ask_late() {
    paused(async {
        let panicking = spawn(Acting(|| async { panic!("boom") }));
        let finishing = spawn(Acting(|| async { Ok(()) }));
        settle().await;
        panicking.kill();
        finishing.kill();
        assert_eq!(panicking.ended().await.to_string(), "failed: panicked: boom");
        assert_is!(finishing.ended().await, Exit::Normal);
        Ok(())
    });
}

struct Hooks {
    start: Result<()>,
    stop_panics: bool,
    journal: Journal,
    _held: Arc<()>,
}

impl Transactor for Hooks {
    type Message = transactors::Reply<()>;

    async fn on_start(&mut self, mailbox: &Mailbox<Self::Message>) -> Result<()> {
        mailbox.addr().stop();
        self.start.clone()
    }

    async fn act(&mut self, mailbox: &Mailbox<Self::Message>) -> Result<()> {
        self.journal.note("act");
        mailbox.serve(async |_| Ok(())).await
    }

    async fn on_stop(&mut self, _: &Exit) -> Result<()> {
        assert_is!(retry::<()>().await, Err(Error::Misuse(_)));
        self.journal.note("stop");
        assert!(!self.stop_panics, "in the hook");
        Ok(())
    }
}

#[test]
fn a_failed_start_skips_act_and_turns_askers_away() {
    paused(async {
        let (journal, held) = (Journal::default(), Arc::new(()));
        let start = Err(Error::abort("no disk"));
        let addr = spawn(Hooks {
            start,
            stop_panics: false,
            journal: journal.clone(),
            _held: held.clone(),
        });
        assert_is!(addr.ask(|reply| reply).await, Err(Error::Closed));
        assert_eq!(addr.ended().await.to_string(), "failed: no disk");
        assert_eq!(journal.take(), ["stop"]);
        assert_eq!(Arc::strong_count(&held), 1, "it is dropped before its end is announced");
        Ok(())
    });
}

#[test]
fn a_panic_in_the_stop_hook_becomes_the_reason() {
    paused(async {
        let (journal, _held) = Default::default();
        let addr = spawn(Hooks { start: Ok(()), stop_panics: true, journal, _held });
        assert_eq!(addr.ended().await.to_string(), "failed: panicked: in the hook");
        Ok(())
    });
}

#[test]
fn a_transactor_that_kills_itself_handles_nothing_further() {
    struct Quitter(TVar<u32>);
    impl Transactor for Quitter {
        type Message = ();
        async fn act(&mut self, mailbox: &Mailbox<()>) -> Result<()> {
            let handle = async |()| {
                self.0.update(|handled| *handled += 1).await;
                mailbox.addr().kill();
                Ok(())
            };
            mailbox.serve(handle).await
        }
    }
    paused(async {
        let handled = TVar::new(0);
        let addr = spawn(Quitter(handled.clone()));
        addr.try_send(())?;
        addr.try_send(())?;
        assert_is!(addr.ended().await, Exit::Killed);
        assert_eq!(handled.load(), 1);
        Ok(())
    });
}

#[test]
fn a_sender_waiting_for_room_hears_of_a_kill() {
    paused(async {
        let addr = Options::new().bounded(1).spawn(Acting(pending));
        addr.send(1).await?;
        assert_eq!(addr.try_send(2), Err(TrySendError::Full(2)));
        let (sent, ()) = tokio::join!(addr.send(2), async { addr.kill() });
        assert_is!(sent, Err(Error::Closed));
        Ok(())
    });
}

#[test]
fn the_end_of_the_runtime_counts_as_a_kill() {
    let mut addr = None;
    paused(async { addr.insert(Worker::named("w").spawn()).ask(Request::Read).await.map(drop) });
    assert_is!(addr.unwrap().ended().exit(), Some(Exit::Killed));
}

#[test]
fn a_read_after_the_end_waits_for_a_block_whose_ask_was_already_handled() {
    paused(async {
        let (worker, gate) = (Worker::named("w"), Gate::new());
        let addr = worker.spawn();
        let asker = atomic(|| async {
            addr.send(Request::Push(1)).await?;
            addr.ask(Request::Read).await?;
            gate.pass().await;
            Ok(())
        });
        let killer = async {
            gate.reached().await;
            addr.kill();
            addr.ended().await;
            assert!(worker.pushed.load().is_empty());
            Ok(tokio::join!(biased; worker.pushed.get(), async { gate.open() }).0)
        };
        assert_eq!(tokio::try_join!(asker, killer)?.1, [1]);
        Ok(())
    });
}
