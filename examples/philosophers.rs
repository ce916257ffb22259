//! The dining philosophers, with forks as transactors and no rule about which to lift first.
//!
//! A meal is one atomic block. When philosophers each hold a fork and want the next, the youngest
//! block is rolled back, which puts its fork down. A block keeps its age when it runs again, so it
//! gets its turn, even though those who have had enough go on eating.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use anyhow::ensure;
use clap::{Parser, value_parser};
use tokio::task::JoinSet;
use transactors::{Addr, Error, Mailbox, Reply, Result, TVar, Transactor, atomic, spawn};

/// Philosophers lift forks in any order; there is no deadlock, and nobody starves.
#[derive(Parser)]
struct Options {
    /// Philosophers at the table
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(2..=1_000))]
    philosophers: u32,
    /// Dinner goes on until everyone has had this many meals
    #[arg(long, default_value_t = 50, value_parser = value_parser!(u32).range(1..=1_000_000))]
    meals: u32,
}

#[derive(Clone)]
enum Request {
    Lift(Reply<()>),
    PutDown(Reply<()>),
    Uses(Reply<u32>),
}

struct Fork {
    lifted: TVar<bool>,
    uses: TVar<u32>,
}

impl Fork {
    fn new() -> Self {
        Self { lifted: TVar::new(false), uses: TVar::new(0) }
    }

    async fn handle(&self, request: Request) -> Result<()> {
        match request {
            Request::Lift(reply) => {
                // Blocks are isolated, so no philosopher ever finds a fork lifted.
                if self.lifted.update(|lifted| std::mem::replace(lifted, true)).await {
                    return Err(Error::abort("two philosophers hold one fork"));
                }
                reply.send(());
            }
            Request::PutDown(reply) => {
                self.lifted.set(false).await;
                self.uses.update(|uses| *uses += 1).await;
                reply.send(());
            }
            Request::Uses(reply) => reply.send(self.uses.get().await),
        }
        Ok(())
    }
}

impl Transactor for Fork {
    type Message = Request;

    async fn act(&mut self, mailbox: &Mailbox<Request>) -> Result<()> {
        mailbox.serve(|request| self.handle(request)).await
    }
}

/// Eats for as long as anyone is hungry. Returns the number of meals eaten.
async fn dine(mut forks: [Addr<Request>; 2], enough: u32, hungry: Arc<AtomicU32>) -> Result<u32> {
    let mut meals = 0;
    while hungry.load(Relaxed) > 0 {
        fastrand::shuffle(&mut forks);
        atomic(|| async {
            for fork in &forks {
                fork.ask(Request::Lift).await?;
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
            for fork in &forks {
                fork.ask(Request::PutDown).await?;
            }
            Ok(())
        })
        .await?;
        meals += 1;
        if meals == enough {
            hungry.fetch_sub(1, Relaxed);
        }
    }
    Ok(meals)
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let Options { philosophers, meals: enough } = Options::parse();
    let forks: Vec<_> = (0..philosophers).map(|_| spawn(Fork::new())).collect();
    let hungry = Arc::new(AtomicU32::new(philosophers));
    let seats = forks.len();

    let mut diners = JoinSet::new();
    for seat in 0..seats {
        let pair = [forks[seat].clone(), forks[(seat + 1) % seats].clone()];
        let dinner = dine(pair, enough, hungry.clone());
        diners.spawn(async move { (seat, dinner.await) });
    }
    let mut meals = vec![0; seats];
    while let Some(diner) = diners.join_next().await {
        let (seat, eaten) = diner?;
        meals[seat] = eaten?;
    }

    for (seat, fork) in forks.iter().enumerate() {
        println!("Philosopher {seat} ate {} meals.", meals[seat]);
        let shared = meals[seat] + meals[(seat + seats - 1) % seats];
        let uses = fork.ask(Request::Uses).await?;
        ensure!(uses == shared, "fork {seat} counted {uses} uses for {shared} meals");
    }
    println!("Nobody starved, and each fork was used once for each meal beside it.");
    Ok(())
}
