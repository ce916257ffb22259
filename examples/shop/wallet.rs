//! A customer's money, or the shop's.

use std::fmt;

use transactors::{Error, Result, transactor};

#[derive(Debug)]
pub struct LackOfFunds;

impl fmt::Display for LackOfFunds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("lack of funds")
    }
}

impl std::error::Error for LackOfFunds {}

#[derive(Clone)]
pub struct Wallet {
    balance: u64,
}

#[transactor]
impl Wallet {
    pub fn new(balance: u64) -> Self {
        Self { balance }
    }

    pub fn balance(&self) -> u64 {
        self.balance
    }

    pub fn deposit(&mut self, amount: u64) {
        self.balance += amount;
    }

    pub fn withdraw(&mut self, amount: u64) -> Result<()> {
        self.balance = self.balance.checked_sub(amount).ok_or_else(|| Error::abort(LackOfFunds))?;
        Ok(())
    }
}
