//! Thousands of blocks on a few hot things. These tests count attempts and polls, never time.

use std::future::poll_fn;
use std::pin::pin;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;

use crate::support::*;

const CROWD: usize = 2000;
const EACH: usize = 3;

/// Has `tasks` tasks commit `EACH` blocks, each on two different ones of `accounts`, in any order.
/// Checks that a block takes at most two attempts and ten polls on average.
async fn assert_steady<F>(
    (tasks, accounts): (usize, usize),
    block: impl Fn(usize, usize) -> F + Copy + Send + Sync + 'static,
) where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let (attempts, polls) = (counter(), counter());
    let client = move |seed: usize| {
        task(async move {
            let mut random = fastrand::Rng::with_seed(seed as u64);
            for _ in 0..EACH {
                let from = random.usize(..accounts);
                let to = (from + random.usize(1..accounts)) % accounts;
                let mut run = pin!(atomic(move || (attempts.bump(), block(from, to)).1));
                poll_fn(|cx| (polls.bump(), run.as_mut().poll(cx)).1).await?;
            }
            Ok::<_, Error>(())
        })
    };
    try_join_all((0..tasks).map(client)).await.unwrap();
    let (blocks, attempts, polls) = (tasks * EACH, attempts.get(), polls.get());
    assert!(
        attempts <= 2 * blocks && polls <= 10 * blocks,
        "{blocks} blocks on {accounts} accounts took {attempts} attempts and {polls} polls"
    );
}

fn balances(accounts: usize) -> &'static [&'static TVar<i64>] {
    leak((0..accounts).map(|_| var(0)).collect::<Vec<_>>())
}

async fn servers(accounts: usize) -> &'static [Server] {
    let mut servers = Vec::new();
    for _ in 0..accounts {
        servers.push(server().await);
    }
    leak(servers)
}

fn total(balances: &[&TVar<i64>]) -> i64 {
    balances.iter().map(|balance| balance.load()).sum()
}

#[apply(on_both_runtimes)]
async fn transfers_that_wait_half_way_stay_cheap() {
    for accounts in [2, 100] {
        let balances = balances(accounts);
        let transfer = move |from: usize, to: usize| async move {
            add(balances[from], -1).await;
            yield_now().await;
            Ok(add(balances[to], 1).await)
        };
        assert_steady((CROWD, accounts), transfer).await;
        assert_eq!(total(balances), 0);
    }
}

#[apply(on_both_runtimes)]
async fn transfers_that_have_piled_up_behind_one_slow_block_stay_cheap() {
    let (balances, arrivals) = (balances(5), counter());
    let slow = atomic(|| async {
        for balance in balances {
            add(balance, 0).await;
        }
        while arrivals.get() < CROWD {
            yield_now().await;
        }
        Ok(())
    });
    let transfer = move |from: usize, to: usize| async move {
        arrivals.bump();
        add(balances[from], -1).await;
        Ok(add(balances[to], 1).await)
    };
    tokio::join!(biased; slow, assert_steady((CROWD, 5), transfer)).0.unwrap();
    assert_eq!(total(balances), 0);
}

#[apply(on_both_runtimes)]
async fn crossing_asks_stay_cheap() {
    for accounts in [2, 5, 100] {
        let (balances, servers) = (balances(accounts), servers(accounts).await);
        let transfer = move |from: usize, to: usize| async move {
            servers[from].add(balances[from], -1).await?;
            servers[to].add(balances[to], 1).await.map(drop)
        };
        assert_steady((CROWD, accounts), transfer).await;
        assert_eq!(total(balances), 0);
    }
}

#[apply(on_both_runtimes)]
async fn joined_asks_wait_for_a_place_together_and_keep_their_order() {
    let (balances, servers) = (balances(5), servers(5).await);
    let transfer = move |from: usize, to: usize| async move {
        let pay = |amount| servers[from].add(balances[from], amount);
        let (first, _, second) =
            tokio::try_join!(biased; pay(-1), servers[to].add(balances[to], 2), pay(-1))?;
        Ok(assert_eq!(second, first - 1))
    };
    assert_steady((CROWD, 5), transfer).await;
    assert_eq!(total(balances), 0);
}

