//! Two atomic blocks that talk to each other, and so commit together.
//!
//! The caller sends a number and waits for its echo, all in one block. If messages were held back
//! until the commit, it would wait for ever. Here they travel at once, as pending messages.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use anyhow::ensure;
use clap::{Parser, value_parser};
use transactors::{TVar, atomic, mailbox, restart, wait_until};

/// Two atomic blocks exchange messages and commit together.
#[derive(Parser)]
struct Options {
    /// Round trips to make
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=1_000_000))]
    rounds: u32,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let Options { rounds } = Options::parse();
    let (to_caller, caller_mail) = mailbox::<u32>();
    let (to_echo, echo_mail) = mailbox::<u32>();
    let (calls, echoes) = (TVar::new(0), TVar::new(0));

    let caller = async {
        // Not a `TVar`, so a rollback leaves it alone.
        let stumble = AtomicBool::new(true);
        for round in 1..=rounds {
            let heard = atomic(|| async {
                calls.update(|calls| *calls += 1).await;
                to_echo.send(round).await?;
                let heard = caller_mail.receive().await?;
                if stumble.swap(false, Relaxed) {
                    println!("The caller hears {heard} and aborts, which rolls the echo back too.");
                    return restart().await;
                }
                Ok(heard)
            })
            .await?;
            ensure!(heard == round, "sent {round}, but heard {heard}");
            println!("The caller sent {round}, heard {heard}, and committed with the echo.");
        }
        Ok(())
    };

    let answers = AtomicU32::new(0);
    let echo = async {
        for _ in 0..rounds {
            atomic(|| async {
                let number = echo_mail.receive().await?;
                echoes.update(|echoes| *echoes += 1).await;
                answers.fetch_add(1, Relaxed);
                to_caller.send(number).await
            })
            .await?;
        }
        Ok(())
    };

    // An outsider sees both blocks of a round trip, or neither.
    let watcher = async {
        let mut seen = 0;
        while seen < rounds {
            let (calls, echoes) = atomic(|| async {
                let counts = (calls.get().await, echoes.get().await);
                wait_until(counts != (seen, seen)).await?;
                Ok(counts)
            })
            .await?;
            ensure!(calls == echoes, "saw {calls} calls but {echoes} echoes");
            seen = calls;
        }
        Ok(())
    };

    tokio::try_join!(caller, echo, watcher)?;
    let (answers, echoes) = (answers.into_inner(), echoes.load());
    println!("The echo answered {answers} times, of which {echoes} committed.");
    println!("A watcher never saw a call without its echo.");
    Ok(())
}
