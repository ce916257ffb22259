//! Blocks that commit together: at a barrier, and with a receiver that keeps crashing.

use transactors::{
    Addr, Barrier, Error, Exit, Mailbox, Reply, Result, Strategy, Supervisor, TVar, Transactor,
    atomic,
};

use crate::crew::{Crew, Refused, Tally, leak, risky, tireless};

const PARTIES: usize = 3;

pub struct Clusters {
    barrier: Barrier,
    rounds: [TVar<i64>; PARTIES],
    /// Each party adds to the chained one before the barrier, and to the plain one after it.
    arrivals: TVar<i64>,
    departures: TVar<i64>,
    passes: Tally,
    supervisor: Supervisor,
    dispenser: Addr<Reply<i64>>,
    issued: TVar<i64>,
    /// The sum of the tickets that were received.
    tickets: Tally,
}

/// Hands out the numbers from 1 up, in a loop written by hand.
struct Dispenser(TVar<i64>);

impl Transactor for Dispenser {
    type Message = Reply<i64>;

    async fn act(&mut self, mailbox: &Mailbox<Reply<i64>>) -> Result<()> {
        let issue = || async {
            let reply = mailbox.receive().await?;
            self.0.update(|issued| *issued += 1).await;
            reply.send(self.0.get().await);
            if fastrand::u8(..16) == 0 { Err(Error::abort(Refused)) } else { Ok(()) }
        };
        loop {
            match atomic(issue).await {
                // A crash would hide it. This way it ends, and its askers fail the test.
                Err(error @ Error::Stalled(_)) => {
                    eprintln!("the dispenser: {error}");
                    return Ok(());
                }
                issued => issued?,
            }
        }
    }
}

pub fn start(crew: &mut Crew) -> Result<&'static Clusters> {
    let (supervisor, issued) = (Supervisor::new(Strategy::OneForOne), TVar::new(0));
    let kept = issued.clone();
    let clusters = leak(Clusters {
        barrier: Barrier::new(PARTIES),
        rounds: Default::default(),
        arrivals: TVar::chained(0).named("arrivals"),
        departures: TVar::new(0).named("departures"),
        passes: Tally::default(),
        dispenser: supervisor.spawn(tireless(), move || Dispenser(kept.clone()))?,
        supervisor,
        issued,
        tickets: Tally::default(),
    });
    crew.hire("barrier", PARTIES, move |party| risky(move || clusters.pass(party)));
    crew.hire("watch", 1, |_| risky(|| clusters.audit()));
    crew.hire("ticket", 2, |_| risky(|| clusters.take_ticket()));
    Ok(clusters)
}

impl Clusters {
    async fn pass(&'static self, party: usize) -> Result<()> {
        self.rounds[party].update(|rounds| *rounds += 1).await;
        self.arrivals.update(|arrivals| *arrivals += 1).await;
        self.barrier.wait().await?;
        self.departures.update(|departures| *departures += 1).await;
        self.passes.add(1);
        Ok(())
    }

    async fn audit(&self) -> Result<()> {
        let departures = self.departures.get().await;
        for rounds in &self.rounds {
            assert_eq!(rounds.get().await * PARTIES as i64, departures, "half a cluster showed");
        }
        Ok(())
    }

    async fn take_ticket(&'static self) -> Result<()> {
        self.tickets.add(self.dispenser.ask(|reply| reply).await?);
        Ok(())
    }

    pub async fn check(&self) -> Result<()> {
        atomic(|| self.audit()).await?;
        assert_eq!([self.arrivals.load(), self.departures.load()], [self.passes.total(); 2]);
        self.supervisor.stop();
        assert!(matches!(self.supervisor.ended().await, Exit::Normal));
        let issued = self.issued.load();
        assert_eq!(self.tickets.total(), issued * (issued + 1) / 2, "each ticket goes out once");
        Ok(())
    }
}
