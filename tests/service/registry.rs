//! Names. Each test uses its own, since the registry is the process's.

use transactors::registry::{lookup, register, unregister};
use transactors::{
    Error, Exit, Mailbox, Options, Result, Strategy, Supervisor, TVar, Transactor, atomic,
    atomic_blocking, mailbox, retry,
};

use crate::support::{
    Gate, Request, SECOND, Worker, assert_is, paused, rolled_back, settle, threaded,
};

#[test]
fn a_taken_name_and_a_wrong_type_are_errors_that_say_so() {
    paused(async {
        let ((first, _first), (second, _second)) = (mailbox::<u32>(), mailbox::<u32>());
        register("typed", &first).await?;
        assert_is!(register("typed", &second).await, Err(e @ Error::NameTaken(_)) if e.to_string().contains("`typed`"));
        assert_is!(
            lookup::<bool>("typed").await,
            Err(e @ Error::WrongType(_)) if e.to_string().contains("`u32`, not `bool`")
        );
        assert_eq!(lookup("typed").await?, Some(first));
        Ok(())
    });
}

#[test]
fn a_name_is_free_by_the_time_its_transactor_has_ended() {
    threaded(async {
        for _ in 0..300 {
            let addr = Worker::named("w").spawn();
            register("reused", &addr).await?;
            addr.kill();
            addr.ended().await;
            assert_eq!(lookup::<Request>("reused").await?, None);
            assert_is!(register("reused", &addr).await, Err(Error::Closed));
        }
        Ok(())
    });
}

#[test]
fn a_name_keeps_its_transactor_alive_until_it_is_unregistered() {
    paused(async {
        let addr = Worker::named("w").spawn();
        register("kept", &addr).await?;
        let ended = addr.ended();
        drop(addr);
        rolled_back(|| async {
            assert!(unregister("kept").await);
            Ok(())
        })
        .await;
        lookup("kept").await?.unwrap().ask(Request::Read).await?;
        assert!(unregister("kept").await);
        assert!(!unregister("kept").await);
        assert_is!(ended.await, Exit::Normal);
        Ok(())
    });
}

#[test]
fn a_name_survives_a_restart() {
    paused(async {
        let worker = Worker::named("w");
        let addr = worker.spawn_under(&Supervisor::new(Strategy::OneForOne), Options::new());
        register("restarted", &addr).await?;
        worker.crash();
        settle().await;
        assert_eq!(lookup("restarted").await?, Some(addr));
        Ok(())
    });
}

#[test]
fn registering_the_same_address_again_changes_nothing() {
    paused(async {
        let (addr, _inbox) = mailbox::<u32>();
        register("twice", &addr).await?;
        register("twice", &addr).await?;
        rolled_back(|| register("twice", &addr)).await;
        assert_is!(register("twice", &mailbox::<bool>().0).await, Err(Error::NameTaken(_)));
        assert!(unregister("twice").await);
        assert_eq!(lookup::<u32>("twice").await?, None);
        Ok(())
    });
}

#[test]
fn a_transactor_that_registers_itself_as_it_starts_can_be_restarted_even_while_stopping() {
    struct Named(TVar<u32>);
    impl Transactor for Named {
        type Message = u32;

        async fn on_start(&mut self, mailbox: &Mailbox<u32>) -> Result<()> {
            register("self-made", &mailbox.addr()).await
        }

        async fn act(&mut self, mailbox: &Mailbox<u32>) -> Result<()> {
            loop {
                match mailbox.receive().await? {
                    0 => return Err(Error::abort("crash")),
                    number => self.0.update(|sum| *sum += number).await,
                }
            }
        }
    }
    paused(async {
        let (supervisor, sum) = (Supervisor::new(Strategy::OneForOne), TVar::new(0));
        let shared = sum.clone();
        let addr = supervisor.spawn(Options::new(), move || Named(shared.clone()))?;
        addr.send(0).await.and(addr.send(1).await)?;
        tokio::time::sleep(SECOND).await;
        assert_eq!((sum.load(), lookup("self-made").await?), (1, Some(addr.clone())));

        addr.send(0).await.and(addr.send(2).await)?;
        addr.stop();
        assert_is!(addr.ended().await, Exit::Normal);
        assert_eq!((sum.load(), lookup::<u32>("self-made").await?), (3, None));
        Ok(())
    });
}