#[apply(on_paused_clock)]
async fn a_block_that_holds_something_does_not_wait_for_a_place() {
    let (hot, cold) = (balances(2), var(0));
    let crowd = task(try_join_all((0..CROWD).map(|client| {
        task(atomic(move || async move {
            add(hot[client % 2], -1).await;
            sleep(10 * MS).await;
            Ok(add(hot[1 - client % 2], 1).await)
        }))
    })));
    sleep(SECOND).await;
    let joined = move || async move { Ok(tokio::join!(biased; hot[0].get(), add(cold, 1))) };
    Block::new().timeout(SECOND).run(joined).await.unwrap();
    assert!(crowd.is_waiting().await);
    crowd.await.unwrap();
}

#[apply(on_both_runtimes)]
async fn blocks_that_read_wait_and_write_stay_cheap() {
    let x = var(0);
    let increment = move |_, _| async move {
        let seen = x.get().await;
        yield_now().await;
        Ok(x.set(seen + 1).await)
    };
    assert_steady((CROWD, 2), increment).await;
    assert_eq!(x.load(), (CROWD * EACH) as i64);
}

#[apply(on_both_runtimes)]
async fn hot_keys_of_a_map_stay_cheap() {
    let map = leak(TMap::<usize, i64>::new());
    let transfer = move |from, to| async move {
        let (payer, payee) = (map.get(&from).await?, map.get(&to).await?);
        yield_now().await;
        map.insert(from, payer.unwrap_or(0) - 1).await?;
        map.insert(to, payee.unwrap_or(0) + 1).await.map(drop)
    };
    assert_steady((CROWD, 5), transfer).await;
    assert_eq!(map.entries().await.unwrap().into_iter().map(|(_, value)| value).sum::<i64>(), 0);
}

#[apply(on_both_runtimes)]
async fn sums_among_transfers_stay_cheap() {
    let balances = balances(5);
    let sum_or_transfer = move |from: usize, to: usize| async move {
        if from == 0 || to == 0 {
            add(balances[from], -1).await;
            yield_now().await;
            return Ok(add(balances[to], 1).await);
        }
        let first = balances[0].get().await + balances[1].get().await;
        yield_now().await;
        let rest = balances[2].get().await + balances[3].get().await + balances[4].get().await;
        Ok(assert_eq!(first + rest, 0))
    };
    assert_steady((CROWD, 5), sum_or_transfer).await;
}

#[apply(on_both_runtimes)]
async fn a_release_does_not_run_every_waiter_for_a_permit_again() {
    let permits = leak(TSemaphore::new(4));
    let hold_a_permit = move |_, _| async move {
        permits.acquire(1).await?;
        Ok(on_commit(move || drop(task(permits.release(1)))))
    };
    assert_steady((CROWD, 2), hold_a_permit).await;
}

#[apply(on_both_runtimes)]
async fn a_push_does_not_run_every_consumer_again_nor_a_pop_every_producer() {
    for capacity in [4, usize::MAX] {
        let queue = leak(TQueue::new(capacity));
        let consumers = task(assert_steady((CROWD, 2), move |_, _| queue.pop()));
        settle().await;
        let producers = task(assert_steady((CROWD, 2), move |_, _| queue.push(())));
        tokio::join!(consumers, producers);
    }
}

