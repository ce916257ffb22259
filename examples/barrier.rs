//! A barrier built by hand from messages, which can be passed inside an atomic block.
//!
//! The library has a `Barrier`; this shows why one needs no special support. The gatekeeper's
//! block depends on each party's request, and each party's block on the gatekeeper's answer. That
//! cycle makes them one cluster, which commits as a whole.

use std::time::Duration;

use anyhow::{bail, ensure};
use clap::{Parser, value_parser};
use tokio::task::JoinSet;
use transactors::{
    Addr, Block, Error, Mailbox, Reply, Result, TVar, Transactor, atomic, spawn, wait_until,
};

/// Parties meet at a barrier inside atomic blocks, and pass it together or not at all.
#[derive(Parser)]
struct Options {
    /// Parties that must meet
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(2..=10_000))]
    parties: u32,
    /// Times that they pass the barrier
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=1_000_000))]
    rounds: u32,
}

struct Gatekeeper {
    parties: u32,
}

impl Transactor for Gatekeeper {
    type Message = Reply<()>;

    async fn act(&mut self, mailbox: &Mailbox<Reply<()>>) -> Result<()> {
        loop {
            let round = atomic(|| async {
                let mut waiting = Vec::new();
                for _ in 0..self.parties {
                    waiting.push(mailbox.receive().await?);
                }
                waiting.into_iter().for_each(|party| party.send(()));
                Ok(())
            });
            match round.await {
                Err(Error::Closed) => return Ok(()),
                outcome => outcome?,
            }
        }
    }
}

async fn wait(barrier: &Addr<Reply<()>>) -> Result<()> {
    barrier.ask(|reply| reply).await
}

async fn party(barrier: Addr<Reply<()>>, passes: TVar<u32>, rounds: u32) -> Result<()> {
    for _ in 0..rounds {
        atomic(|| async {
            wait(&barrier).await?;
            passes.update(|passes| *passes += 1).await;
            Ok(())
        })
        .await?;
    }
    Ok(())
}

/// Checks, each time that a count changes, that no party is ahead of another.
async fn watch(passes: &[TVar<u32>], rounds: u32) -> anyhow::Result<()> {
    let mut seen = 0;
    while seen < rounds {
        let counts = atomic(|| async {
            let mut counts = Vec::new();
            for count in passes {
                counts.push(count.get().await);
            }
            wait_until(counts.iter().any(|&count| count != seen)).await?;
            Ok(counts)
        })
        .await?;
        seen = counts[0];
        let level = counts.iter().all(|&count| count == seen);
        ensure!(level, "some parties passed without the others: {counts:?}");
    }
    Ok(())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let Options { parties, rounds } = Options::parse();
    let barrier = spawn(Gatekeeper { parties });

    // The rollback annihilates this request, so the gatekeeper starts counting again.
    let impatient = Block::new().timeout(Duration::from_millis(20));
    match impatient.run(|| wait(&barrier)).await {
        Err(Error::Timeout) => println!("An early visitor gave up waiting, and was forgotten."),
        outcome => bail!("a lone visitor should time out, but got {outcome:?}"),
    }

    let passes: Vec<_> = (0..parties).map(|_| TVar::new(0)).collect();
    let tasks: JoinSet<_> =
        passes.iter().map(|passes| party(barrier.clone(), passes.clone(), rounds)).collect();
    watch(&passes, rounds).await?;
    tasks.join_all().await.into_iter().collect::<Result<()>>()?;

    println!("{parties} parties passed the barrier {rounds} times, inside atomic blocks.");
    println!("A watcher never saw one of them ahead of another.");
    Ok(())
}
