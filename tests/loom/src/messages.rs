use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use transactors::{Barrier, Error, Reply, TVar, atomic, bounded, mailbox, on_commit};

use crate::{block_on, model, pause, run, spawn, start};

#[test]
fn a_cell_turning_stable_wakes_a_receiver_that_is_subscribing() {
    model(|| {
        let (addr, inbox) = mailbox();
        let receiver = spawn(async move { inbox.receive().await.unwrap() });
        block_on(atomic(|| addr.send(7))).unwrap();
        assert_eq!(receiver.join().unwrap(), 7);
    });
}

#[test]
fn a_block_that_takes_a_cell_as_it_turns_stable_commits_after_its_sender() {
    model(|| {
        let ((addr, inbox), sent) = (mailbox(), TVar::new(false));
        let seen = sent.clone();
        let receiver = spawn(async move {
            atomic(|| inbox.receive()).await.unwrap();
            assert!(seen.load());
        });
        block_on(atomic(|| async {
            sent.set(true).await;
            addr.send(()).await
        }))
        .unwrap();
        receiver.join().unwrap();
    });
}

#[test]
fn a_block_that_takes_a_cell_as_it_is_annihilated_never_commits_it() {
    model(|| {
        let (addr, inbox) = mailbox();
        let receiver = spawn(async move { atomic(|| inbox.receive()).await.unwrap() });
        let failed = block_on(atomic(|| async {
            addr.send("annihilated").await?;
            Err::<(), _>(Error::abort("no"))
        }));
        assert!(failed.is_err());
        addr.try_send("stable").unwrap();
        assert_eq!(receiver.join().unwrap(), "stable");
    });
}

#[test]
fn two_members_of_a_cluster_that_end_at_once_commit_together() {
    model(|| {
        let (left, right) = (TVar::new(0), TVar::new(0));
        let ((to_left, left_box), (to_right, right_box)) = (mailbox(), mailbox());
        let member = |own: TVar<u8>, other: TVar<u8>, to, inbox| async move {
            let (to, inbox): (transactors::Addr<()>, transactors::Mailbox<()>) = (to, inbox);
            let block = atomic(|| async {
                own.set(1).await;
                to.send(()).await?;
                inbox.receive().await
            });
            block.await.unwrap();
            assert_eq!(other.load(), 1);
        };
        let partner = spawn(member(left.clone(), right.clone(), to_right, left_box));
        block_on(member(right, left, to_left, right_box));
        partner.join().unwrap();
    });
}

#[test]
fn an_outsider_sees_all_of_a_cluster_or_none() {
    model(|| {
        let (barrier, vars) = (Barrier::new(2), [TVar::new(0), TVar::new(0)]);
        let party = |own: usize| {
            let (barrier, var) = (&barrier, &vars[own]);
            atomic(move || async move {
                var.set(1).await;
                barrier.wait().await
            })
        };
        let mut parties = (start(party(0)), start(party(1)));
        let [x, y] = vars.clone();
        let outsider = run(move || assert!([x.load(), y.load(), x.load()].is_sorted()));
        block_on(&mut parties.0).unwrap();
        block_on(&mut parties.1).unwrap();
        outsider.join().unwrap();
    });
}

#[test]
fn a_drop_that_races_with_a_commit_leaves_all_or_nothing() {
    model(|| {
        let ((addr, inbox), total) = (mailbox(), TVar::new(0));
        let (inbox, actions) = (Arc::new(inbox), Arc::new(AtomicUsize::new(0)));
        let sender = start(async move {
            let block = atomic(|| async {
                addr.send(5).await?;
                pause().await;
                Ok(())
            });
            block.await.unwrap();
        });
        let receiver = start(atomic(|| async {
            total.set(inbox.receive().await?).await;
            let actions = actions.clone();
            on_commit(move || _ = actions.fetch_add(1, Relaxed));
            Ok(())
        }));
        let sender = spawn(sender);
        drop(receiver);
        sender.join().unwrap();
        let left = block_on(inbox.receive()).ok();
        let outcome = (total.load(), actions.load(Relaxed), left);
        assert!(outcome == (5, 1, None) || outcome == (0, 0, Some(5)), "{outcome:?}");
    });
}

#[test]
fn a_dropped_receiver_hands_on_its_wake_up() {
    model(|| {
        let (addr, inbox) = mailbox();
        let inbox = Arc::new(inbox);
        let (first, second) = (inbox.clone(), inbox.clone());
        let quitter = start(async move { first.receive().await });
        let stayer = spawn(async move { second.receive().await.unwrap() });
        let quitting = run(|| drop(quitter));
        addr.try_send(1).unwrap();
        assert_eq!(stayer.join().unwrap(), 1);
        quitting.join().unwrap();
    });
}

#[test]
fn a_dropped_sender_hands_on_its_room() {
    model(|| {
        let (addr, inbox) = bounded(1);
        addr.try_send(0).unwrap();
        let (first, second) = (addr.clone(), addr.clone());
        let quitter = start(async move { first.send(1).await });
        let stayer = spawn(async move { second.send(2).await.unwrap() });
        let quitting = run(|| drop(quitter));
        assert_eq!(
            [block_on(inbox.receive()).unwrap(), block_on(inbox.receive()).unwrap()],
            [0, 2]
        );
        stayer.join().unwrap();
        quitting.join().unwrap();
    });
}

#[test]
fn a_receiver_that_ends_without_answering_gives_the_asker_no_reply() {
    model(|| {
        let (addr, inbox) = mailbox::<Reply<u8>>();
        let receiver =
            spawn(async move { atomic(|| async { inbox.receive().await.map(drop) }).await });
        let answered = block_on(atomic(|| async { Ok(addr.ask(|reply| reply).await) }));
        assert!(matches!(answered, Ok(Err(Error::NoReply))), "{answered:?}");
        receiver.join().unwrap().unwrap();
    });
}

#[test]
fn a_receiver_gets_the_first_message_whenever_a_filter_peeks_at_it() {
    model(|| {
        let (addr, inbox) = mailbox();
        let inbox = std::sync::Arc::new(inbox);
        [1, 2].into_iter().for_each(|message| addr.try_send(message).unwrap());
        let filtered = inbox.clone();
        let filter = spawn(async move { filtered.receive_if(|message| *message == 2).await });
        assert_eq!(block_on(inbox.receive()).unwrap(), 1);
        assert_eq!(filter.join().unwrap().unwrap(), 2);
    });
}
