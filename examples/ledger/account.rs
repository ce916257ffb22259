//! The stored transactor.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use transactors::{Context, transactor};

use crate::refusal::Refusal;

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
    pub fn deposit(&mut self, amount: u64) -> Result<u64, Refusal> {
        self.balance = self.balance.checked_add(amount).ok_or(Refusal::Overflow)?;
        Ok(self.balance)
    }

    pub fn withdraw(&mut self, amount: u64) -> Result<u64, Refusal> {
        self.balance = self.balance.checked_sub(amount).ok_or(Refusal::LackOfFunds)?;
        Ok(self.balance)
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
