//! The channel of messages that will never be handled.

use transactors::{DeadLetter, DeadLetters, Error, atomic, mailbox};

use crate::support::{
    Gate, Request, SECOND, Worker, assert_is, letters_for, paused, rolled_back, subscribe,
};

fn number(letter: &DeadLetter) -> u32 {
    match letter.message() {
        Some(&(Request::Push(number) | Request::Refuse(number))) => number,
        _ => panic!("{letter}"),
    }
}

#[test]
fn a_failed_one_way_message_is_a_letter_with_its_cause_and_a_failed_request_is_not() {
    paused(async {
        let letters = subscribe();
        let addr = Worker::named("refusing").spawn();
        addr.send(Request::Refuse(1)).await?;
        assert_is!(addr.ask::<()>(|_| Request::Refuse(2)).await, Err(_));
        addr.ask(Request::Read).await?;
        let [letter] = &letters_for("refusing", &letters)[..] else { panic!("not one letter") };
        assert_eq!((number(letter), letter.cause().to_string()), (1, "refused 1".into()));
        assert_eq!(letter.message::<String>(), None);
        assert!(letter.to_string().contains("for mailbox `refusing` was not handled: refused 1"));
        Ok(())
    });
}

#[test]
fn every_subscriber_gets_the_mail_of_a_killed_transactor_in_order() {
    paused(async {
        let subscriptions = [subscribe(), subscribe()];
        let addr = Worker::named("killed with mail").spawn();
        (0..3).try_for_each(|number| addr.try_send(Request::Push(number)))?;
        addr.kill();
        for letters in subscriptions.map(|letters| letters_for("killed with mail", &letters)) {
            assert_eq!(Vec::from_iter(letters.iter().map(number)), [0, 1, 2]);
            letters.iter().for_each(|letter| assert_is!(letter.cause(), Error::Closed));
        }
        Ok(())
    });
}

#[test]
fn a_pending_message_to_an_ended_transactor_is_a_letter_only_if_it_commits() {
    paused(async {
        let letters = subscribe();
        let (addr, gate) = (Worker::named("outlived").spawn(), Gate::new());
        let send = |number| {
            let (addr, gate) = (&addr, &gate);
            async move {
                addr.send(Request::Push(number)).await?;
                gate.pass().await;
                Ok(())
            }
        };
        let kill = async {
            addr.kill();
            gate.open();
        };
        tokio::join!(biased; rolled_back(|| send(1)), atomic(|| send(2)), kill).1?;
        assert_eq!(Vec::from_iter(letters_for("outlived", &letters).iter().map(number)), [2]);
        Ok(())
    });
}

#[test]
fn a_full_channel_counts_its_overflow_and_blocks_nobody() {
    let letters = DeadLetters::subscribe(2);
    let (addr, inbox) = mailbox();
    (0..10).for_each(|number| addr.try_send(number).unwrap());
    drop(inbox);
    assert_eq!(letters.receiver().len(), 2);
    assert!(letters.overflow() >= 8, "other tests' letters can only add to it");
}

#[test]
fn a_plain_thread_drains_the_channel_until_the_subscription_is_dropped() {
    #[derive(Clone)]
    struct Ours;
    let letters = subscribe();
    let receiver = letters.receiver().clone();
    let drainer = std::thread::spawn(move || {
        let drained = std::iter::from_fn(|| match receiver.recv_timeout(60 * SECOND) {
            Err(error) if error.is_timeout() => panic!("the channel never disconnects"),
            received => received.ok(),
        });
        drained.filter(|letter| letter.message::<Ours>().is_some()).count()
    });
    let (addr, inbox) = mailbox();
    (0..100).for_each(|_| addr.try_send(Ours).unwrap());
    drop((inbox, letters));
    assert_eq!(drainer.join().unwrap(), 100);
}
