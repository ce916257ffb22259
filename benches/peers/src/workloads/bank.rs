//! Clients make random transfers between accounts. One operation is one transfer.

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::Mutex;
use tokio::task::{JoinSet, yield_now};
use transactors::{Addr, Error, Mailbox, Reply, Result, TVar, Transactor, atomic, spawn};

use crate::measure::{Flavor, nanos_each};

/// Every bank checks the funds, but they never run out, so the final balances are known.
pub const OPENING_BALANCE: i64 = 1 << 40;

#[derive(Clone, Copy)]
pub struct Transfer {
    pub from: usize,
    pub to: usize,
    pub amount: i64,
}

/// One way to keep accounts.
pub trait Bank: Send + Sync + 'static {
    fn open(accounts: usize) -> Self;

    /// Moves the money as one step if the funds allow, and says whether they did.
    fn transfer(&self, transfer: Transfer) -> impl Future<Output = bool> + Send;

    fn balance(&self, account: usize) -> impl Future<Output = i64> + Send;
}

/// Who transfers what. Every bank gets the same transfers.
#[derive(Clone, Copy)]
pub struct Load {
    pub accounts: usize,
    pub clients: usize,
    pub transfers: u64,
}

impl Load {
    pub fn transfers_of(self, client: usize) -> impl Iterator<Item = Transfer> {
        let mut rng = fastrand::Rng::with_seed(client as u64);
        (client as u64..self.transfers).step_by(self.clients).map(move |_| {
            let from = rng.usize(..self.accounts);
            let other = rng.usize(..self.accounts - 1);
            Transfer { from, to: other + usize::from(other >= from), amount: rng.i64(1..=100) }
        })
    }

    pub async fn check(self, bank: &impl Bank) {
        let mut expected = vec![OPENING_BALANCE; self.accounts];
        for transfer in (0..self.clients).flat_map(|client| self.transfers_of(client)) {
            expected[transfer.from] -= transfer.amount;
            expected[transfer.to] += transfer.amount;
        }
        for (account, expected) in expected.into_iter().enumerate() {
            assert_eq!(bank.balance(account).await, expected, "account {account}");
        }
    }

    pub fn time<B: Bank>(self, flavor: Flavor) -> f64 {
        flavor.run(async move {
            let bank = Arc::new(B::open(self.accounts));
            let started = Instant::now();
            let mut clients = JoinSet::new();
            for client in 0..self.clients {
                let bank = bank.clone();
                clients.spawn(async move {
                    for transfer in self.transfers_of(client) {
                        assert!(bank.transfer(transfer).await);
                    }
                });
            }
            clients.join_all().await;
            let elapsed = started.elapsed();
            self.check(&*bank).await;
            nanos_each(elapsed, self.transfers)
        })
    }
}

pub fn twenty_clients<const ACCOUNTS: usize, B: Bank>(flavor: Flavor, transfers: u64) -> f64 {
    Load { accounts: ACCOUNTS, clients: 20, transfers }.time::<B>(flavor)
}

/// Each account is a served transactor, and a transfer is two asks in a block.
pub struct Served(Vec<Addr<Request>>);

#[derive(Clone)]
pub enum Request {
    Add(i64, Reply<()>),
    Balance(Reply<i64>),
}

pub struct Account(TVar<i64>);

impl Account {
    pub fn spawn() -> Addr<Request> {
        spawn(Self(TVar::new(OPENING_BALANCE)))
    }

    async fn handle(&self, request: Request) -> Result<()> {
        match request {
            Request::Add(change, reply) => {
                if add(&self.0, change).await < 0 {
                    return Err(Error::abort("lack of funds"));
                }
                reply.send(());
            }
            Request::Balance(reply) => reply.send(self.0.get().await),
        }
        Ok(())
    }
}

impl Transactor for Account {
    type Message = Request;

    async fn act(&mut self, mailbox: &Mailbox<Request>) -> Result<()> {
        mailbox.serve(|request| self.handle(request)).await
    }
}

impl Bank for Served {
    fn open(accounts: usize) -> Self {
        Self((0..accounts).map(|_| Account::spawn()).collect())
    }

    async fn transfer(&self, Transfer { from, to, amount }: Transfer) -> bool {
        let block = || async {
            self.0[from].ask(|reply| Request::Add(-amount, reply)).await?;
            self.0[to].ask(|reply| Request::Add(amount, reply)).await
        };
        paid(atomic(block).await)
    }

    async fn balance(&self, account: usize) -> i64 {
        self.0[account].ask(Request::Balance).await.expect("an answer")
    }
}

/// Each account is a variable.
pub struct Variables(Vec<TVar<i64>>);

impl Bank for Variables {
    fn open(accounts: usize) -> Self {
        Self((0..accounts).map(|_| TVar::new(OPENING_BALANCE)).collect())
    }

    async fn transfer(&self, Transfer { from, to, amount }: Transfer) -> bool {
        let block = || async {
            if add(&self.0[from], -amount).await < 0 {
                return Err(Error::abort("lack of funds"));
            }
            add(&self.0[to], amount).await;
            Ok(())
        };
        paid(atomic(block).await)
    }

    async fn balance(&self, account: usize) -> i64 {
        self.0[account].load()
    }
}

/// Gives the new balance.
fn add(balance: &TVar<i64>, change: i64) -> impl Future<Output = i64> {
    balance.update(move |balance| {
        *balance += change;
        *balance
    })
}

pub fn paid(outcome: Result<()>) -> bool {
    match outcome {
        Ok(()) => true,
        Err(Error::Aborted(..)) => false,
        Err(error) => panic!("a transfer failed: {error}"),
    }
}

/// Each account has a tokio mutex, and a transfer takes its two in the order of their ids.
/// If it `YIELDS`, it does so while it holds both.
pub struct TokioLocks<const YIELDS: bool = false>(Vec<Mutex<i64>>);

impl<const YIELDS: bool> Bank for TokioLocks<YIELDS> {
    fn open(accounts: usize) -> Self {
        Self((0..accounts).map(|_| Mutex::new(OPENING_BALANCE)).collect())
    }

    async fn transfer(&self, Transfer { from, to, amount }: Transfer) -> bool {
        let low = self.0[from.min(to)].lock().await;
        let high = self.0[from.max(to)].lock().await;
        let (mut from, mut to) = if from < to { (low, high) } else { (high, low) };
        let funded = *from >= amount;
        if YIELDS {
            yield_now().await;
        }
        if funded {
            *from -= amount;
            *to += amount;
        }
        funded
    }

    async fn balance(&self, account: usize) -> i64 {
        *self.0[account].lock().await
    }
}
