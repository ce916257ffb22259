//! Large clusters, chains, blocks and mailboxes, on a default stack.
//!
//! Nothing here is timed. Recursion overflows the stack. With `SCALE=100000` and no optimization,
//! quadratic work runs into the watchdog.
#![allow(clippy::unit_arg, reason = "`Ok(step.await)` keeps a small block on one line")]

#[path = "rules/support/watchdog.rs"]
mod watchdog;

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinHandle;
use transactors::{
    Addr, Barrier, Error, Mailbox, Reply, Result, TVar, atomic, bounded, mailbox, wait_until,
};

fn size() -> usize {
    static SIZE: LazyLock<usize> =
        LazyLock::new(|| std::env::var("SCALE").map_or(20_000, |size| size.parse().unwrap()));
    *SIZE
}

/// The clock is paused so that no patience runs out, however slow the machine is.
fn run(test: impl Future<Output = ()> + Send + 'static) {
    watchdog::within(Duration::from_secs(120), || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_time().start_paused(true).build().unwrap();
        runtime.block_on(test);
    });
}

/// A paused clock moves only once every task is parked.
async fn settle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

fn channels(count: usize) -> &'static [(Addr<()>, Mailbox<()>)] {
    Vec::leak((0..count).map(|_| mailbox()).collect())
}

/// `size()` blocks, each of which sets its own mark. One of them waits short of its end.
struct Group {
    members: Vec<JoinHandle<Result<()>>>,
    marks: &'static [TVar<bool>],
    attempts: &'static AtomicUsize,
    succeeds: &'static watch::Sender<Option<bool>>,
    straggler: usize,
}

impl Group {
    async fn start<F>(
        straggler: usize,
        part: impl Fn(usize) -> F + Copy + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let marks = &*Vec::leak((0..size()).map(|_| TVar::new(false)).collect());
        let (attempts, succeeds) = (leak(AtomicUsize::new(0)), leak(watch::Sender::new(None)));
        let member = |index: usize| {
            tokio::spawn(atomic(move || async move {
                attempts.fetch_add(1, SeqCst);
                marks[index].set(true).await;
                part(index).await?;
                if index == straggler {
                    let verdict = *succeeds.subscribe().wait_for(Option::is_some).await.unwrap();
                    if verdict == Some(false) {
                        return Err(Error::abort("the straggler fails"));
                    }
                }
                Ok(())
            }))
        };
        let members = (0..size()).map(member).collect();
        settle().await;
        let group = Self { members, marks, attempts, succeeds, straggler };
        assert_eq!((group.committed(), attempts.load(SeqCst)), (0, size()));
        group
    }

    fn committed(&self) -> usize {
        self.marks.iter().filter(|mark| mark.load()).count()
    }

    async fn commits(mut self) {
        self.succeeds.send_replace(Some(true));
        for member in self.members.drain(..) {
            member.await.unwrap().unwrap();
        }
        assert_eq!((self.committed(), self.attempts.load(SeqCst)), (size(), size()));
    }

    async fn fail_straggler(&mut self) {
        self.succeeds.send_replace(Some(false));
        let outcome = self.members.remove(self.straggler).await.unwrap();
        assert!(matches!(outcome, Err(Error::Aborted(..))));
        settle().await;
    }

    /// Every other member runs again, and then waits for the one that has left.
    async fn aborts(mut self) {
        self.fail_straggler().await;
        assert_eq!(self.committed(), 0);
        assert_eq!(self.attempts.load(SeqCst), 2 * size() - 1);
    }
}

/// A token goes round once, from station 0.
async fn ring(straggler: usize) -> Group {
    let stations = channels(size());
    Group::start(straggler, move |index| async move {
        let (next, inbox) = (&stations[(index + 1) % size()].0, &stations[index].1);
        if index == 0 {
            next.send(()).await?;
            inbox.receive().await
        } else {
            inbox.receive().await?;
            next.send(()).await
        }
    })
    .await
}

async fn barrier() -> Group {
    let barrier = leak(Barrier::new(size()));
    Group::start(size() / 2, |_| barrier.wait()).await
}

