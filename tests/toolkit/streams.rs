//! A mailbox as a `Stream`.

use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use futures::{FutureExt, StreamExt, poll};
use transactors::{TVar, atomic, mailbox};

use crate::support::{gate, leak, on_threads, paused, refuse, settle, sorted, start};

#[test]
fn it_yields_the_messages_in_order_and_ends_with_the_last_address() {
    paused(async {
        let (addr, mut inbox) = mailbox();
        addr.send(1).await?;
        assert_eq!(inbox.next().await, Some(1));
        let rest = tokio::spawn(inbox.collect::<Vec<_>>());
        for number in 2..500 {
            addr.send(number).await?;
        }
        settle().await;
        drop(addr);
        assert!(rest.await.unwrap().into_iter().eq(2..500));
        Ok(())
    });
}

#[test]
fn a_dropped_next_does_not_swallow_the_wake_up_of_another_receiver() {
    paused(async {
        let (addr, mut inbox) = mailbox();
        assert!(inbox.next().now_or_never().is_none());
        let receiver = tokio::spawn(async move { inbox.receive().await });
        settle().await;
        addr.send(7).await?;
        assert_eq!(receiver.await.unwrap()?, 7);
        Ok(())
    });
}

#[test]
fn wakers_do_not_pile_up_on_streams_that_are_polled_and_dropped() {
    struct Idle;
    impl Wake for Idle {
        fn wake(self: Arc<Self>) {}
    }
    let ((_addr, mut inbox), idle) = (mailbox::<()>(), Arc::new(Idle));
    for _ in 0..100 {
        let waker = Waker::from(idle.clone());
        let cx = &mut Context::from_waker(&waker);
        assert!(inbox.poll_next_unpin(cx).is_pending());
        assert!(inbox.stream().poll_next_unpin(cx).is_pending());
    }
    assert_eq!(Arc::strong_count(&idle), 2, "only the mailbox's own stream still listens");
}

#[test]
fn outside_a_block_it_waits_quietly_for_a_pending_message_to_turn_stable() {
    paused(async {
        let ((addr, inbox), held) = (mailbox(), gate());
        let (inbox, closer) = (leak(inbox), addr.clone());
        start(move || {
            let addr = addr.clone();
            async move {
                addr.send(1).await?;
                held.pass().await;
                Ok(())
            }
        })
        .await;
        closer.stop();
        let readers = [(); 2].map(|()| tokio::spawn(inbox.stream().collect::<Vec<_>>()));
        // The clock would not move if the two kept waking each other.
        settle().await;
        assert!(readers.iter().all(|reader| !reader.is_finished()));
        held.open().await;
        assert_eq!(futures::future::try_join_all(readers).await.unwrap().concat(), [1]);
        Ok(())
    });
}

#[test]
fn what_it_yields_in_a_block_that_fails_is_put_back() {
    paused(async {
        let (addr, inbox) = mailbox();
        (1..=3).try_for_each(|number| addr.try_send(number))?;
        let failed = atomic(|| async {
            assert_eq!(inbox.stream().take(2).collect::<Vec<_>>().await, [1, 2]);
            refuse::<()>()
        });
        assert!(failed.await.is_err());
        drop(addr);
        assert_eq!(inbox.collect::<Vec<_>>().await, [1, 2, 3]);
        Ok(())
    });
}

#[test]
fn in_a_block_it_takes_a_pending_message_and_falls_with_its_sender() {
    paused(async {
        let (addr, inbox) = leak(mailbox());
        let reader = start(move || async move { Ok(inbox.stream().next().await) }).await;
        let sender = start(move || async move {
            addr.send("tentative").await?;
            gate().pass().await;
            Ok(())
        });
        let sender = sender.await;
        assert!(addr.is_empty() && reader.is_waiting().await);
        sender.cancel().await;
        addr.send("real").await?;
        assert_eq!(reader.result().await?, Some("real"));
        Ok(())
    });
}

#[test]
fn a_block_that_is_idle_in_a_stream_gives_way_at_once() {
    paused(async {
        let ((addr, inbox), total) = (leak(mailbox()), leak(TVar::new(0)));
        let reader = start(move || async move {
            total.update(|total| *total += 1).await;
            Ok(inbox.stream().next().await)
        });
        let reader = reader.await;
        assert!(poll!(Box::pin(total.set(10))).is_ready());
        addr.send(()).await?;
        reader.result().await?;
        assert_eq!(total.load(), 11);
        Ok(())
    });
}

#[test]
fn competing_streams_that_keep_dropping_next_get_each_message_once() {
    on_threads(async {
        let (addr, inbox) = transactors::bounded(4);
        let inbox = leak(inbox);
        let reader = async move || {
            let (mut stream, mut got) = (inbox.stream(), Vec::new());
            loop {
                let next = match stream.next().now_or_never() {
                    Some(next) => next,
                    None => stream.next().await,
                };
                let Some(number) = next else { return got };
                got.push(number);
            }
        };
        let readers = [(); 3].map(|()| tokio::spawn(reader()));
        futures::stream::iter(0..5000).map(Ok).forward(addr).await?;
        let got = futures::future::try_join_all(readers).await.unwrap();
        assert!(got.iter().all(|own| own.is_sorted()));
        assert!(sorted(got.concat()).into_iter().eq(0..5000));
        Ok(())
    });
}