#[test]
fn of_blocks_that_spawn_under_one_name_exactly_one_wins() {
    threaded(async {
        for round in 0..100 {
            let (name, worker) = (format!("contested {round}"), Worker::named("w"));
            let contenders = [(); 4].map(|()| {
                let (name, worker) = (name.clone(), worker.clone());
                tokio::spawn(async move {
                    atomic(|| async {
                        let addr = worker.spawn();
                        register(&name, &addr).await?;
                        tokio::task::yield_now().await;
                        Ok(addr)
                    })
                    .await
                })
            });
            let mut winners = Vec::new();
            for contender in contenders {
                match contender.await.unwrap() {
                    Ok(addr) => winners.push(addr),
                    Err(error) => assert_is!(error, Error::NameTaken(_)),
                }
            }
            assert_eq!(winners, Vec::from_iter(lookup(&name).await?));
            winners[0].ask(Request::Read).await?;
            assert_eq!(worker.journal.take(), ["w started"]);
        }
        Ok(())
    });
}

#[test]
fn a_registration_that_is_rolled_back_takes_the_name_from_nobody() {
    paused(async {
        let ((first, _first), (second, _second)) = (mailbox::<u32>(), mailbox::<u32>());
        let gate = Gate::new();
        let abandoned = rolled_back(|| async {
            register("abandoned", &first).await?;
            gate.pass().await;
            Ok(())
        });
        let rival = async {
            gate.reached().await;
            tokio::join!(register("abandoned", &second), async { gate.open() }).0
        };
        tokio::join!(abandoned, rival).1?;
        assert_eq!(lookup("abandoned").await?, Some(second));
        Ok(())
    });
}

#[test]
fn a_block_can_wait_for_a_name_to_appear() {
    paused(async {
        let waiting = tokio::spawn(atomic(|| async {
            match lookup::<u32>("awaited").await? {
                Some(addr) => addr.send(1).await,
                None => retry().await,
            }
        }));
        settle().await;
        let (addr, inbox) = mailbox::<u32>();
        register("awaited", &addr).await?;
        assert_eq!(inbox.receive().await?, 1);
        waiting.await.unwrap()
    });
}

#[test]
fn a_block_can_wait_for_a_name_to_be_freed_by_the_end_of_its_transactor() {
    for is_registration_open in [false, true] {
        paused(async {
            let ((leader, leading), (standby, _standing)) = (mailbox::<u32>(), mailbox::<u32>());
            let gate = Gate::new();
            let lead = atomic(|| async {
                register("leader", &leader).await?;
                gate.pass().await;
                Ok(())
            });
            let take_over = atomic(|| async {
                match register("leader", &standby).await {
                    Err(Error::NameTaken(_)) => retry().await,
                    registered => registered,
                }
            });
            let end = async {
                if !is_registration_open {
                    gate.open();
                }
                settle().await;
                drop(leading);
                gate.open();
                Ok(())
            };
            tokio::try_join!(biased; lead, take_over, end)?;
            // Whatever is left to tidy up after the leader must spare its successor.
            settle().await;
            assert_eq!(lookup("leader").await?, Some(standby));
            Ok(())
        });
    }
}

#[test]
fn no_attempt_sees_a_freed_name_beside_a_value_from_before_it() {
    paused(async {
        let ((addr, _inbox), is_there) = (mailbox::<u32>(), TVar::new(true));
        register("withdrawn", &addr).await?;
        let withdraw = || async {
            unregister("withdrawn").await;
            is_there.set(false).await;
            Ok(())
        };
        let views = parking_lot::Mutex::new(Vec::new());
        atomic(|| async {
            let expected = is_there.get().await;
            if expected {
                // On another thread and within this poll, so that nothing aborts this attempt.
                std::thread::scope(|s| s.spawn(|| atomic_blocking(withdraw)).join()).unwrap()?;
            }
            let found = lookup::<u32>("withdrawn").await?.is_some();
            views.lock().push((expected, found));
            Ok(())
        })
        .await?;
        assert_eq!(*views.lock(), [(false, false)]);
        Ok(())
    });
}
