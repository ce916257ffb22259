//! An address as a `Sink`.

use std::cell::Cell;

use futures::{FutureExt, SinkExt, StreamExt, stream};
use transactors::{Addr, Error, Mailbox, Result, atomic, bounded, mailbox};

use crate::support::{gate, leak, on_threads, paused, refuse, settle, start};

fn forward(
    numbers: std::ops::Range<u32>,
    addr: &Addr<u32>,
) -> impl Future<Output = Result<()>> + use<> {
    stream::iter(numbers).map(Ok).forward(addr.clone())
}

#[test]
fn the_handles_stay_small_and_shareable_whatever_they_carry() {
    fn shareable<T: Send + Sync + Unpin>() {}
    shareable::<(Addr<Cell<u8>>, Mailbox<Cell<u8>>)>();
    assert!(size_of::<Addr<[u8; 999]>>() <= 2 * size_of::<usize>());
    assert!(size_of::<Mailbox<[u8; 999]>>() <= 3 * size_of::<usize>());
}

#[test]
fn send_is_still_the_inherent_method_with_the_sink_trait_in_scope() {
    paused(async {
        // `SinkExt::send` would need `addr` to be `mut`, and could not borrow it twice.
        let (addr, inbox) = mailbox();
        let borrowed = &addr;
        tokio::try_join!(addr.send(1), borrowed.send(2))?;
        assert_eq!(inbox.len(), 2);
        Ok(())
    });
}

#[test]
fn a_lone_sink_keeps_to_the_capacity_and_the_order() {
    paused(async {
        let (addr, inbox) = bounded(2);
        let sender = tokio::spawn(forward(0..10, &addr));
        for number in 0..10 {
            settle().await;
            assert_eq!(addr.len(), 2.min(10 - number as usize));
            assert_eq!(inbox.receive().await?, number);
        }
        sender.await.unwrap()
    });
}

#[test]
fn a_dropped_send_sends_nothing_and_keeps_no_room_from_others() {
    paused(async {
        let (mut sink, inbox) = bounded(1);
        let other = sink.clone();
        other.send(1).await?;
        assert!(SinkExt::send(&mut sink, 2).now_or_never().is_none());
        let behind = tokio::spawn(async move { other.send(3).await });
        settle().await;
        assert_eq!((inbox.receive().await?, inbox.receive().await?), (1, 3));
        behind.await.unwrap()?;
        sink.feed(4).await?;
        drop(sink);
        assert_eq!(inbox.collect::<Vec<_>>().await, [4]);
        Ok(())
    });
}

#[test]
fn a_sink_and_a_plain_sender_take_turns() {
    paused(async {
        let (addr, inbox) = bounded(1);
        tokio::spawn(forward(0..100, &addr));
        let plain = addr.clone();
        tokio::spawn(async move { while plain.send(1000).await.is_ok() {} });
        let mut from_sink = 0;
        for _ in 0..40 {
            settle().await;
            assert!(addr.len() <= 2, "one more for the one sink");
            from_sink += u32::from(inbox.receive().await? < 1000);
        }
        assert!((10..=30).contains(&from_sink), "{from_sink} of 40");
        Ok(())
    });
}

#[test]
fn a_waiting_sink_learns_that_the_mailbox_is_gone() {
    paused(async {
        let (addr, inbox) = bounded(1);
        let sender = tokio::spawn(forward(0..2, &addr));
        settle().await;
        drop(inbox);
        assert!(matches!(sender.await.unwrap(), Err(Error::Closed)));
        Ok(())
    });
}

#[test]
fn starting_a_send_unasked_cannot_overfill() {
    let (mut addr, inbox) = bounded(1);
    addr.start_send_unpin(1).unwrap();
    assert!(matches!(addr.start_send_unpin(2), Err(Error::Full)));
    assert_eq!(inbox.len(), 1);
}

#[test]
fn a_block_forwards_all_or_nothing_and_never_waits_for_its_own_messages() {
    paused(async {
        let (addr, inbox) = bounded(2);
        let failed = atomic(|| async { forward(0..5, &addr).await.and(refuse::<()>()) }).await;
        assert!(failed.is_err() && inbox.is_empty());
        atomic(|| forward(5..10, &addr)).await?;
        drop(addr);
        assert!(inbox.collect::<Vec<_>>().await.into_iter().eq(5..10));
        Ok(())
    });
}

#[test]
fn blocks_whose_sinks_wait_for_each_others_room_both_commit() {
    paused(async {
        let (left, right, halfway) = (leak(bounded(1)), leak(bounded(1)), gate());
        let cross = move |first, second| async move {
            forward(0..1, first).await?;
            halfway.pass().await;
            forward(1..2, second).await
        };
        let one = start(move || cross(&left.0, &right.0)).await;
        let other = start(move || cross(&right.0, &left.0)).await;
        halfway.open().await;
        // One is let in at once. The other then waits for a receiver, like any sender.
        assert!(!one.is_waiting().await || !other.is_waiting().await);
        for (_, inbox) in [left, right] {
            tokio::spawn(inbox.stream().count());
        }
        one.first_try().await?;
        other.first_try().await
    });
}

#[test]
fn many_sinks_on_threads_deliver_everything_in_each_ones_order() {
    on_threads(async {
        let (addr, inbox) = bounded(3);
        let senders: Vec<_> =
            (0..4).map(|n| tokio::spawn(forward(n * 1000..(n + 1) * 1000, &addr))).collect();
        drop(addr);
        let mut next = [0, 1000, 2000, 3000];
        while let Ok(number) = inbox.receive().await {
            assert!(inbox.len() <= 3 + senders.len());
            assert_eq!(number, next[number as usize / 1000]);
            next[number as usize / 1000] += 1;
        }
        assert_eq!(next, [1000, 2000, 3000, 4000]);
        Ok(())
    });
}
