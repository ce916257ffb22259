//! The counters are shared with tests that run alongside, so these check lower bounds.

use transactors::inspect::{RerunCause, Stats, stats};
use transactors::{Barrier, TVar, atomic, mailbox, wait_until};

use crate::support::{gate, leak, paused, start};

fn reruns(stats: &Stats, cause: RerunCause) -> u64 {
    stats.reruns_by_cause().find(|(known, _)| *known == cause).unwrap().1
}

#[test]
fn commits_are_still_counted_after_their_thread_has_ended() {
    let before = stats();
    let count = TVar::new(0);
    let bump = || {
        transactors::atomic_blocking(|| async {
            count.update(|n| *n += 1).await;
            Ok(())
        })
    };
    std::thread::scope(|scope| scope.spawn(|| (0..500).try_for_each(|_| bump())).join())
        .unwrap()
        .unwrap();
    assert!(stats().since(&before).commits() >= 500);
}

#[test]
fn reruns_are_counted_under_their_causes() {
    paused(async {
        let (before, x, held) = (stats(), leak(TVar::new(0)), gate());
        let overtaken = start(move || async move {
            x.get().await;
            held.pass().await;
            Ok(())
        });
        let overtaken = overtaken.await;
        let woken = start(move || async move { wait_until(x.get().await == 1).await }).await;
        x.set(1).await;
        held.open().await;
        overtaken.result().await?;
        woken.result().await?;

        let counted = stats().since(&before);
        assert!(reruns(&counted, RerunCause::Conflict) >= 1, "{counted:?}");
        assert!(reruns(&counted, RerunCause::Retry) >= 1, "{counted:?}");
        assert_eq!(
            counted.reruns(),
            counted.reruns_by_cause().map(|(_, count)| count).sum::<u64>()
        );
        Ok(())
    });
}

#[test]
fn a_cluster_is_counted_once_under_its_size() {
    paused(async {
        // No other test makes a cluster this large.
        let (before, barrier) = (stats(), Barrier::new(300));
        futures::future::try_join_all((0..300).map(|_| barrier.wait())).await?;
        let counted = stats().since(&before);
        let large = counted.clusters_by_size().filter(|(sizes, _)| *sizes.start() > 256);
        assert_eq!(large.collect::<Vec<_>>(), [(257..=512, 1)]);
        assert!(counted.clusters() >= 1 && counted.commits() >= 300);
        Ok(())
    });
}

#[test]
fn a_later_reading_taken_for_an_earlier_one_gives_zero() {
    paused(async {
        let earlier = stats();
        atomic(|| async { Ok(()) }).await?;
        assert_eq!(earlier.since(&stats()).commits(), 0);
        Ok(())
    });
}

#[test]
fn depth_counts_stable_and_pending_messages_until_they_are_received() {
    paused(async {
        let (addr, inbox) = leak(mailbox());
        assert!(addr.is_empty());
        addr.send(1).await?;
        let sender = start(move || async move {
            addr.send(2).await?;
            gate().pass().await;
            Ok(())
        });
        let sender = sender.await;
        assert_eq!((addr.len(), inbox.len()), (2, 2));
        sender.cancel().await;
        assert_eq!(addr.len(), 1);
        inbox.receive().await?;
        assert!(inbox.is_empty());
        Ok(())
    });
}
