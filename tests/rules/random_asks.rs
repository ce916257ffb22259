//! Random programs of nested and joined asks, with no sleep in them. On the paused clock, one that
//! lasts as long as the patience has met a cycle that was not broken at once, or a livelock.

use fastrand::Rng;
use futures::future::{BoxFuture, FutureExt};

use crate::support::*;

const VARIABLES: usize = 3;
const SERVERS: usize = 3;

#[derive(Debug)]
enum Op {
    Get(usize),
    Add(usize),
    Apply(usize),
    Yield(u8),
    Ask(usize, Vec<Op>),
    Tell(usize, Vec<Op>),
    Join(Vec<Op>, Vec<Op>),
    Fail(Vec<Op>),
}

fn generate(random: &mut Rng, depth: u8) -> Vec<Op> {
    (0..random.usize(1..4)).map(|_| generate_one(random, depth)).collect()
}

fn generate_one(random: &mut Rng, depth: u8) -> Op {
    let ask = |random: &mut Rng| Op::Ask(random.usize(..SERVERS), generate(random, depth + 1));
    match random.u8(..if depth > 1 { 7 } else { 12 }) {
        0 | 1 => Op::Get(random.usize(..VARIABLES)),
        2 | 3 => Op::Add(random.usize(..VARIABLES)),
        4 => Op::Apply(random.usize(..VARIABLES)),
        5 | 6 => Op::Yield(random.u8(1..4)),
        7 | 8 => ask(random),
        9 => Op::Join(vec![ask(random)], vec![ask(random)]),
        10 => Op::Tell(random.usize(..SERVERS), generate(random, depth + 1)),
        _ => Op::Fail(generate(random, depth + 1)),
    }
}

struct World {
    variables: [&'static TVar<i64>; VARIABLES],
    servers: Vec<Server>,
}

impl World {
    async fn new(random: &mut Rng) -> &'static Self {
        let (chains, is_bounded) = (random.bool(), random.bool());
        let variables =
            std::array::from_fn(|at| if chains && at > 0 { chained(0) } else { var(0) });
        let mut servers = Vec::new();
        for _ in 0..SERVERS {
            let (addr, inbox) = if is_bounded { bounded(1) } else { mailbox() };
            tokio::spawn(async move { inbox.serve(Job::run).await });
            servers.push(Server(leak(addr)));
        }
        sleep(MS).await;
        leak(Self { variables, servers })
    }

    fn run(&'static self, ops: &'static [Op]) -> BoxFuture<'static, Result<()>> {
        async move {
            for op in ops {
                self.step(op).await?;
            }
            Ok(())
        }
        .boxed()
    }

    async fn step(&'static self, op: &'static Op) -> Result<()> {
        match op {
            Op::Get(at) => _ = self.variables[*at].get().await,
            Op::Add(at) => add(self.variables[*at], 1).await,
            Op::Apply(at) => self.variables[*at].apply(|value| *value += 1).await,
            Op::Yield(times) => {
                for _ in 0..*times {
                    yield_now().await;
                }
            }
            Op::Ask(at, ops) => match self.servers[*at].call(move || self.run(ops)).await {
                Err(Error::Deadlock(..)) => {}
                outcome => outcome?,
            },
            Op::Tell(at, ops) => self.servers[*at].tell(move || self.run(ops)).await?,
            Op::Join(one, other) => _ = tokio::try_join!(self.run(one), self.run(other))?,
            Op::Fail(ops) => _ = atomic(|| async { self.run(ops).await.and(refuse()) }).await,
        }
        Ok(())
    }
}

#[test]
fn no_program_of_asks_needs_a_timer_to_finish() {
    let runs = std::env::var("ASK_RUNS").map_or(1000, |runs| runs.parse().expect("a number"));
    for seed in 0..runs {
        run(Host::PausedClock, async move {
            let mut random = Rng::with_seed(seed);
            let world = World::new(&mut random).await;
            let tasks =
                (0..random.usize(2..5)).map(|_| (random.u8(..4) > 0, generate(&mut random, 0)));
            let program = leak(Vec::from_iter(tasks));
            let tasks = program.iter().map(|(is_block, ops)| match is_block {
                true => task(atomic(move || world.run(ops))),
                false => task(world.run(ops)),
            });
            let finished = tokio::time::timeout(99 * MS, join_all(tasks)).await;
            assert!(finished.is_ok(), "seed {seed}: {program:?}");
        });
    }
}
