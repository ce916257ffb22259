//! One cluster, block or mailbox of a given size. One operation is one of its members.

use std::time::Instant;

use tokio::task::JoinSet;
use transactors::{Barrier, TVar, atomic, mailbox};

use crate::measure::{Flavor, nanos_each};

/// Each block sends to the next and receives from the one before, so all commit as one cluster.
pub fn ring(flavor: Flavor, size: u64) -> f64 {
    flavor.run(async move {
        let (mut addrs, mailboxes): (Vec<_>, Vec<_>) = (0..size).map(|_| mailbox()).unzip();
        addrs.rotate_left(1);
        let started = Instant::now();
        let mut members = JoinSet::new();
        for (id, (mailbox, next)) in (0..size).zip(mailboxes.into_iter().zip(addrs)) {
            members.spawn(async move {
                let block = || async {
                    next.send(id).await?;
                    mailbox.receive().await
                };
                let heard = atomic(block).await.expect("the cluster commits");
                assert_eq!((heard + 1) % size, id);
            });
        }
        members.join_all().await;
        nanos_each(started.elapsed(), size)
    })
}

pub fn barrier(flavor: Flavor, size: u64) -> f64 {
    flavor.run(async move {
        let barrier = Barrier::new(size as usize);
        let passed: Vec<_> = (0..size).map(|_| TVar::new(0)).collect();
        let started = Instant::now();
        let mut parties = JoinSet::new();
        for passed in &passed {
            let (barrier, passed) = (barrier.clone(), passed.clone());
            parties.spawn(async move {
                let block = || async {
                    barrier.wait().await?;
                    passed.update(|passed| *passed += 1).await;
                    Ok(())
                };
                atomic(block).await.expect("the cluster commits");
            });
        }
        parties.join_all().await;
        let elapsed = started.elapsed();
        assert!(passed.iter().all(|passed| passed.load() == 1));
        nanos_each(elapsed, size)
    })
}

/// One block reads and then writes every variable.
pub fn variables(flavor: Flavor, size: u64) -> f64 {
    flavor.run(async move {
        let variables: Vec<_> = (0..size).map(TVar::new).collect();
        let started = Instant::now();
        let block = || async {
            for variable in &variables {
                variable.set(variable.get().await + 1).await;
            }
            Ok(())
        };
        atomic(block).await.expect("the block commits");
        let elapsed = started.elapsed();
        assert!(variables.iter().map(TVar::load).eq(1..=size));
        nanos_each(elapsed, size)
    })
}

/// One block fills a mailbox, and another empties it.
pub fn messages(flavor: Flavor, size: u64) -> f64 {
    flavor.run(async move {
        let (addr, mailbox) = mailbox();
        let started = Instant::now();
        let fill = || async {
            for number in 0..size {
                addr.send(number).await?;
            }
            Ok(())
        };
        let empty = || async {
            for number in 0..size {
                assert_eq!(mailbox.receive().await?, number);
            }
            Ok(())
        };
        atomic(fill).await.expect("the block commits");
        atomic(empty).await.expect("the block commits");
        nanos_each(started.elapsed(), size)
    })
}
