//! Our side of each workload.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use futures::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::runtime::{Builder, Runtime};
use transactors::{Store, atomic, transactor};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Account {
    balance: i64,
}

#[transactor(stored = "account")]
impl Account {
    #[mail]
    pub fn add(&mut self, amount: i64) -> i64 {
        self.balance += amount;
        self.balance
    }

    pub fn balance(&self) -> i64 {
        self.balance
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct History {
    teller: u32,
    account: u32,
    amount: i64,
}

#[transactor(stored = "history")]
impl History {
    pub fn record(&mut self, teller: u32, account: u32, amount: i64) {
        *self = Self { teller, account, amount };
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Workload {
    /// Between two of so many accounts.
    Transfer(u32),
    /// The same, among so many accounts from this one on.
    TransferFrom { first: u32, accounts: u32 },
    /// An account, a teller, the one branch and a history record, as in pgbench at scale 1.
    TpcB,
}

pub const TPC_B_ACCOUNTS: u32 = 100_000;

pub fn pick_two(random: &mut Rng, accounts: u32) -> (u32, u32) {
    let from = random.u32(..accounts);
    (from, (from + random.u32(1..accounts)) % accounts)
}

impl Workload {
    async fn commit(self, store: &Store, random: &mut Rng) -> transactors::Result<()> {
        let account = |key: u32| store.get::<Account>(key);
        let mut transfer = async |first: u32, accounts| {
            let (from, to) = pick_two(random, accounts);
            let (from, to) = (account(first + from), account(first + to));
            atomic(|| async { from.add(-1).await.and(to.add(1).await.map(drop)) }).await
        };
        match self {
            Self::Transfer(accounts) => transfer(0, accounts).await,
            Self::TransferFrom { first, accounts } => transfer(first, accounts).await,
            Self::TpcB => {
                let (owner, teller) = (random.u32(..TPC_B_ACCOUNTS), random.u32(..10));
                let (amount, history) =
                    (random.i64(-5000..=5000), store.get::<History>(random.u64(..)));
                let others = [format!("teller {teller}"), "branch".into()]
                    .map(|key| store.get::<Account>(key));
                let block = atomic(|| async {
                    // What has to be loaded comes first, and so holds up nobody.
                    history.record(teller, owner, amount).await?;
                    account(owner).add(amount).await?;
                    others[0].add(amount).await?;
                    others[1].add(amount).await.map(drop)
                });
                block.await
            }
        }
    }
}

pub fn runtime() -> Result<Runtime> {
    Ok(Builder::new_multi_thread().worker_threads(2).enable_all().build()?)
}

/// An open store, and the runtime of its clients.
pub struct Bench {
    pub runtime: Runtime,
    pub store: Store,
}

impl Bench {
    pub fn open(url: &str) -> Result<Self> {
        let runtime = runtime()?;
        let store =
            runtime.block_on(Store::builder().with::<Account>().with::<History>().open(url))?;
        Ok(Self { runtime, store })
    }

    /// Writes each of so many accounts, which also brings them into the cache.
    pub fn fill(&self, accounts: u32) -> Result<()> {
        let store = &self.store;
        let client = |first: u32| async move {
            for key in (first..accounts).step_by(256) {
                store.get::<Account>(key).add(0).await?;
            }
            anyhow::Ok(())
        };
        self.runtime.block_on(try_join_all((0..256).map(client))).map(drop)
    }

    /// Commits a second.
    pub fn rate(&self, workload: Workload, clients: usize, length: Duration) -> Result<f64> {
        self.rate_of(clients, length, move |store, mut random| async move {
            workload.commit(&store, &mut random).await
        })
    }

    /// The same for any `commit`, which each client repeats.
    pub fn rate_of<F: Future<Output = transactors::Result<()>> + Send>(
        &self,
        clients: usize,
        length: Duration,
        commit: impl Fn(Store, Rng) -> F + Copy + Send + 'static,
    ) -> Result<f64> {
        let began = Instant::now();
        let client = |_| {
            let (store, mut random) = (self.store.clone(), Rng::new());
            self.runtime.spawn(async move {
                let mut commits = 0;
                while began.elapsed() < length {
                    commit(store.clone(), random.fork()).await?;
                    commits += 1;
                }
                transactors::Result::Ok(commits)
            })
        };
        let commits = self.runtime.block_on(try_join_all((0..clients).map(client)))?;
        let commits: u32 = commits.into_iter().sum::<transactors::Result<_>>()?;
        Ok(f64::from(commits) / began.elapsed().as_secs_f64())
    }

    /// Checks that the money adds up, and closes the store.
    pub fn finish(self, workload: Workload) -> Result<()> {
        let (accounts, branch) = match workload {
            Workload::Transfer(accounts) => (accounts, "none"),
            Workload::TransferFrom { first, accounts } => (first + accounts, "none"),
            Workload::TpcB => (TPC_B_ACCOUNTS, "branch"),
        };
        let surplus = atomic(|| async {
            let mut surplus = -self.store.get::<Account>(branch).balance().await?;
            for key in 0..accounts {
                surplus += self.store.get::<Account>(key).balance().await?;
            }
            Ok(surplus)
        });
        ensure!(self.runtime.block_on(surplus)? == 0, "the money does not add up");
        Ok(self.runtime.block_on(self.store.close())?)
    }
}