#[apply(on_paused_clock)]
async fn a_crowd_of_slow_blocks_never_stalls() {
    // Each crowd takes several times the stall limit to get through.
    for pause in [60 * MS, 250 * MS] {
        let (balances, servers) = (balances(3), servers(3).await);
        let slowly_add = move |account: usize, amount| async move {
            sleep(pause).await;
            Ok(add(balances[account], amount).await)
        };
        let kinds: [&(dyn Fn(usize, usize) -> BoxFuture<'static, Result<()>> + Send + Sync); 3] = [
            leak(move |from: usize, to| -> BoxFuture<_> {
                Box::pin(async move {
                    add(balances[from], -1).await;
                    slowly_add(to, 1).await
                })
            }),
            leak(move |from: usize, to: usize| -> BoxFuture<_> {
                Box::pin(async move {
                    let (payer, payee) = (balances[from].get().await, balances[to].get().await);
                    sleep(pause).await;
                    balances[from].set(payer - 1).await;
                    Ok(balances[to].set(payee + 1).await)
                })
            }),
            leak(move |from: usize, to: usize| -> BoxFuture<_> {
                Box::pin(async move {
                    servers[from].call(move || slowly_add(from, -1)).await?;
                    servers[to].call(move || slowly_add(to, 1)).await
                })
            }),
        ];
        for kind in kinds {
            let transfer = move |client: usize| {
                let (from, step) = (client % 3, 1 + client / 3 % 2);
                let block = Block::new().stall_limit(5 * SECOND);
                task(block.run(move || kind(from, (from + step) % 3)))
            };
            try_join_all((0..300).map(transfer)).await.unwrap();
            assert_eq!(total(balances), 0);
        }
    }
}

#[apply(on_paused_clock)]
async fn no_line_forms_behind_a_block_that_waits_behind_a_parked_one() {
    let (held, other, began) = (var(0), var(0), Instant::now());
    let parked = hold(move || async move { Ok(add(held, 1).await) }).await;
    let behind = start(atomic(move || async move {
        add(other, 1).await;
        Ok(add(held, 1).await)
    }))
    .await;
    for _ in 0..100 {
        atomic(async || Ok(add(other, 1).await)).await.unwrap();
    }
    assert_eq!((began.elapsed(), parked.runs().get()), (Duration::ZERO, 1));
    parked.commit().await;
    behind.await.unwrap();
    assert_eq!((held.load(), other.load()), (2, 101));
}

#[apply(on_paused_clock)]
async fn a_parked_block_inside_a_throttle_does_not_hold_up_the_crowd() {
    let (balances, servers) = (balances(3), servers(3).await);
    let ask = move |account: usize| servers[account].add(balances[account], 1);
    let crowd = task(assert_steady((200, 3), move |from, to| async move {
        ask(from).await?;
        ask(to).await.map(drop)
    }));
    for _ in 0..500 {
        yield_now().await;
    }
    let began = Instant::now();
    let only_asks = move || servers[0].call(async || Ok(()));
    let parked = join_all((0..20).map(|_| hold(only_asks))).await;
    crowd.await;
    assert!(began.elapsed() < 20 * MS, "it took {:?}", began.elapsed());
    assert!(parked.iter().all(|parked| parked.runs().get() == 1));
}

#[apply(on_paused_clock)]
async fn parties_that_read_a_hot_variable_meet_at_once() {
    let (x, barrier) = (var(0), leak(Barrier::new(10)));
    let crowd = task(assert_steady((200, 2), move |_, _| async move {
        let seen = x.get().await;
        yield_now().await;
        Ok(x.set(seen + 1).await)
    }));
    while x.load() < 10 {
        yield_now().await;
    }
    let began = Instant::now();
    let party = move |_| {
        task(atomic(move || async move {
            x.get().await;
            barrier.wait().await
        }))
    };
    try_join_all((0..10).map(party)).await.unwrap();
    crowd.await;
    assert!(began.elapsed() < 20 * MS, "it took {:?}", began.elapsed());
}

#[apply(on_both_runtimes)]
async fn a_crowd_that_holds_a_hot_variable_gets_answers_from_a_receive_loop() {
    let (x, count) = (var(0), var(0));
    let counter = counting_loop(count).await;
    let number = move |_, _| async move {
        let seen = x.get().await;
        counter.ask(|reply| reply).await?;
        Ok(x.set(seen + 1).await)
    };
    assert_steady((CROWD, 2), number).await;
    assert_eq!((x.load(), count.load()), (6000, 6000));
}

#[apply(on_both_runtimes)]
async fn a_crowd_that_is_cancelled_half_way_leaves_nothing_held() {
    let (balances, servers) = (balances(3), servers(3).await);
    let transfer = move |from: usize| {
        atomic(move || async move {
            servers[from % 3].add(balances[from % 3], -1).await?;
            servers[(from / 3) % 3].add(balances[(from / 3) % 3], 1).await
        })
    };
    let commits = counter();
    let client = move |from| {
        task(async move { while transfer(from).await.is_ok() && commits.bump() > 0 {} })
    };
    let clients: Vec<_> = (0..CROWD).map(client).collect();
    while commits.get() < CROWD {
        yield_now().await;
    }
    join_all(clients.into_iter().map(Task::cancel)).await;
    settle().await;
    for from in 0..9 {
        transfer(from).await.unwrap();
    }
    assert_eq!(total(balances), 0);
}

#[apply(on_paused_clock)]
async fn waiters_for_a_scarce_semaphore_are_not_woken_by_a_plentiful_one() {
    let (plentiful, scarce) = (leak(TSemaphore::new(1000)), leak(TSemaphore::new(2)));
    let release = async || plentiful.release(1).await.and(scarce.release(1).await);
    let both = move |_, _| async move {
        plentiful.acquire(1).await?;
        scarce.acquire(1).await?;
        Ok(on_commit(move || drop(task(async move { (sleep(MS).await, atomic(release).await) }))))
    };
    assert_steady((300, 2), both).await;
}

#[apply(on_paused_clock)]
async fn futures_with_wakers_of_their_own_all_pass_a_throttle() {
    let (x, second) = (var(0), gate());
    let reader = move || Box::pin(atomic(async || Ok((x.get().await, pending::<()>().await))));
    let mut readers: Vec<_> = (0..5).map(|_| reader()).collect();
    assert!(futures::poll!(&mut readers[0]).is_pending());
    x.set(1).await;
    for reader in &mut readers[1..] {
        assert!(futures::poll!(reader).is_pending());
    }
    let read = move |is_second: bool| async move {
        if is_second {
            second.pass().await;
        }
        x.get().await
    };
    let both = async || Ok(FuturesUnordered::from_iter([false, true].map(read)).count().await);
    let mut block = pin!(atomic(both));
    assert!(futures::poll!(&mut block).is_pending());
    second.open();
    readers.pop();
    assert_eq!(block.await.unwrap(), 2);
}

#[apply(on_paused_clock)]
async fn a_throttle_does_not_let_its_whole_line_in_while_their_thread_is_paused() {
    let (x, inside) = (var(0), counter());
    let reader = move || {
        Box::pin(atomic(move || async move {
            x.get().await;
            inside.bump();
            pending::<Result<()>>().await
        }))
    };
    let mut readers: Vec<_> = (0..200).map(|_| reader()).collect();
    assert!(futures::poll!(&mut readers[0]).is_pending());
    x.set(1).await;
    for pause in [50 * MS, Duration::ZERO] {
        for reader in &mut readers {
            assert!(futures::poll!(tokio::task::unconstrained(reader)).is_pending());
        }
        sleep(pause).await;
    }
    assert!(inside.get() < 20, "{} have come in", inside.get());
}

#[apply(on_both_runtimes)]
async fn transfers_that_never_wait_and_cross_on_two_threads_stay_cheap() {
    const TRANSFERS: usize = 500;
    let (balances, attempts) = (balances(2), counter());
    let client = move |client: usize| {
        task(async move {
            for step in client..client + TRANSFERS {
                let transfer = atomic(|| async {
                    attempts.bump();
                    add(balances[step % 2], -1).await;
                    add(balances[1 - step % 2], 1).await;
                    Ok(())
                });
                transfer.await.unwrap();
            }
        })
    };
    futures::future::join_all((0..40).map(client)).await;
    assert_eq!((balances[0].load(), balances[1].load()), (0, 0));
    assert!(attempts.get() <= 2 * 40 * TRANSFERS, "{} attempts", attempts.get());
}