/// Member 0 hears from every other member, then answers each.
async fn hub(straggler: usize) -> Group {
    let members = channels(size());
    Group::start(straggler, move |index| async move {
        if index > 0 {
            members[0].0.send(()).await?;
            return members[index].1.receive().await;
        }
        for _ in 1..size() {
            members[0].1.receive().await?;
        }
        for (spoke, _) in &members[1..] {
            spoke.send(()).await?;
        }
        Ok(())
    })
    .await
}

#[test]
fn a_ring_commits_as_one() {
    run(async { ring(0).await.commits().await });
}

#[test]
fn a_ring_commits_as_one_when_a_station_in_the_middle_ends_last() {
    run(async { ring(size() / 2).await.commits().await });
}

#[test]
fn a_ring_aborts_as_one() {
    run(async { ring(0).await.aborts().await });
}

#[test]
fn a_barrier_commits_as_one() {
    run(async { barrier().await.commits().await });
}

#[test]
fn a_barrier_aborts_as_one() {
    run(async { barrier().await.aborts().await });
}

#[test]
fn a_hub_commits_as_one() {
    run(async { hub(0).await.commits().await });
}

#[test]
fn a_hub_commits_as_one_when_a_spoke_ends_last() {
    run(async { hub(size() / 2).await.commits().await });
}

#[test]
fn a_hub_aborts_as_one() {
    run(async { hub(size() / 2).await.aborts().await });
}

#[test]
fn a_writer_chain_commits_behind_its_head() {
    run(async {
        let n = leak(TVar::chained(0));
        let chain = Group::start(0, async |_| Ok(n.update(|n| *n += 1).await));
        chain.await.commits().await;
        assert_eq!(n.load(), size());
    });
}

#[test]
fn a_writer_chain_runs_again_when_its_head_fails() {
    run(async {
        let n = leak(TVar::chained(0));
        let mut chain = Group::start(0, async |_| Ok(n.update(|n| *n += 1).await)).await;
        chain.fail_straggler().await;
        assert_eq!((n.load(), chain.committed()), (size() - 1, size() - 1));
    });
}

#[test]
fn a_writer_chain_is_replayed_when_its_head_fails() {
    run(async {
        let n = leak(TVar::chained(0));
        let mut chain = Group::start(0, async |_| Ok(n.apply(|n| *n += 1).await)).await;
        chain.fail_straggler().await;
        assert_eq!((n.load(), chain.attempts.load(SeqCst)), (size() - 1, size()));
    });
}

/// Runs `body` in a block that fails, then in one that commits.
async fn abort_then_commit<F: Future<Output = Result<()>>>(body: impl Fn() -> F) {
    let failing = atomic(|| async {
        body().await?;
        Err::<(), _>(Error::abort("a trial run"))
    });
    assert!(matches!(failing.await, Err(Error::Aborted(..))));
    atomic(|| atomic(&body)).await.unwrap();
}

#[test]
fn one_block_reads_and_writes_many_variables() {
    run(async {
        for make in [TVar::new, TVar::chained] {
            let vars: Vec<_> = (0..size()).map(make).collect();
            abort_then_commit(|| async {
                for var in &vars {
                    var.set(var.get().await + 1).await;
                }
                Ok(())
            })
            .await;
            assert!(vars.iter().map(TVar::load).eq(1..=size()));
        }
    });
}

#[test]
fn one_block_sends_many_messages_and_another_receives_them() {
    run(async {
        let (addr, inbox) = mailbox();
        abort_then_commit(|| async { Ok((0..size()).try_for_each(|n| addr.try_send(n))?) }).await;
        abort_then_commit(|| async {
            for n in 0..size() {
                assert_eq!(inbox.receive().await?, n);
            }
            Ok(())
        })
        .await;
        drop(addr);
        assert!(matches!(inbox.receive().await, Err(Error::Closed)));
    });
}

