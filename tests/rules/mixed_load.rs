//! Transfers made in every way at once, among timeouts and audits.

use fastrand::Rng;

use crate::support::*;

const CLIENTS: u64 = 6;
const BLOCKS: usize = 100;

#[derive(Clone, Copy)]
enum Way {
    Update,
    Apply,
    GetThenSet,
    AfterAnInnerFailure,
    Ask,
    SendThenAsk,
    RacedAsk,
    AfterARetriedAsk,
    JoinedAsks,
}

use Way::*;

const KEPT_ASKS: &[Way] = &[Update, Apply, GetThenSet, AfterAnInnerFailure, Ask, Ask, SendThenAsk];
const DROPPED_ASKS: &[Way] =
    &[Update, Apply, Ask, RacedAsk, RacedAsk, AfterARetriedAsk, JoinedAsks];

/// One half of a transfer.
#[derive(Clone, Copy)]
struct Change {
    way: Way,
    var: &'static TVar<i64>,
    servers: [Server; 2],
    yields: u8,
    is_refused: bool,
}

impl Change {
    async fn dawdle(self) {
        for _ in 0..self.yields {
            yield_now().await;
        }
    }

    async fn handle(self, amount: i64) -> Result<()> {
        add(self.var, amount).await;
        Ok(self.dawdle().await)
    }

    async fn ask(self, server: usize, amount: i64) -> Result<()> {
        self.servers[server].call(move || self.handle(amount)).await
    }

    async fn make(self, amount: i64) -> Result<()> {
        let (var, server) = (self.var, self.servers[0]);
        let directly = move || async move { Ok(add(var, amount).await) };
        match self.way {
            Update => directly().await,
            Apply => Ok(var.apply(move |value| *value += amount).await),
            GetThenSet => Ok(var.set(var.get().await + amount).await),
            AfterAnInnerFailure => {
                assert_refused(
                    atomic(move || async move { self.handle(99).await.and(refuse()) }).await,
                );
                directly().await
            }
            Ask => {
                let handler = move || async move {
                    self.handle(amount).await.and(refuse_if(self.is_refused))
                };
                server.call(handler).await
            }
            SendThenAsk => {
                server.tell(move || self.handle(amount)).await?;
                self.ask(0, 0).await
            }
            RacedAsk => tokio::select! {
                biased;
                answer = self.ask(0, amount) => answer,
                () = self.dawdle() => directly().await,
            },
            AfterARetriedAsk => {
                let first = move || async move {
                    self.ask(0, 99).await?;
                    retry().await
                };
                or_else(first, directly).await
            }
            JoinedAsks => futures::try_join!(self.ask(0, amount + 5), self.ask(1, -5)).map(drop),
        }
    }
}

#[derive(Clone, Copy)]
struct World {
    vars: [&'static TVar<i64>; 5],
    servers: [Server; 3],
    barrier: &'static Barrier,
    post: (&'static Addr<()>, &'static Mailbox<()>),
    commits: &'static TVar<i64>,
}

impl World {
    fn change(self, ways: &[Way], rng: &mut Rng) -> Change {
        Change {
            way: ways[rng.usize(..ways.len())],
            var: self.vars[rng.usize(..self.vars.len())],
            servers: [(); 2].map(|()| self.servers[rng.usize(..self.servers.len())]),
            yields: rng.u8(..3),
            is_refused: rng.u8(..8) == 0,
        }
    }

    /// Returns the total if `kind` makes it an audit, and otherwise zero.
    async fn transfer(self, kind: u8, [to, from]: [Change; 2]) -> Result<i64> {
        let mut total = 0;
        match kind {
            0 | 1 => self.barrier.wait().await?,
            2 => self.post.1.receive().await?,
            3 => self.post.0.send(()).await?,
            4 | 7 => {
                for var in self.vars {
                    total += var.get().await;
                }
            }
            _ => {}
        }
        to.make(1).await?;
        from.dawdle().await;
        from.make(-1).await?;
        self.commits.apply(|commits| *commits += 1).await;
        Ok(total)
    }

    /// Returns how many of its blocks committed.
    async fn client(self, ways: &[Way], mut rng: Rng) -> i64 {
        let mut commits = 0;
        for _ in 0..BLOCKS {
            let (kind, changes) = (rng.u8(..12), [(); 2].map(|()| self.change(ways, &mut rng)));
            // Among the hasty are all that wait for a partner, who may never come.
            let is_hasty = kind < 7;
            let limit = if is_hasty { rng.u32(..6) * MS } else { HOUR };
            match Block::new().timeout(limit).run(move || self.transfer(kind, changes)).await {
                Ok(total) => {
                    assert_eq!(total, 0);
                    commits += 1;
                }
                Err(Error::Timeout) if is_hasty => {}
                refused => assert_refused(refused),
            }
        }
        commits
    }
}

async fn keeps_its_total(ways: &'static [Way]) {
    let world = World {
        vars: [var(0), var(0), var(0), chained(0), chained(0)],
        servers: [server().await, server().await, server_on(bounded(4)).await],
        barrier: leak(Barrier::new(2)),
        post: channel(),
        commits: chained(0),
    };
    let clients = (0..CLIENTS).map(|seed| task(world.client(ways, Rng::with_seed(seed))));
    let commits: i64 = join_all(clients).await.iter().sum();
    assert_eq!(world.vars.map(TVar::load).iter().sum::<i64>(), 0);
    assert_eq!(world.commits.load(), commits);
}

#[apply(on_both_runtimes)]
async fn a_mixed_load_keeps_its_total() {
    keeps_its_total(KEPT_ASKS).await;
}

#[apply(on_both_runtimes)]
async fn a_mixed_load_with_dropped_and_joined_asks_keeps_its_total() {
    keeps_its_total(DROPPED_ASKS).await;
}
