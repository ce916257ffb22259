//! `Topic`.

use std::cell::Cell;

use futures::StreamExt;
use transactors::{Error, Mailbox, Topic, atomic, bounded, mailbox};

use crate::support::{gate, leak, on_threads, paused, refuse, sorted, start};

async fn join<M: Clone + Send + 'static>(topic: &Topic<M>) -> Mailbox<M> {
    let (addr, inbox) = mailbox();
    assert!(topic.subscribe(addr).await);
    inbox
}

#[test]
fn a_publish_that_is_rolled_back_reaches_nobody() {
    paused(async {
        let topic = Topic::new();
        let (one, other) = (join(&topic).await, join(&topic).await);
        assert!(atomic(|| async { topic.publish(1).await.and(refuse::<()>()) }).await.is_err());
        assert_eq!(topic.publish(2).await?, 2);
        assert_eq!((one.receive().await?, other.receive().await?), (2, 2));
        Ok(())
    });
}

#[test]
fn one_full_subscriber_holds_the_message_back_from_all() {
    paused(async {
        let (topic, (slow, backlog)) = (leak(Topic::new()), bounded(1));
        let quick = join(topic).await;
        slow.send(0).await?;
        topic.subscribe(slow).await;
        let given_up = start(move || topic.publish(1)).await;
        assert!(futures::poll!(quick.stream().next()).is_pending());
        given_up.cancel().await;

        let patient = start(move || topic.publish(2)).await;
        assert_eq!(backlog.receive().await?, 0);
        assert_eq!(patient.result().await?, 2);
        assert_eq!((quick.receive().await?, backlog.receive().await?), (2, 2));
        Ok(())
    });
}

#[test]
fn a_closed_subscriber_is_dropped_and_the_others_are_served() {
    paused(async {
        let (topic, (gone, _)) = (Topic::new(), mailbox());
        topic.subscribe(gone.clone()).await;
        let alive = join(&topic).await;
        assert_eq!(topic.publish(1).await?, 1);
        assert_eq!(alive.receive().await?, 1);
        assert!(!topic.unsubscribe(&gone).await);
        Ok(())
    });
}

#[test]
fn subscribing_twice_delivers_once_and_unsubscribing_lets_the_mailbox_close() {
    paused(async {
        let (topic, (addr, inbox)) = (Topic::new(), mailbox());
        assert!(topic.subscribe(addr.clone()).await && !topic.subscribe(addr.clone()).await);
        topic.publish(1).await?;
        assert!(topic.unsubscribe(&addr).await);
        assert_eq!(topic.publish(2).await?, 0);
        drop(addr);
        assert_eq!(inbox.receive().await?, 1);
        assert!(matches!(inbox.receive().await, Err(Error::Closed)));
        Ok(())
    });
}

#[test]
fn a_subscription_counts_only_if_its_block_commits() {
    paused(async {
        let (topic, (addr, inbox)) = (leak(Topic::new()), leak(mailbox()));
        let joiner = start(move || async move {
            topic.subscribe(addr.clone()).await;
            gate().pass().await;
            Ok(())
        });
        let joiner = joiner.await;
        let publisher = start(move || topic.publish(1)).await;
        joiner.cancel().await;
        assert_eq!((publisher.result().await?, inbox.len()), (0, 0));
        Ok(())
    });
}

#[test]
fn publishers_on_threads_reach_every_bounded_subscriber_with_messages_that_are_not_sync() {
    on_threads(async {
        let (topic, mut readers) = (Topic::new(), Vec::new());
        for _ in 0..3 {
            let (addr, inbox) = bounded(2);
            topic.subscribe(addr).await;
            readers.push(tokio::spawn(inbox.map(Cell::into_inner).collect::<Vec<u32>>()));
        }
        for first in [0, 200, 400] {
            let topic = topic.clone();
            tokio::spawn(async move {
                for number in first..first + 200 {
                    topic.publish(Cell::new(number)).await.unwrap();
                }
            });
        }
        drop(topic);
        for reader in readers {
            assert!(sorted(reader.await.unwrap()).into_iter().eq(0..600));
        }
        Ok(())
    });
}