#[test]
fn stable_messages_are_received_past_many_pending_ones() {
    run(async {
        let (addr, inbox) = leak(mailbox());
        tokio::spawn(atomic(|| async {
            (0..size()).try_for_each(|_| addr.try_send(None))?;
            std::future::pending::<Result<()>>().await
        }));
        settle().await;
        for n in 0..size() {
            addr.send(Some(n)).await.unwrap();
            assert_eq!(inbox.receive().await.unwrap(), Some(n));
        }
    });
}

#[test]
fn a_server_works_off_a_long_queue() {
    run(async {
        let ((addr, inbox), next) = (mailbox(), TVar::new(0));
        (0..size()).for_each(|n| addr.try_send(n).unwrap());
        drop(addr);
        let next = &next;
        let handle = |n| next.update(move |next| Ok(*next += usize::from(*next == n)));
        inbox.serve(handle).await.unwrap();
        assert_eq!(next.load(), size());
    });
}

#[test]
fn the_parties_of_a_barrier_all_write_one_variable() {
    run(async {
        let (n, barrier) = (leak(TVar::new(0)), leak(Barrier::new(size())));
        let party = || async {
            barrier.wait().await?;
            Ok(n.update(|n| *n += 1).await)
        };
        all_succeed(move || atomic(party)).await;
        assert_eq!(n.load(), size());
    });
}

async fn all_succeed<F: Future<Output = Result<()>> + Send + 'static>(work: impl Fn() -> F) {
    for task in Vec::from_iter((0..size()).map(|_| tokio::spawn(work()))) {
        task.await.unwrap().unwrap();
    }
}

fn counting_server(n: &'static TVar<usize>) -> &'static Addr<Reply<()>> {
    let (addr, inbox) = leak(mailbox::<Reply<()>>());
    tokio::spawn(inbox.serve(async |reply| Ok(reply.send(n.update(|n| *n += 1).await))));
    addr
}

#[test]
fn one_block_makes_many_asks() {
    run(async {
        let n = leak(TVar::new(0));
        let server = counting_server(n);
        abort_then_commit(|| async {
            for _ in 0..size() {
                server.ask(|reply| reply).await?;
            }
            Ok(())
        })
        .await;
        assert_eq!(n.load(), size());
    });
}

#[test]
fn many_blocks_ask_one_server() {
    run(async {
        let n = leak(TVar::new(0));
        let server = counting_server(n);
        all_succeed(|| atomic(|| server.ask(|reply| reply))).await;
        assert_eq!(n.load(), size());
    });
}

#[test]
fn many_blocks_queue_for_one_variable() {
    run(async {
        let n = leak(TVar::new(0));
        let slow = || async {
            n.update(|n| *n += 1).await;
            tokio::task::yield_now().await;
            Ok(())
        };
        all_succeed(move || atomic(slow)).await;
        assert_eq!(n.load(), size());
    });
}

#[test]
fn one_write_aborts_many_blocks_in_line_for_a_variable() {
    run(async {
        let (n, is_called_off) = (leak(TVar::new(0)), leak(TVar::new(false)));
        let holder = tokio::spawn(atomic(|| async {
            n.set(-1).await;
            Ok(tokio::time::sleep(Duration::from_millis(50)).await)
        }));
        settle().await;
        let block = || async {
            if !is_called_off.get().await {
                // It parks, and so hears at once when its read goes stale.
                tokio::task::yield_now().await;
                n.set(1).await;
            }
            Ok(())
        };
        tokio::join!(all_succeed(move || atomic(block)), async {
            settle().await;
            is_called_off.set(true).await;
        });
        holder.await.unwrap().unwrap();
        assert_eq!(n.load(), -1);
    });
}

#[test]
fn one_write_wakes_many_retrying_blocks() {
    run(async {
        let go = leak(TVar::new(false));
        let waiters = all_succeed(|| atomic(async || wait_until(go.get().await).await));
        tokio::join!(waiters, async {
            settle().await;
            go.set(true).await;
        });
    });
}

#[test]
fn many_senders_queue_for_room() {
    run(async {
        let (addr, inbox) = leak(bounded(1));
        tokio::join!(all_succeed(|| atomic(|| addr.send(()))), async {
            settle().await;
            for _ in 0..size() {
                inbox.receive().await.unwrap();
            }
        });
    });
}
