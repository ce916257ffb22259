//! A token goes round a ring of transactors, which add one to it at each hop.
//!
//! The code that passes it on is the same inside and outside an atomic block.

use std::time::Instant;

use anyhow::ensure;
use clap::{Parser, ValueEnum, value_parser};
use transactors::{Addr, Error, Mailbox, Result, Transactor, atomic, mailbox, spawn};

/// Passes a token round a ring of transactors.
#[derive(Parser)]
struct Options {
    /// Stations in the ring
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u32).range(1..=1_000_000))]
    stations: u32,
    /// Times that the token goes round
    #[arg(long, default_value_t = 1_000, value_parser = value_parser!(u32).range(1..))]
    laps: u32,
    /// What happens as one atomic step
    #[arg(long, value_enum, default_value_t = Step::None)]
    atomic: Step,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Step {
    /// Plain messages, as between ordinary actors
    None,
    /// Each station receives and sends in one block
    Hop,
    /// The blocks of a whole lap commit as one cluster
    Lap,
}

struct Station {
    next: Addr<u64>,
    step: Step,
}

impl Transactor for Station {
    type Message = u64;

    async fn act(&mut self, mailbox: &Mailbox<u64>) -> Result<()> {
        let pass = || async { self.next.send(mailbox.receive().await? + 1).await };
        loop {
            let passed = match self.step {
                Step::None => pass().await,
                Step::Hop | Step::Lap => atomic(pass).await,
            };
            match passed {
                Err(Error::Closed) => return Ok(()),
                outcome => outcome?,
            }
        }
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    let (stations, laps, step) = (options.stations, options.laps, options.atomic);

    // This task is the first station. The others are built from the last one backwards.
    let (home, home_mail) = mailbox();
    let second = (1..stations).fold(home, |next, _| spawn(Station { next, step }));

    let started = Instant::now();
    let mut token = 0;
    for _ in 0..laps {
        let lap = || async {
            second.send(token + 1).await?;
            home_mail.receive().await
        };
        token = match step {
            Step::None | Step::Hop => lap().await?,
            // Receiving in the block that sent closes the cycle of dependencies.
            Step::Lap => atomic(lap).await?,
        };
    }

    let hops = u64::from(stations) * u64::from(laps);
    ensure!(token == hops, "the token counted {token} hops of {hops}");
    let rate = hops as f64 / started.elapsed().as_secs_f64();
    println!("The token went {laps} times round {stations} stations, and counted all {hops} hops.");
    println!("That is {rate:.0} hops a second.");
    Ok(())
}
