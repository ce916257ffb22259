//! An account: a served transactor that can be told to crash.

use std::fmt;
use std::sync::Arc;

use transactors::{Error, Mailbox, Reply, Result, TVar, Transactor};

#[derive(Clone)]
pub enum Request {
    Deposit(u64, Reply<()>),
    Withdraw(u64, Reply<()>),
    Balance(Reply<u64>),
}

/// A restart clones it. The clone has the same variable, and so the same balance.
#[derive(Clone)]
pub struct Account {
    balance: TVar<u64>,
    /// Apart from the requests, so that a crash can strike in the middle of one.
    crashes: Arc<Mailbox<Reply<()>>>,
}

impl Account {
    pub fn new(balance: u64, crashes: Mailbox<Reply<()>>) -> Self {
        Self { balance: TVar::new(balance).named("balance"), crashes: Arc::new(crashes) }
    }

    async fn handle(&self, request: Request) -> Result<()> {
        match request {
            Request::Deposit(amount, reply) => {
                self.balance.update(|balance| *balance += amount).await;
                reply.send(());
            }
            Request::Withdraw(amount, reply) => {
                let balance = self.balance.get().await;
                let left = balance.checked_sub(amount);
                let left = left.ok_or_else(|| Error::abort(LackOfFunds { balance, amount }))?;
                self.balance.set(left).await;
                reply.send(());
            }
            Request::Balance(reply) => reply.send(self.balance.get().await),
        }
        Ok(())
    }
}

impl Transactor for Account {
    type Message = Request;

    async fn act(&mut self, mailbox: &Mailbox<Request>) -> Result<()> {
        tokio::select! {
            // Requests first, so that a flood of crashes cannot starve them.
            biased;
            served = mailbox.serve(|request| self.handle(request)) => served,
            Ok(crashing) = self.crashes.receive() => {
                crashing.send(());
                Err(Error::abort("crashed on request"))
            }
        }
    }
}

#[derive(Debug)]
pub struct LackOfFunds {
    balance: u64,
    amount: u64,
}

impl fmt::Display for LackOfFunds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "lack of funds: cannot take {} from a balance of {}", self.amount, self.balance)
    }
}

impl std::error::Error for LackOfFunds {}
