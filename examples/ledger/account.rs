//! The stored transactor, and the feed of its changes.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use transactors::{Context, Feed, Store, transactor};

use crate::refusal::Refusal;

/// An event of the history: an account's balance before and after.
#[derive(Serialize, Deserialize)]
pub struct Change {
    account: String,
    from: u64,
    to: u64,
}

impl Change {
    pub fn feed(store: &Store) -> Feed<Self> {
        store.feed("history")
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Account {
    balance: u64,
    /// Numbers its timers, since setting a name again would replace one.
    promises: u64,
}

#[transactor(stored = "account")]
impl Account {
    #[index]
    pub fn by_balance(&self) -> u64 {
        self.balance
    }

    pub fn balance(&self) -> u64 {
        self.balance
    }

    #[mail]
    pub async fn deposit(&mut self, cx: &Context<Self>, amount: u64) -> Result<u64, Refusal> {
        let balance = self.balance.checked_add(amount).ok_or(Refusal::Overflow)?;
        self.set_balance(cx, balance).await
    }

    pub async fn withdraw(&mut self, cx: &Context<Self>, amount: u64) -> Result<u64, Refusal> {
        let balance = self.balance.checked_sub(amount).ok_or(Refusal::LackOfFunds)?;
        self.set_balance(cx, balance).await
    }

    async fn set_balance(&mut self, cx: &Context<Self>, to: u64) -> Result<u64, Refusal> {
        let from = std::mem::replace(&mut self.balance, to);
        Change::feed(cx.store()).append(Change { account: cx.key().into(), from, to }).await?;
        Ok(to)
    }

    /// Deposits after `delay`, whatever restarts come between.
    pub async fn promise(
        &mut self,
        cx: &Context<Self>,
        amount: u64,
        delay: Duration,
    ) -> Result<u64, Refusal> {
        self.balance.checked_add(amount).ok_or(Refusal::Overflow)?;
        self.promises += 1;
        cx.me().timer(self.promises).after(delay).deposit(amount).await?;
        Ok(self.balance)
    }
}
