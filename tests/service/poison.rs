//! Crashes inside a block that has received messages.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tokio::time::sleep;
use transactors::{
    Addr, Error, Mailbox, Options, Reply, Result, Strategy, Supervisor, TVar, Transactor, atomic,
};

use crate::support::{SECOND, assert_is, letters_for, paused, rolled_back, subscribe};

type Job = (u32, Option<Reply<()>>);

/// Adds up numbers, one block each. A 13 makes it panic as long as `bad_luck` lasts.
#[derive(Clone)]
struct Adder {
    sum: TVar<u32>,
    bad_luck: Arc<AtomicU32>,
}

impl Transactor for Adder {
    type Message = Job;

    async fn act(&mut self, mailbox: &Mailbox<Job>) -> Result<()> {
        loop {
            atomic(|| async {
                let (number, reply) = mailbox.receive().await?;
                self.sum.update(|sum| *sum += number).await;
                let spend = || self.bad_luck.fetch_update(Relaxed, Relaxed, |n| n.checked_sub(1));
                assert!(number != 13 || spend().is_err(), "unlucky");
                reply.into_iter().for_each(|reply| reply.send(()));
                Ok(())
            })
            .await?;
        }
    }
}

fn adder(name: &str, bad_luck: u32) -> (Adder, Addr<Job>) {
    let adder = Adder { sum: TVar::new(0), bad_luck: Arc::new(bad_luck.into()) };
    let (template, options) = (adder.clone(), Options::new().name(name).poison_limit(4));
    (adder, Supervisor::new(Strategy::OneForOne).spawn(options, move || template.clone()).unwrap())
}

#[test]
fn a_message_that_crashes_its_receiver_too_often_becomes_a_dead_letter() {
    paused(async {
        let letters = subscribe();
        let (adder, addr) = adder("poisoned", 100);
        addr.send((1, None)).await?;
        addr.send((13, None)).await?;
        addr.ask(|reply| (2, Some(reply))).await?;
        assert_eq!((adder.sum.load(), adder.bad_luck.load(Relaxed)), (3, 96));
        let [letter] = &letters_for("poisoned", &letters)[..] else { panic!("not one letter") };
        assert_is!(letter.message::<Job>(), Some((13, None)));
        assert_eq!(letter.cause().to_string(), "panicked: unlucky");
        Ok(())
    });
}

#[test]
fn a_message_within_the_limit_is_handled_once_in_the_end() {
    paused(async {
        let (adder, addr) = adder("recovering", 3);
        addr.ask(|reply| (13, Some(reply))).await?;
        assert_eq!(adder.sum.load(), 13);
        Ok(())
    });
}

#[test]
fn the_asker_of_a_poisonous_request_gets_the_error() {
    paused(async {
        let (adder, addr) = adder("asked", 100);
        let ask = || addr.ask(|reply| (13, Some(reply)));
        assert_is!(ask().await, Err(Error::Panicked(_)));
        assert_is!(atomic(ask).await, Err(Error::Panicked(_)));
        assert_eq!((adder.sum.load(), adder.bad_luck.load(Relaxed)), (0, 92));
        Ok(())
    });
}

#[test]
fn a_pending_poisonous_message_is_a_dead_letter_only_if_its_sender_commits() {
    paused(async {
        let letters = subscribe();
        let (adder, addr) = adder("pending", 100);
        let send_slowly = || async {
            addr.send((13, None)).await?;
            sleep(10 * SECOND).await;
            Ok(())
        };
        rolled_back(send_slowly).await;
        assert!(letters_for("pending", &letters).is_empty());
        atomic(send_slowly).await?;
        assert_eq!(letters_for("pending", &letters).len(), 1);
        assert_eq!(adder.bad_luck.load(Relaxed), 92);
        addr.ask(|reply| (1, Some(reply))).await
    });
}
